"""`qecnet evaluate`."""

import json
from argparse import Namespace

from qecnet import workflows
from qecnet.cli.display import make_console, print_facts
from qecnet.workflows.describing import describe


def run(arguments: Namespace) -> None:
    scheme = workflows.load_scheme(arguments.scheme)
    results = workflows.evaluate(scheme)
    if arguments.json:
        print(json.dumps(results, indent=2, allow_nan=False))
    else:
        print_facts(make_console(), describe(scheme, results), results["warnings"])
