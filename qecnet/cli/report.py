"""`qecnet report`."""

from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords


def run(arguments: Namespace) -> None:
    given = keywords(arguments)
    schemes = [given.pop("scheme"), *given.pop("others", ())]
    print(workflows.report(*schemes, budget=not given.pop("no_budget", False), **given))
