"""Results as tables of text, for the terminal and for the report alike."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from qecnet.analysis.sections import Table, sections_of
from qecnet.units import HZ, show_rate, show_time
from qecnet.workflows.descriptions import shown_lifetime
from qecnet.workflows.evaluation import Evaluated

Rows = list[dict[str, str]]


def lifetimes(results: dict[str, Any]) -> Rows:
    """The scheme beside the unprotected storage."""

    def row(name: str, show: Callable[[Any], str], ours: Any, theirs: Any) -> dict[str, str]:
        return {"": name, "scheme": show(ours), "unprotected": show(theirs)}

    time = show_time(results["duration"])
    rows = [row(f"fidelity at {time}", "{:.5f}".format, results["fidelity"], results["break_even"])]
    if results["lifetime_us"] or results["break_even_lifetime_us"]:
        pair = results["lifetime_us"], results["break_even_lifetime_us"]
        rows.append(row("lifetime", shown_lifetime, *pair))
    if any(pair := (results["worst_axis_us"], results["break_even_worst_axis_us"])):
        rows.append(row("worst axis", lambda time: _shown(time, show_time), *pair))
    for key, name in (("t1", "logical T₁ (bit flips)"), ("t2", "logical T₂ (phase flips)")):
        if any(pair := (results[f"logical_{key}_us"], results[f"break_even_{key}_us"])):
            rows.append(row(name, lambda time: _shown(time, show_time), *pair))
    return rows


def limits(results: dict[str, Any]) -> list[Table]:
    """The budget, the sensitivities and the calibration sheet, as far as the results have them."""
    tables = [budget(results), sensitivities(results), *calibration(results)]
    return [table for table in tables if table.rows]


def budget(results: dict[str, Any]) -> Table:
    rows = []
    for name, entry in (results["budget"] or {}).items():
        fidelity, time = entry["fidelity_without"], entry["lifetime_without_us"]
        followed = entry.get("followed_to_us")
        lower_bound = f"over {show_time(followed)}" if followed else ""
        row = {"without": name, "fidelity": f"{fidelity:.5f}"}
        row["change"] = f"{fidelity - results['fidelity']:+.5f}"
        row["lifetime"] = show_time(time) if time else lower_bound
        rows.append(row)
    note = "Each source is taken away alone, so the entries need not add up."
    return Table("Error budget", note, rows)


def sensitivities(results: dict[str, Any]) -> Table:
    rows = [
        {
            "10% more": row["parameter"],
            "lifetime": f"{share:+.1%}",
            "which is": "+" * (share > 0) + show_time(row["lifetime_change_us"]),
        }
        for row in results["leverage"] or ()
        if abs(share := row["lifetime_change_us"] / results["lifetime_us"]) >= 5e-4
    ]
    return Table("What to improve", "To first order, with nothing trained again.", rows)


def calibration(results: dict[str, Any]) -> list[Table]:
    if not (sheet := results["calibration"]):
        return []

    def span(limits: list[float | None], show: Callable[[float], str]) -> str:
        down, up = (
            "far" if limit is None else sign + show(abs(limit))
            for sign, limit in zip("−+", limits, strict=True)
        )
        return "not critical" if down == up else f"{down} to {up}"

    def hertz(value: float) -> str:
        return show_rate(float(f"{value:.2g}") * HZ)

    rows, sums = [], []
    all_tones = {f"all of {name}": row for name, row in sheet["drives"].items()}
    for name, row in (sheet["tones"] | all_tones).items():
        rate = span(row["rate_fraction"], "{:.0%}".format)
        rows.append({"tone": name, "frequency": span(row["frequency_hz"], hertz), "rate": rate})
    for row in sheet["combinations"]:
        terms = [f"{w:+.2f} {name}" for name, w in row["weights"].items() if abs(w) >= 0.05]
        tolerated = span(row["sum_hz"], hertz)
        sums.append({"weighted sum of frequencies": " ".join(terms), "may be off by": tolerated})
    note = f"Any one of these errors costs {sheet['lifetime_share']:.0%} of the lifetime."
    note += " Far is beyond the strongest tone's rate, or beyond 50%."
    why = "Errors that leave these sums alone cost far less."
    return [Table("Calibration", note, rows), Table("Combinations that matter", why, sums)]


def comparison(found: Sequence[Evaluated]) -> Rows:
    """A column for each scheme."""
    columns = []
    for _, scheme, results in found:
        column = {
            "duration": show_time(scheme.duration),
            "measure": scheme.measure,
            "fidelity": f"{results['fidelity']:.6f}",
            "break-even": f"{results['break_even']:.6f}",
            "lifetime": shown_lifetime(results["lifetime_us"]),
            "unprotected": shown_lifetime(results["break_even_lifetime_us"]),
            "lifetime ratio": _shown(results["lifetime_ratio"], "{:.2f}".format),
            "worst axis": _shown(results["worst_axis_us"], show_time),
            "worst axis, unprotected": _shown(results["break_even_worst_axis_us"], show_time),
            "decay-rate gain": _shown(results.get("decay_rate_gain"), "{:.2f}".format),
            "photons": f"{results['photon_number']:.2f}",
            "drives or tones": str(len(sections_of(scheme).knobs().rows)),
        }
        for name, entry in (results["budget"] or {}).items():
            column[f"F without {name}"] = f"{entry['fidelity_without']:.5f}"
        columns.append(column)
    names = dict.fromkeys(name for column in columns for name in column)
    return [
        {"": name} | {each.name: c.get(name, "") for each, c in zip(found, columns, strict=True)}
        for name in names
    ]


def _shown(value: float | None, show: Callable[[float], str]) -> str:
    return show(value) if value else ""


def comparison_warnings(found: Sequence[Evaluated]) -> list[str]:
    warnings = [f"{name}: {text}" for name, _, results in found for text in results["warnings"]]
    durations = [each.scheme.duration for each in found]
    if np.allclose(durations, durations[0]) and len({each.scheme.measure for each in found}) == 1:
        return warnings
    return ["the fidelities are of different durations or measures: do not rank by them", *warnings]
