"""A scheme as numbers."""

from typing import Any

from qecnet import analysis
from qecnet.inputs.files import PathLike
from qecnet.scheme import Scheme
from qecnet.training.search.tasks import threads_for
from qecnet.workflows.sources import load_scheme


def evaluate(scheme: PathLike | Scheme) -> dict[str, Any]:
    """What `qecnet evaluate --json` prints.

    Args:
        scheme: a `Scheme`, its file, a run folder, a shipped name, or a device file with words.
    """
    scheme = load_scheme(scheme)
    with threads_for(scheme.size):
        return analysis.evaluate(scheme)
