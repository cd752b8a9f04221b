"""`qecnet evaluate`."""

import json
from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_facts, print_table, print_warnings
from qecnet.training.meter import make_console
from qecnet.workflows import tables
from qecnet.workflows.descriptions import describe


def run(arguments: Namespace) -> None:
    given = keywords(arguments)
    schemes, overrides = [arguments.scheme, *given.get("others", ())], given.get("overrides")
    found = workflows.compare(schemes, overrides=overrides, budget=not given.get("no_budget"))
    (_, scheme, results), *others = found
    console = make_console()
    if arguments.json:
        listed = [{"name": each.name} | each.results for each in found]
        print(json.dumps(listed if others else results, indent=2, allow_nan=False))
    elif others:
        print_table(console, tables.comparison(found))
        print_warnings(console, tables.comparison_warnings(found))
    else:
        print_facts(console, describe(scheme, results), [])
        for table in tables.limits(results):
            console.print(f"\n{table.title}. {table.note}")
            print_table(console, table.rows)
        print_warnings(console, results["warnings"])
