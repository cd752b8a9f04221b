"""`qecnet search`."""

from argparse import Namespace
from typing import Any

from rich.table import Table

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_summary
from qecnet.training.meter import make_console


def run(arguments: Namespace) -> None:
    result, console = workflows.search(**keywords(arguments), verbose=True), make_console()
    console.print(_table(result.leaderboard))
    print_summary(console, result.summary, result.folder)


def _table(rows: list[dict[str, Any]]) -> Table:
    gains = ["gain"] * ("gain" in rows[0])
    table = Table("rank", "fidelity", *gains, "photons", "found", "levels of each word", box=None)
    for row in rows:
        gain = [f"{row['gain']:.2f}" if row["gain"] else "" for _ in gains]
        numbers = f"{row['fidelity']:.6f}", *gain, f"{row['photon_number']:.2f}", str(row["found"])
        table.add_row(str(row["rank"]), *numbers, row["levels"])
    return table
