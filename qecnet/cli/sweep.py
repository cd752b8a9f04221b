"""`qecnet sweep`."""

from argparse import Namespace

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import print_table, print_warnings
from qecnet.errors import InputError
from qecnet.training.meter import make_console
from qecnet.units import show_time


def run(arguments: Namespace) -> None:
    over = {key: [value.strip() for value in values] for key, *values in arguments.over}
    if len(over) < len(arguments.over):
        raise InputError("--over names the same key twice")
    arguments.over = over
    result = workflows.sweep(**keywords(arguments), verbose=True)
    columns = list(result.rows[0])
    keys, table, notes = columns[: columns.index("fidelity")], [], dict[str, list[str]]()
    for row in result.rows:
        values = {key: str(row[key]) for key in keys}
        for key, name in (("fidelity", "fidelity"), ("break_even", "break-even")):
            values[name] = "failed" if row["error"] else f"{row[key]:.6f}"
        for key, name in (("lifetime_us", "lifetime"), ("break_even_lifetime_us", "unprotected")):
            values[name] = show_time(row[key]) if row[key] else ""
        if "photon_number" in row:
            values["photons"] = f"{row['photon_number']:.2f}" if row["photon_number"] else ""
            for key, name in (("bit_flip_us", "bit flips"), ("phase_flip_us", "phase flips")):
                values[name] = show_time(row[key]) if row[key] else ""
        table.append(values)
        if note := (row["error"] and f"failed: {row['error']}") or row["warnings"]:
            notes.setdefault(note, []).append(", ".join(values[key] for key in keys))
    console = make_console()
    print_table(console, table)
    print_warnings(console, [f"at {'; '.join(places)}: {note}" for note, places in notes.items()])
    console.print(f"Files  {result.folder}")
