"""A measured curve, read from its file."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from qecnet import units
from qecnet.config.fit import CurveConfig
from qecnet.errors import InputError, LimitError
from qecnet.inputs import limits
from qecnet.inputs.sheets import Sheet, read_columns

_FEWEST_POINTS = 3


class Curve(NamedTuple):
    name: str
    times: np.ndarray  # ascending, in µs; they may repeat
    values: np.ndarray
    errors: np.ndarray | None
    is_raw: bool
    skipped: int  # rows with an empty cell


def read_curve(given: CurveConfig, place: str) -> Curve:
    names = [given.time, *given.value, *filter(None, [given.error])]
    if len({*names}) < len(names):
        raise InputError(f"{place} names one column twice")
    if given.value[1:] and given.signal == "calibrated":
        raise InputError(f'{place}: I and Q are in arbitrary units, so their signal is "raw"')
    sheet = read_columns(given.file, names, measured=True)
    table = np.array([sheet.columns[name] * _share(sheet, name, given) for name in names])
    table[0] *= _time_unit(sheet, given, place)
    is_whole = ~np.isnan(table).any(0)
    times, *columns = table[:, is_whole][:, np.lexsort(table[::-1, is_whole])]
    where = f"{given.file}, {given.time}"
    if len(times) > limits.MAX_POINTS:
        raise LimitError(
            f"{where} has {len(times)} points; the limit is {limits.MAX_POINTS}. Average the shots"
        )
    if len(np.unique(times)) < _FEWEST_POINTS:
        raise InputError(f"{where}: a curve needs values at {_FEWEST_POINTS} times or more")
    if times[0] < 0:
        raise InputError(f"{where} has a negative time. The curve starts at 0, from `start`")
    errors = columns.pop() if given.error else None
    if errors is not None and not (errors > 0).all():
        raise InputError(f"{given.file}, {given.error}: each error must be above zero")
    if columns[1:] and sheet.units[names[1]] != sheet.units[names[2]]:
        raise InputError(f"{given.file}: {' and '.join(given.value)} have different units")
    values = _along_signal(np.array(columns)) if columns[1:] else columns[0]
    name, is_raw = f"{given.file.name}: {', '.join(given.value)}", given.signal == "raw"
    return Curve(name, times, values, errors, is_raw or len(columns) > 1, int((~is_whole).sum()))


def _share(sheet: Sheet, name: str, given: CurveConfig) -> float:
    return 0.01 if name != given.time and "%" in sheet.units[name] else 1.0


def _time_unit(sheet: Sheet, given: CurveConfig, place: str) -> float:
    """In µs. All that is said of it must agree."""
    sizes = {}
    with suppress(ValueError):
        stem, _, suffix = given.time.rpartition("_")
        sizes[suffix] = units.parse_time(f"1 {suffix}" if stem else "")
    for unit in sorted(sheet.units[given.time] | {given.time_unit or ""} - {""}):
        try:
            sizes[unit] = units.parse_time(f"1 {unit}")
        except ValueError:
            raise InputError(
                f"{place}: the times have the unit {unit!r}, but need s, ms, us or ns"
            ) from None
    if not sizes:
        raise InputError(
            f"{place}: the column {given.time} has no unit of time. Give time_unit, or end its "
            "name with _s, _ms, _us or _ns"
        )
    if len({*sizes.values()}) > 1:
        raise InputError(
            f"{place}: the column {given.time} is said to be in {' and in '.join(sizes)}"
        )
    return next(iter(sizes.values()))


def _along_signal(quadratures: np.ndarray) -> np.ndarray:
    """I and Q, projected on the line along which they spread most."""
    centred = quadratures - quadratures.mean(1, keepdims=True)
    direction = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    return np.sign(direction[abs(direction).argmax()]) * direction @ quadratures
