"""Each command as a function. They return their results, and print only if `verbose`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qecnet._released import lazy_names

if TYPE_CHECKING:
    from qecnet.workflows.compiling import circuit
    from qecnet.workflows.evaluating import compare, evaluate
    from qecnet.workflows.reporting import report
    from qecnet.workflows.reproducing import reproduce
    from qecnet.workflows.run_folder import Run
    from qecnet.workflows.sources import load_scheme
    from qecnet.workflows.sweeping import Sweep, sweep
    from qecnet.workflows.training import search, train

# Names load on first use, so that training does not wait for Matplotlib.
__getattr__, __dir__, __all__ = lazy_names(
    __name__,
    compiling="circuit",
    evaluating="compare evaluate",
    sweeping="Sweep sweep",
    reporting="report",
    reproducing="reproduce",
    run_folder="Run",
    sources="load_scheme",
    training="search train",
)
