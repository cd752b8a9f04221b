"""The errors in a config's values, which are set aside while it is checked."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import Field, StrictBool, model_validator

from qecnet.config.fields import Number, Section
from qecnet.errors import InputError
from qecnet.inputs.error_bars import split_error, with_error

Place = tuple[str | int, ...]  # the keys and indices that lead to a value

_OF_HARDWARE = ("system", "modes", "shifts", "drives", "cycle")
_OF_TRAINING = ("model", "training", "search")
_NAMES = {
    "modes",
    "mode",
    "raises",
    "lowers",
    "drives",
    "file",
    "waveform",
    "words",
    "code",
    "init",
}


class UncertaintyConfig(Section):
    tones_stay_put: StrictBool | None = None
    correlated: tuple[str, ...] | None = None
    correlations: tuple[tuple[Number, ...], ...] | None = None
    errors: dict[Place, float] = Field({}, exclude=True)  # they are written in the values

    @model_validator(mode="after")
    def _check_matrix(self) -> "UncertaintyConfig":
        count, rows = len(self.correlated or ()), self.correlations or ()
        if [len(row) for row in rows] != [count] * count:
            raise ValueError(f"correlations must have {count} rows of {count}, as correlated has")
        matrix = np.reshape(rows, (count, count))
        is_valid = np.allclose(matrix, matrix.T) and np.allclose(matrix.diagonal(), 1)
        if not is_valid or np.linalg.eigvalsh(matrix).min(initial=0) < -1e-6:
            raise ValueError("correlations must be symmetric and positive, with 1 on the diagonal")
        return self

    def matrix(self, keys: list[str]) -> np.ndarray:
        """The correlations between these `keys`. Those that are not listed are independent."""
        matrix, listed = np.eye(len(keys)), list(self.correlated or ())
        ours = [index for index, key in enumerate(keys) if key in listed]
        theirs = [listed.index(keys[index]) for index in ours]
        if ours:
            matrix[np.ix_(ours, ours)] = np.array(self.correlations)[np.ix_(theirs, theirs)]
        return matrix


def key_of(place: Place) -> str:
    return ".".join(map(str, place))


def value_at(tables: Any, place: Place) -> Any:
    """None, if there is none."""
    try:
        for part in place:
            tables = tables[part]
    except (KeyError, IndexError, TypeError):
        return None
    return tables


def with_value(tables: Any, place: Place, value: Any) -> Any:
    """A copy that shares all else."""
    if not place:
        return value
    copy: Any = dict(tables) if isinstance(tables, dict) else list(tables)
    copy[place[0]] = with_value(tables[place[0]], place[1:], value)
    return copy


def _texts(value: Any, place: Place) -> Iterator[tuple[Place, str]]:
    """All that may be quantities. Names and paths may hold brackets too."""
    if isinstance(value, str):
        yield place, value
    elif isinstance(value, dict | list | tuple):
        is_of_names = place in (("modes",), ("drives",)) or place[-1] == "stark"
        for key, item in value.items() if isinstance(value, dict) else enumerate(value):
            if is_of_names or key not in _NAMES:
                yield from _texts(item, (*place, key))


def set_errors_aside(tables: dict[str, Any], source: str) -> dict[str, Any]:
    """The tables with plain values, and with their errors under `uncertainty`."""
    errors = {}
    for table in (*_OF_HARDWARE, *_OF_TRAINING):
        for place, text in _texts(tables.get(table), (table,)):
            try:
                found = split_error(text)
                if found and table in _OF_TRAINING:
                    raise ValueError("is a setting that you choose, and so has no error")
            except ValueError as error:
                raise InputError(f"in {source}:\n  {key_of(place)}: {error}") from None
            if found:
                tables, errors[place] = with_value(tables, place, found[0]), found[1]
    if not isinstance(given := tables.get("uncertainty", {}), dict) or not (errors or given):
        return tables
    if "errors" in given:
        raise InputError(f'in {source}: write each error in its value, as in "136 ± 4 us"')
    return tables | {"uncertainty": given | {"errors": {k: e for k, e in errors.items() if e}}}


def write_errors_in(
    tables: dict[str, Any], uncertainty: UncertaintyConfig | None
) -> dict[str, Any]:
    """The inverse of `set_errors_aside`."""
    for place, error in uncertainty.errors.items() if uncertainty else ():
        if (value := value_at(tables, place)) is not None:
            tables = with_value(tables, place, with_error(value, error))
    return {key: table for key, table in tables.items() if key != "uncertainty" or table}
