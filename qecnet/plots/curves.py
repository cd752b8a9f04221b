"""Plots of fidelity: against time, state, training step and miscalibration."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qecnet.analysis import amplitude_sensitivity, bloch_fidelity, break_even_curve, fidelity_curve
from qecnet.plots.data import record
from qecnet.plots.style import axes_or_new, colour
from qecnet.scheme import Scheme

LONG_TIME = 20  # durations; the paper trains at 0.5 µs and shows 10 µs


def long_time(scheme: Scheme) -> float:
    return scheme.protection.long_time * scheme.duration


def shade_break_even(ax: Axes, times: np.ndarray, break_even: np.ndarray) -> None:
    floor = max(0.0, break_even.min() - 0.1)
    ax.fill_between(
        times, 0, break_even, facecolor="0.87", edgecolor="0.55", label="at or below break-even"
    )
    ax.set(xlim=(0, times[-1]), ylim=(floor, 1.0), ylabel="average fidelity")


def plot_fidelity(
    scheme: Scheme,
    ax: Axes | None = None,
    *,
    until: float | None = None,
    break_even: bool = True,
    **line: Any,
) -> Axes:
    """Fidelity against time, over the region at or below break-even. `line` styles the curve."""
    ax = axes_or_new(ax)
    times = np.linspace(0, until or long_time(scheme), 101)
    values = fidelity_curve(scheme, times)
    line, bare = {"color": colour(0), "label": "scheme"} | line, {}
    if break_even:
        bare["break_even"] = break_even_curve(scheme, times)
        shade_break_even(ax, times, bare["break_even"])
    record(ax, time_us=times, fidelity=values, **bare, scheme=str(line["label"]))
    ax.plot(times, values, **line)
    ax.set(xlabel="time (µs)", ylim=(min(ax.get_ylim()[0], values.min() - 0.02), 1.0))
    ax.legend(frameon=False, loc="best")
    return ax


def plot_bloch(scheme: Scheme, ax: Axes | None = None, *, time: float | None = None) -> Axes:
    """Each logical state's fidelity, with a dashed contour where it crosses average break-even."""
    ax = axes_or_new(ax)
    time = time or long_time(scheme)
    theta, phi = np.linspace(0, 1, 91), np.linspace(0, 2, 181)
    values = bloch_fidelity(scheme, time, np.pi * theta, np.pi * phi)
    level = break_even_curve(scheme, [time])[0]
    low, high = min(level, values.min()), max(level, values.max()) + 1e-9
    image = ax.pcolormesh(phi, theta, values, vmin=low, vmax=high, rasterized=True)
    record(ax, theta_over_pi=theta[::3, None], phi_over_pi=phi[::3], fidelity=values[::3, ::3])
    note = "all above" if values.min() >= level else "all below"
    if values.min() < level < values.max():
        ax.contour(phi, theta, values, [level], colors="white", linestyles="--")
        note = "dashed:"
    ax.set(xlabel=r"$\phi/\pi$", ylabel=r"$\theta/\pi$", ylim=(1, 0), xlim=(0, 2))
    ax.set_title(f"{time:g} µs; {note} break-even, {level:.3f}", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, label=r"$F_{\theta\phi}$")
    return ax


def plot_learning_curve(
    history: Sequence[float], break_even: float, ax: Axes | None = None
) -> Axes:
    """Infidelity against training step."""
    ax = axes_or_new(ax)
    ax.semilogy(np.arange(1, len(history) + 1), 1 - np.asarray(history), color=colour(0))
    record(ax, step=np.arange(1, len(history) + 1), fidelity=history)
    ax.axhline(1 - break_even, color="0.4", ls="--", label="break-even")
    ax.set(xlabel="step", ylabel="$1 - F$", xlim=(0, max(1, len(history))))
    ax.legend(frameon=False)
    return ax


def plot_sensitivity(scheme: Scheme, ax: Axes | None = None) -> Axes:
    """Fidelity against an error that all drive amplitudes share."""
    ax = axes_or_new(ax)
    errors = np.linspace(-0.3, 0.3, 25 if scheme.protection.is_explicit else 7)
    values = amplitude_sensitivity(scheme, errors)
    ax.plot(100 * errors, values, color=colour(0))
    record(ax, amplitude_error=errors, fidelity=values)
    ax.set(xlabel="error of all amplitudes (%)", ylabel=f"fidelity at {scheme.duration:g} µs")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax
