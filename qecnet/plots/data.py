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
    """The numbers that qecnet's plots have drawn on a figure.

    Args:
        figure: with any number of axes.

    Returns:
        The names of the columns, which carry their units, and a dictionary for each row.

    Example:
        >>> from qecnet import plots
        >>> figure = plots.new_figure(4, 3)
        >>> ax = plots.plot_learning_curve([0.7, 0.9], 0.8, figure.subplots())
        >>> plots.figure_data(figure)[1]
        [{'step': 1, 'fidelity': 0.7}, {'step': 2, 'fidelity': 0.9}]
    """
    rows = [row for ax in figure.axes for row in _RECORDED.get(ax, ())]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    return columns, [{name: _short(row.get(name)) for name in columns} for row in rows]


def _short(value: Any) -> Any:
    return float(f"{value:.12g}") if isinstance(value, float) else value
