"""Plots that say what limits a scheme: its budget, its sensitivities, and sweeps."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from qecnet.plots.data import record
from qecnet.plots.style import axes_or_new, colour


class SweepAxis(NamedTuple):
    label: str
    places: np.ndarray
    names: list[str] | None = None  # of the places, if the values are not numbers


def plot_budget(budget: dict[str, dict[str, Any]], fidelity: float, ax: Axes | None = None) -> Axes:
    """Draw what each source of error costs in fidelity. Channels that correct are left out.

    Args:
        budget: as `error_budget` gives it.
        fidelity: of the scheme with all its errors.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from qecnet import plots
        >>> budget = {"cavity.loss": {"fidelity_without": 0.99}}
        >>> plots.plot_budget(budget, 0.9, plots.new_figure(4, 3).subplots()).get_xlabel()
        'fidelity gained without it'
    """
    ax = axes_or_new(ax)
    costs = {name: entry["fidelity_without"] - fidelity for name, entry in budget.items()}
    _bars(ax, {name: cost for name, cost in costs.items() if cost > -0.1 * max(costs.values())})
    ax.set(xlabel="fidelity gained without it")
    record(ax, source=list(costs), fidelity_gained_without=list(costs.values()))
    return ax


def plot_parameter_sensitivity(
    rows: Sequence[dict[str, Any]],
    ax: Axes | None = None,
    *,
    names: Mapping[str, str] | None = None,
) -> Axes:
    """Draw the change of lifetime for 10% more of each parameter.

    Args:
        rows: as `parameter_sensitivity` gives them.
        ax: the axes to draw on; by default those of a new figure.
        names: labels to show in place of the parameters' keys.

    Returns:
        The axes.

    Example:
        >>> from qecnet import plots
        >>> rows = [{"parameter": "modes.cavity.t1", "lifetime_change_us": 25.0}]
        >>> plots.plot_parameter_sensitivity(rows, plots.new_figure(4, 3).subplots()).get_xlabel()
        'change of lifetime (µs) for +10%'
    """
    ax, changes = axes_or_new(ax), {row["parameter"]: row["lifetime_change_us"] for row in rows}
    _bars(ax, {(names or {}).get(key, key): change for key, change in changes.items()})
    ax.set(xlabel="change of lifetime (µs) for +10%")
    record(ax, parameter=list(changes), lifetime_change_us=list(changes.values()))
    return ax


def plot_shares(shares: dict[str, float], label: str, ax: Axes | None = None) -> Axes:
    """A bar for each name."""
    _bars(ax := axes_or_new(ax), shares)
    ax.set(xlabel=label)
    record(ax, name=list(shares), percent=list(shares.values()))
    return ax


def _bars(ax: Axes, values: dict[str, float]) -> None:
    colours = [colour(int(value < 0)) for value in values.values()]
    ax.barh(range(len(values)), list(values.values()), color=colours)
    ax.set_yticks(range(len(values)), list(values), parse_math=False, fontsize="small")
    ax.axvline(0, color="0.3", lw=0.8)
    ax.set_ylim(max(len(values), 3) - 0.5, -0.5)


def plot_sweep(
    axis: SweepAxis, ours: np.ndarray, bare: np.ndarray, label: str, ax: Axes | None = None
) -> Axes:
    """A result and its break-even along one key, with each crossing marked. Gaps are NaN."""
    ax, order = axes_or_new(ax), np.argsort(axis.places)
    places, ours, bare = axis.places[order], ours[order], bare[order]
    style = "o" if axis.names else "o-"
    ax.plot(places, bare, style, color="0.55", ms=3, label="break-even")
    ax.plot(places, ours, style, color=colour(0), ms=4, label="scheme")
    is_log = _label(ax.xaxis, axis)
    known = np.isfinite(ours - bare)
    along, margins = (np.log(places) if is_log else places)[known], (ours - bare)[known]
    for i in [] if axis.names else np.flatnonzero((margins[:-1] > 0) != (margins[1:] > 0)):
        place = along[i] + (along[i + 1] - along[i]) * margins[i] / (margins[i] - margins[i + 1])
        place = np.exp(place) if is_log else place
        ax.axvline(place, color=colour(1), ls="--", label=f"crossed near {place:.3g}")
    if is_log:
        ax.set_xscale("log")
    values = np.append(ours, bare)[np.isfinite(np.append(ours, bare))]
    is_wide = len(values) and 0 < 30 * values.min() < values.max()
    ax.set(ylabel=label, yscale="log" if is_wide else "linear")
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_flip_times(
    axis: SweepAxis, bit: np.ndarray, phase: np.ndarray, ax: Axes | None = None
) -> Axes:
    """Both times, in µs, along one key or against the photon number. Gaps are NaN."""
    ax, order = axes_or_new(ax), np.argsort(axis.places)
    for index, (label, times) in enumerate({"bit flips": bit, "phase flips": phase}.items()):
        style = "os"[index] + "-" * (not axis.names)
        ax.plot(axis.places[order], times[order], style, color=colour(index), ms=4, label=label)
    ax.set(
        ylabel="decay time (µs)", yscale="log", xscale="log" if _label(ax.xaxis, axis) else "linear"
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def plot_sweep_map(axes: Sequence[SweepAxis], margins: np.ndarray, ax: Axes | None = None) -> Axes:
    """F − break-even, [first key, second key], with a dashed contour where it is zero."""
    ax, (across, up) = axes_or_new(ax), (np.argsort(axis.places) for axis in axes)
    values = np.ma.masked_invalid(margins[across][:, up].T)
    limit = abs(values.filled(0)).max() or 1.0
    image = ax.imshow(values, "RdBu", vmin=-limit, vmax=limit, origin="lower", aspect="auto")
    if min(values.shape) > 1 and values.filled(0).min() < 0 < values.filled(0).max():
        ax.contour(values, [0], colors="k", linestyles="--")
        ax.set_title("dashed: break-even", fontsize="medium")
    for side, axis, order in zip((ax.xaxis, ax.yaxis), axes, (across, up), strict=True):
        names = axis.names or [f"{place:.4g}" for place in axis.places]
        _label(side, SweepAxis(axis.label, np.arange(len(order)), [names[i] for i in order]))
    ax.set_facecolor("0.6")  # of the points that failed
    ax.figure.colorbar(image, ax=ax, label="fidelity − break-even")
    return ax


def _label(side: Any, axis: SweepAxis) -> bool:
    """Label one axis, and return whether its values call for a logarithmic scale."""
    side.set_label_text(axis.label, parse_math=False)
    if axis.names:
        side.set_ticks(axis.places, axis.names, parse_math=False)
    return not axis.names and 0 < 15 * axis.places.min() < axis.places.max()
