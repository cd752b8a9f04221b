"""The measured curves that `qecnet trace` draws over its prediction.

They come from CSV files with the columns of `trace.csv`, and from the logical curves in a device
file's table `[fit]`. A *start* is the logical state that was prepared, such as "y+".
"""

from pathlib import Path

import numpy as np

from qecnet.analysis.logical_states import observables, start_states
from qecnet.config import load_config
from qecnet.config.device_file import DeviceTables
from qecnet.errors import InputError
from qecnet.fitting.curves import read_curve
from qecnet.fitting.logical import logical_name
from qecnet.inputs.sheets import read_columns
from qecnet.plots.traces import MeasuredCurve
from qecnet.scheme import Scheme
from qecnet.workflows.evaluation import Source
from qecnet.workflows.sources import is_config

_KEY_COLUMNS = ["time_us", "start"]
_ERROR_SUFFIX = "_error"


def read_measured(path: Path, word_count: int) -> list[MeasuredCurve]:
    """Read a file with the columns `time_us` and `start`, and any of `x`, `y` and `z`.

    A cell may be empty. The standard errors of `x` may be in a column `x_error`, and so on.
    """
    # The file is read twice, because the first reading shows which columns it has.
    other_titles = read_columns(path, _KEY_COLUMNS, measured=True, texts=["start"]).others
    titles = [title.strip().lower() for title in other_titles]
    known_names = list(observables(word_count))
    names = [name for name in known_names if name in titles]
    if not names:
        raise InputError(f"{path} has none of the columns {', '.join(known_names)}")
    error_names = [name + _ERROR_SUFFIX for name in names if name + _ERROR_SUFFIX in titles]

    sheet = read_columns(path, _KEY_COLUMNS + names + error_names, measured=True, texts=["start"])
    for name in ["time_us", *names, *error_names]:
        allowed_units = {"us"} if name == "time_us" else set()
        wrong_units = sheet.units[name] - allowed_units
        if wrong_units or np.iscomplexobj(sheet.columns[name]):
            raise InputError(f"{path}: the column {name} must hold plain real numbers")
    if any((sheet.columns[name] < 0).any() for name in error_names):
        raise InputError(f"{path} has a negative error")

    times = sheet.columns["time_us"]
    starts = np.array([start.strip().lower() for start in sheet.columns["start"]])
    curves = []
    for start in dict.fromkeys(starts.tolist()):
        _check_start(start, word_count, str(path))
        for name in names:
            values = sheet.columns[name]
            rows = (starts == start) & ~np.isnan(times) & ~np.isnan(values)
            errors = sheet.columns.get(name + _ERROR_SUFFIX)
            if errors is not None:
                errors = errors[rows]
            if rows.any():
                curves.append(MeasuredCurve(start, name, times[rows], values[rows], errors))
    if not curves:
        raise InputError(f"{path} has no row with both a time and a value")
    return curves


def curves_of_config(source: Source, word_count: int) -> list[MeasuredCurve]:
    """The calibrated logical curves that a device file lists, if they ran under its scheme."""
    if isinstance(source, Scheme) or not is_config(source):
        return []
    config = load_config(source)
    if not isinstance(config, DeviceTables) or config.fit is None:
        return []

    curves = []
    for index, curve_config in enumerate(config.fit.curves):
        start = logical_name(curve_config.start)
        observable = logical_name(curve_config.observe)
        is_comparable = curve_config.tones is not False and curve_config.signal != "raw"
        if start is None or observable not in observables(word_count) or not is_comparable:
            continue
        place = f"fit.curves.{index}"
        _check_start(start, word_count, place)
        curve = read_curve(curve_config, place)
        if not curve.is_raw:
            curves.append(MeasuredCurve(start, observable, curve.times, curve.values, curve.errors))
    return curves


def _check_start(start: str, word_count: int, place: str) -> None:
    known_starts = start_states(word_count)
    if start not in known_starts:
        raise InputError(f"{place}: the start {start!r} is not one of {', '.join(known_starts)}")
