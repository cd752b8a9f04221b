"""What all figures share."""

from io import BytesIO
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qecnet.inputs import files

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#E69F00", "#009E73", "#CC79A7", "#56B4E9")
_DPI = 200
_FONT_TYPE = 42  # journals refuse Type 3


def colour(index: int) -> str:
    return COLOURS[index % len(COLOURS)]


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(figsize=(4.5, 3.4), layout="constrained")[1]


def new_figure(width: float, height: float) -> Figure:
    """Make a figure that needs no display and leaves pyplot's state alone.

    Args:
        width: in inches.
        height: in inches.

    Returns:
        An empty Matplotlib figure with constrained layout.

    Example:
        >>> from qecnet import plots
        >>> left, right = plots.new_figure(8, 3).subplots(1, 2)
    """
    return Figure((width, height), layout="constrained")


def save_figure(figure: Figure, stem: files.PathLike) -> bytes:
    """Write a figure as PNG and as PDF.

    Args:
        figure: to save.
        stem: the path of both files, without the extension.

    Returns:
        The contents of the PNG file.
    """
    for kind in ("pdf", "png"):
        buffer = BytesIO()
        with matplotlib.rc_context({"pdf.fonttype": _FONT_TYPE}):
            figure.savefig(buffer, format=kind, dpi=_DPI)
        files.write_atomically(Path(f"{stem}.{kind}"), buffer.getvalue())
    return buffer.getvalue()
