"""A device and its tones as rows of text, in a laboratory's units."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from qecnet.devices.parts import Drive, Mode, PerLevel, Shift, numbered
from qecnet.units import HZ, MHZ, show_column, show_rate

Row = dict[str, str]

_AT_BOUND = 0.01  # a trained rate comes this near to its bound, but need not reach it


def _rows(columns: dict[str, list[str]]) -> list[Row]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def _inverse(rates: Any) -> list[float] | None:
    return None if rates is None else [1 / rate if rate else np.inf for rate in np.ravel(rates)]


def mode_table(
    modes: Sequence[Mode], dephasing: Sequence[PerLevel], storage: Sequence[int]
) -> list[Row]:
    def occupation(mode: Mode) -> str:
        warm = mode.thermal_occupation_driven
        return f"{mode.thermal_occupation:.3g}" + ("" if warm is None else f" (on: {warm:.3g})")

    measured = show_column([mode.t1_measured for mode in modes], "us")
    pure = [_inverse(np.divide(rates, 2)) if np.any(rates) else None for rates in dephasing]
    return _rows(
        {
            "mode": [mode.name + " (storage)" * (i in storage) for i, mode in enumerate(modes)],
            "levels": [str(mode.levels) for mode in modes],
            "frequency": [f"{mode.frequency / MHZ:.10g} MHz" for mode in modes],
            "Kerr": show_column([mode.kerr or mode.anharmonicity for mode in modes], "rad/us"),
            "T₁": show_column([mode.t1 or _inverse(mode.loss) for mode in modes], "us"),
            **({"measured T₁": measured} if any(measured) else {}),
            "T₂": show_column([mode.t2 for mode in modes], "us"),
            "pure Tφ": show_column(pure, "us"),
            "n̄": [occupation(mode) for mode in modes],
        }
    )


def shift_table(shifts: Sequence[Shift]) -> list[Row]:
    def with_table(chi: str, shift: Shift) -> str:
        table = shift.table and f"a table of {len(shift.table)} × {len(shift.table[0])} levels"
        return "; ".join(filter(None, [chi, str(table or "")]))

    chis = show_column([shift.chi or None for shift in shifts], "rad/us")
    return _rows(
        {
            "modes": [" and ".join(shift.modes) for shift in shifts],
            "χ": list(map(with_table, chis, shifts)),
            "χ′": show_column([shift.chi_prime or None for shift in shifts], "rad/us"),
        }
    )


def drive_table(drives: Sequence[Drive]) -> list[Row]:
    amplitudes = show_column([drive.max_amplitude for drive in drives], "rad/us")
    stark = [
        ", ".join(f"{mode} {show_rate(shift)}" for mode, shift in (drive.stark or {}).items())
        for drive in drives
    ]
    return _rows(
        {
            "drive": [drive.name for drive in drives],
            "raises": [", ".join(drive.raises) for drive in drives],
            "lowers": [", ".join(drive.lowers) for drive in drives],
            "largest rate": show_column([drive.max_rate for drive in drives], "rad/us"),
            **({"largest amplitude": amplitudes} if any(amplitudes) else {}),
            **({"Stark shifts": stark} if any(stark) else {}),
            "most tones": [str(drive.max_tones) for drive in drives],
        }
    )


def by_frequency(rows: Iterable[dict[str, Any]]) -> list[dict[str, Any]]:
    """Rows of tones, in order of frequency within each drive."""
    rows = list(rows)
    drives = [row["drive"] for row in rows]
    return sorted(rows, key=lambda row: (drives.index(row["drive"]), row["frequency_hz"]))


def tone_table(rows: Sequence[dict[str, Any]], drives: Iterable[Drive]) -> list[Row]:
    """From `tone_rows`. A tone keeps the name that its place in the scheme gives it."""
    named = {drive.name: drive for drive in drives}

    def mark(row: dict[str, Any]) -> str:
        key = named[row["drive"]].strength_key
        ratio = row[f"{key}_hz"] * HZ / named[row["drive"]].bound
        return f"above max_{key}" if ratio > 1 + 1e-9 else f"at max_{key}" * (ratio > 1 - _AT_BOUND)

    def if_resolved(row: dict[str, Any], value: Any, otherwise: Any) -> Any:
        return value if named[row["drive"]].is_resolved else otherwise

    names = (f"{drive}[{index}]" for drive, index in numbered([row["drive"] for row in rows]))
    rows = by_frequency(row | {"name": name} for row, name in zip(rows, names, strict=True))
    ends = [[",".join(map(str, row[end])) for end in ("from", "to")] for row in rows]
    return _rows(
        {
            "tone": [row["name"] for row in rows],
            "from → to": [
                if_resolved(r, " → ".join(e), "") for r, e in zip(rows, ends, strict=True)
            ],
            "frequency (MHz)": [f"{row['frequency_hz'] / 1e6:.6f}" for row in rows],
            "rate": show_column([if_resolved(r, r["rate_hz"] * HZ, None) for r in rows], "rad/us"),
            "amplitude": show_column([row["amplitude_hz"] * HZ for row in rows], "rad/us"),
            "phase (rad)": [f"{row['phase_rad']:+z.3f}" for row in rows],
            "bound": [mark(row) for row in rows],
        }
    )
