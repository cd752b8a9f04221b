"""`fitted.toml`: the user's own file, with the fitted values and their errors in it."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomlkit

from qecnet.config import preset_names
from qecnet.config.error_bars import Place, key_of, value_at, write_errors_in
from qecnet.config.propagation import plain_tables
from qecnet.config.reading import read_toml, toml_text
from qecnet.fitting.fit import Fit
from qecnet.inputs.error_bars import Quantity, split_error

_INDEPENDENT = 1e-6  # a correlation


def in_written_units(fit: Fit, source: Path) -> Fit:
    """With each value to be shown in the unit that the `source` gives it in."""
    tables, variables = read_toml(source), []
    for each in fit.variables:
        written = each.start._replace(written_unit=each.start.written_unit.replace("rad/us", "MHz"))
        if (text := value_at(tables, each.place)) is not None:
            written = Quantity.of((split_error(str(text)) or [text])[0])
        variables.append(each._replace(start=written))
    return replace(fit, variables=variables)


def fitted_text(fit: Fit, source: Path, folder: Path) -> str:
    """With the comments and the layout of the `source`, and with its paths seen from `folder`."""
    document: Any = tomlkit.parse(toml_text(source))
    whole = write_errors_in(plain_tables(fit.config), fit.config.uncertainty)
    for each in fit.variables[: len(fit.values)]:
        _set(
            document,
            each.place,
            each.start.rounded(fit.values[each.key], fit.errors[each.key]),
            whole,
        )
    _write_correlations(document, fit)
    paths: list[Place] = [("extends",), ("training", "init")]
    for table, items, key in (("fit", "curves", "file"), ("cycle", "steps", "waveform")):
        paths += [
            (table, items, i, key) for i in range(len(value_at(document, (table, items)) or ()))
        ]
    for place in paths:
        name = value_at(document, place)
        if (
            isinstance(name, str)
            and (path := source.parent / Path(name).expanduser()).exists()
            and name.strip().lower() not in preset_names()
        ):
            _set(
                document,
                place,
                Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix(),
                {},
            )
    return tomlkit.dumps(document)


def _set(table: Any, place: Place, value: Any, whole: Any) -> None:
    """What the file only inherits is added. A list must then be written `whole`."""
    part, rest = place[0], place[1:]
    if not rest:
        table[part] = value
        return
    inherited = value_at(whole, (part,))
    if isinstance(part, str) and part not in table:
        table[part] = {} if isinstance(inherited, dict) else _as_lists(inherited)
    _set(table[part], rest, value, inherited)


def _as_lists(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _as_lists(item) for key, item in value.items()}
    return list(map(_as_lists, value)) if isinstance(value, list | tuple) else value


def _write_correlations(document: Any, fit: Fit) -> None:
    """Those of an earlier fit are kept, between values that this one does not touch."""
    keys, given = [key_of(each.place) for each in fit.variables], fit.config.uncertainty
    earlier = [key for key in (given and given.correlated) or () if key not in keys]
    matrix = np.eye(len(keys) + len(earlier))
    matrix[: len(keys), : len(keys)] = (fit.correlations + fit.correlations.T) / 2
    if given:
        matrix[len(keys) :, len(keys) :] = given.matrix(earlier)
    kept = np.flatnonzero((abs(matrix) > _INDEPENDENT).sum(1) > 1)
    if not (len(kept) or (given and given.correlated)):
        return
    table = document.setdefault("uncertainty", tomlkit.table())
    rows = tomlkit.array()
    rows.extend(matrix[np.ix_(kept, kept)].round(9).tolist())
    table["correlated"] = [(keys + earlier)[index] for index in kept]
    table["correlations"] = rows.multiline(True)
