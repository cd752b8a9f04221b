"""`qecnet search`."""

from argparse import Namespace
from contextlib import closing
from typing import Any

from rich.table import Table

from qecnet.cli.run_folder import RunFolder
from qecnet.errors import InputError

_POLISH_STEPS = 50  # the search has converged the winner; this gives it a run folder


def run(arguments: Namespace) -> None:
    folder = RunFolder(arguments, {"seed": arguments.seed, "search.starts": arguments.starts})
    if folder.resume and not folder.was_search():
        raise InputError(f"{folder.path} is not a search: use qecnet train --resume")
    config = folder.config
    if (config.training.init or config.model.code) and config.model.freeze == "none":
        raise InputError("a search draws its own starts: a given one needs model.freeze")

    from qecnet.cli.display import make_console, print_summary
    from qecnet.cli.pipeline import Pipeline
    from qecnet.scheme import Scheme
    from qecnet.training.search import save_leaderboard
    from qecnet.training.search.pools import open_pool

    pipeline = Pipeline(folder, make_console())
    with closing(open_pool(arguments.workers, arguments.dask)) as pool, folder.claim():
        (folder.path / "leaderboard").mkdir(exist_ok=True)
        pipeline.begin()
        result = pipeline.search(pipeline.settings, pool=pool)
        steps = min(_POLISH_STEPS, folder.config.training.max_steps)
        summary = pipeline.fit(result, adam_steps=0, polish=True, max_steps=steps)
        winner = result.leaderboard[0]
        winner.scheme, winner.fidelity = Scheme.load(folder.path), summary["objective_value"]
        save_leaderboard(
            result.leaderboard,
            folder.path,
            objective=summary["objective"],
            break_even=summary["objective_break_even"],
            starts=pipeline.settings.starts,
            failures=result.failures,
        )
    rows = [entry.row(rank) for rank, entry in enumerate(result.leaderboard, 1)]
    pipeline.console.print(_table(rows))
    print_summary(pipeline.console, summary, folder.path)


def _table(rows: list[dict[str, Any]]) -> Table:
    table = Table("rank", "fidelity", "photons", "found", "levels of each word", box=None)
    for row in rows:
        numbers = f"{row['fidelity']:.6f}", f"{row['photon_number']:.2f}", str(row["found"])
        table.add_row(str(row["rank"]), *numbers, row["levels"])
    return table
