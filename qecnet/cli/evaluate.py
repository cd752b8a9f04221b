"""`qecnet evaluate`."""

import json
import sys
from argparse import Namespace
from functools import partial

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_facts, print_table, print_warnings
from qecnet.cli.progress import Commentary, say_next
from qecnet.scheme import Scheme
from qecnet.training.meter import make_console
from qecnet.workflows import stages, tables
from qecnet.workflows.descriptions import describe, in_one_sentence
from qecnet.workflows.evaluation import Evaluated, in_parts


def run(arguments: Namespace) -> None:
    given = keywords(arguments)
    schemes, overrides = [arguments.scheme, *given.get("others", ())], given.get("overrides")
    budget, is_one = not given.get("no_budget"), len(schemes) == 1
    if sys.stderr.isatty():
        say_next([stages.VERDICT])
    if arguments.json:
        found = workflows.compare(
            schemes, overrides=overrides, budget=budget, progress=Commentary(len(schemes))
        )
        listed = [{"name": each.name} | each.results for each in found]
        print(json.dumps(found[0].results if is_one else listed, indent=2, allow_nan=False))
        return
    output, parts_of = _Output(), stages.parts_of if is_one else _compared_parts
    for found, missing in in_parts(schemes, overrides, partial(parts_of, budget=budget)):
        if is_one:
            output.add_results(found[0])
        else:
            output.add_comparison(found, len(schemes))
        if sys.stderr.isatty():
            say_next(missing)


def _compared_parts(scheme: Scheme, budget: bool) -> stages.Parts:
    """Those that the table of a comparison shows."""
    shown = stages.VERDICT, stages.CHECKS, stages.BUDGET
    return {name: part for name, part in stages.parts_of(scheme, budget).items() if name in shown}


class _Output:
    """Prints each fact, table and warning once, as soon as it is known."""

    def __init__(self) -> None:
        self._console, self._printed = make_console(), set[str]()

    def _is_new(self, label: str) -> bool:
        is_new = label not in self._printed
        self._printed.add(label)
        return is_new

    def add_results(self, found: Evaluated) -> None:
        _, scheme, results = found
        gap = bool(self._printed)
        if facts := {k: text for k, text in describe(scheme, results).items() if self._is_new(k)}:
            self._console.line(gap)
            print_facts(self._console, facts, [])
        for table in tables.limits(scheme, results):
            if self._is_new(table.title):
                self._console.print(f"\n{table.title}. {table.note}")
                print_table(self._console, table.rows)
        print_warnings(self._console, list(filter(self._is_new, results["warnings"])))

    def add_comparison(self, found: list[Evaluated], count: int) -> None:
        """Each verdict; then the rows of the table that every scheme has come to."""
        for name, _, results in found:
            if self._is_new(f"verdict of {name}"):
                print_facts(self._console, {f"{name}:": in_one_sentence(results)}, [])
        reached = {(stages.is_checked(r), r.get("budget") is None) for _, _, r in found}
        is_level = len(found) == count and reached in ({(True, True)}, {(True, False)})
        if is_level and (rows := [r for r in tables.comparison(found) if self._is_new(r[""])]):
            self._console.line()
            print_table(self._console, rows)
        print_warnings(self._console, list(filter(self._is_new, tables.comparison_warnings(found))))
