"""`qecnet report`."""

from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords


def run(arguments: Namespace) -> None:
    print(workflows.report(**keywords(arguments)))
