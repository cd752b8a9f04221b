"""The numbers behind a figure. A plot records what it draws, and that becomes the figure's CSV."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

_RECORDED: WeakKeyDictionary[Axes, list[dict[str, Any]]] = WeakKeyDictionary()


def record(ax: Axes, **columns: Any) -> None:
    """Columns that broadcast against each other. Their names carry their units."""
    table = [column.ravel().tolist() for column in np.broadcast_arrays(*columns.values())]
    rows = (dict(zip(columns, row, strict=True)) for row in zip(*table, strict=True))
    _RECORDED.setdefault(ax, []).extend(rows)


def figure_data(figure: Figure) -> tuple[list[str], list[dict[str, Any]]]:
    """The names of the columns, and the rows, of all that was recorded on a figure's axes."""
    rows = [row for ax in figure.axes for row in _RECORDED.get(ax, ())]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return columns, [{name: _short(row.get(name)) for name in columns} for row in rows]


def _short(value: Any) -> Any:
    return float(f"{value:.12g}") if isinstance(value, float) else value
