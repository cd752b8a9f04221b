"""`qecnet train`."""

from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_summary
from qecnet.training.meter import make_console


def run(arguments: Namespace) -> None:
    result = workflows.train(**keywords(arguments), verbose=True)
    print_summary(make_console(), result.summary, result.folder)
