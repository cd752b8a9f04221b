"""`qecnet evaluate`."""

import json
from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_facts, print_table
from qecnet.training.meter import make_console
from qecnet.workflows import tables
from qecnet.workflows.descriptions import describe


def run(arguments: Namespace) -> None:
    given = keywords(arguments)
    found = workflows.compare(
        [arguments.scheme, *given.get("others", ())],
        overrides=given.get("overrides"),
        budget=not given.get("no_budget"),
    )
    (_, scheme, results), *others = found
    console = make_console()
    if arguments.json:
        listed = [{"name": each.name} | each.results for each in found]
        print(json.dumps(listed if others else results, indent=2, allow_nan=False))
    elif others:
        print_table(console, tables.comparison(found))
        for warning in tables.comparison_warnings(found):
            console.print(f"warning: {warning}", style="yellow")
    else:
        print_facts(console, describe(scheme, results), [])
        for table in tables.limits(results):
            console.print(f"\n{table.title}. {table.note}")
            print_table(console, table.rows)
        for warning in results["warnings"]:
            console.print(f"warning: {warning}", style="yellow")
