"""`qecnet search`."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from rich.table import Table

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_summary
from qecnet.training.meter import make_console
from qecnet.units import show_time


def run(arguments: Namespace) -> None:
    result, console = workflows.search(**keywords(arguments), verbose=True), make_console()
    console.print(_table(result.leaderboard))
    print_summary(console, result.summary, result.folder)


def _table(rows: list[dict[str, Any]]) -> Table:
    columns: dict[str, tuple[str, Callable[[Any], str]]] = {
        "rank": ("rank", str),
        "fidelity": ("objective" if "bit_flip_us" in rows[0] else "fidelity", "{:.6f}".format),
        "gain": ("gain", "{:.2f}".format),
        "bit_flip_us": ("bit flips", show_time),
        "phase_flip_us": ("phase flips", show_time),
        "photon_number": ("photons", "{:.2f}".format),
        "found": ("found", str),
        "levels": ("levels of each word", str),
    }
    shown = {key: column for key, column in columns.items() if key in rows[0]}
    table = Table(*(title for title, _ in shown.values()), box=None)
    for row in rows:
        table.add_row(*("" if row[k] is None else show(row[k]) for k, (_, show) in shown.items()))
    return table
