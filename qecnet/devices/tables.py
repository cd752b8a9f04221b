"""A device and its tones as rows of text, in a laboratory's units."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from qecnet.devices.parts import Drive, Mode, PerLevel, Shift, numbered
from qecnet.units import HZ, MHZ, show_rate, show_time

Row = dict[str, str]


def _each(show: Callable[[float], str], values: Any) -> str:
    return "" if values is None else ", ".join(map(show, np.ravel(values)))


def _inverse(rates: Any) -> str:
    return _each(lambda rate: show_time(1 / rate) if rate else "∞", rates)


def mode_row(mode: Mode, dephasing: PerLevel, is_storage: bool) -> Row:
    warm = mode.thermal_occupation_driven
    return {
        "mode": mode.name + " (storage)" * is_storage,
        "levels": str(mode.levels),
        "frequency": f"{mode.frequency / MHZ:.10g} MHz",
        "Kerr": _each(show_rate, mode.kerr or mode.anharmonicity),
        "T₁": _each(show_time, mode.t1) or _inverse(mode.loss),
        "T₂": _each(show_time, mode.t2),
        "pure Tφ": _inverse(np.divide(dephasing, 2)) if np.any(dephasing) else "",
        "n̄": f"{mode.thermal_occupation:.3g}" + ("" if warm is None else f" (on: {warm:.3g})"),
    }


def shift_row(shift: Shift) -> Row:
    table = shift.table and f"a table of {len(shift.table)} × {len(shift.table[0])} levels"
    return {
        "modes": " and ".join(shift.modes),
        "χ": "; ".join(filter(None, [_each(show_rate, shift.chi or None), str(table or "")])),
        "χ′": _each(show_rate, shift.chi_prime or None),
    }


def drive_row(drive: Drive) -> Row:
    return {
        "drive": drive.name,
        "raises": ", ".join(drive.raises),
        "lowers": ", ".join(drive.lowers),
        "largest rate": show_rate(drive.max_rate),
        "most tones": str(drive.max_tones),
    }


def tone_table(rows: Iterable[dict[str, Any]]) -> list[Row]:
    """From the rows of `tones.csv`."""
    rows = list(rows)
    return [
        {
            "tone": f"{drive}[{index}]",
            "from → to": " → ".join(",".join(map(str, row[end])) for end in ("from", "to")),
            "frequency (MHz)": f"{row['frequency_hz'] / 1e6:.6f}",
            "rate": show_rate(row["rate_hz"] * HZ),
            "amplitude": show_rate(row["amplitude_hz"] * HZ),
            "phase (rad)": f"{row['phase_rad']:+.3f}",
        }
        for row, (drive, index) in zip(rows, numbered([r["drive"] for r in rows]), strict=True)
    ]
