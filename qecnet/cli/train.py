"""`qecnet train`."""

from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import make_console, print_summary


def run(arguments: Namespace) -> None:
    result = workflows.train(**keywords(arguments), verbose=True)
    print_summary(make_console(), result.summary, result.folder)
