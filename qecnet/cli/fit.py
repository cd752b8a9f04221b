"""`qecnet fit`."""

from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_table, print_warnings
from qecnet.training.meter import make_console


def run(arguments: Namespace) -> None:
    result, console = workflows.fit(**keywords(arguments), verbose=True), make_console()
    fit, curves = result.fit, []
    values = [
        {
            "value": each.key,
            "fitted": each.start.rounded(fit.values[each.key], fit.errors[each.key], 1),
        }
        for each in fit.variables[: len(fit.values)]
    ]
    for row in result.summary["curves"]:
        notes = [f"detuning {row['detuning_hz'] / 1e3:.5g} kHz"] if "detuning_hz" in row else []
        notes += [f"{row['skipped_rows']} rows with an empty cell left out"] * bool(
            row["skipped_rows"]
        )
        sizes = {"points": str(row["points"]), "residuals": f"{row['residual_rms']:.2g}"}
        curves.append({"curve": row["name"], **sizes, "": "; ".join(notes)})
    for table in (curves, values):
        console.line()
        print_table(console, table)
    print_warnings(console, fit.warnings)
    console.print(f"\nFiles  {result.folder}: fitted.toml, fit.json and fit.png")
