"""Plots of fidelity: against time, state, training step and miscalibration."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from qecnet.analysis import amplitude_sensitivity, bloch_fidelity, break_even_curve
from qecnet.objectives.lifetime import fidelity_of
from qecnet.plots.data import record
from qecnet.plots.sampling import VISIBLE, sample_curve
from qecnet.plots.style import axes_or_new, colour
from qecnet.scheme import Scheme
from qecnet.units import show_column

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
    lifetimes: tuple[float | None, float | None] | None = None,
    **line: Any,
) -> Axes:
    """Draw the fidelity against time.

    A fast ripple is drawn as a band under its crests, and a schedule at the ends of its periods.

    Args:
        scheme: the scheme.
        ax: the axes to draw on; by default those of a new figure.
        until: the last time, in µs; by default 20 durations for ideal drives, and 4 for tones.
        break_even: whether to shade the region at or below break-even.
        lifetimes: those of the scheme and of unprotected storage, in µs, to be marked at the
            fidelity that defines them.
        **line: Matplotlib's properties for the curve, such as `color` and `label`.

    Returns:
        The axes.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, plots
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> ax = plots.new_figure(4, 3).subplots()
        >>> plots.plot_fidelity(qubit, ax, until=2, label="bare qubit").get_xlabel()
        'time (µs)'
    """
    ax = axes_or_new(ax)
    points = sample_curve(scheme, until or long_time(scheme), break_even, bool(lifetimes))
    times, values, troughs, lasting, bare = np.array(points).T
    line, columns = {"color": colour(0), "label": "scheme"} | line, dict[str, Any]()
    if break_even:
        columns["break_even"] = bare
        shade_break_even(ax, times, bare)
    columns["scheme"] = str(line["label"])
    (drawn,) = ax.plot(times, values, **line)
    if (values - troughs).max() > VISIBLE / 10:
        columns["ripple_trough"] = troughs
        label = "its ripple" if line["label"] == "scheme" else None
        band: dict[str, Any] = {"color": drawn.get_color(), "alpha": 0.3, "lw": 0, "label": label}
        ax.fill_between(times, troughs, values, **band)
    if abs(lasting - values).max() > VISIBLE:
        columns["fidelity_for_lifetime"] = lasting
        ax.plot(times, lasting, "--", color=colour(3), label="with its logical rotation undone")
    record(ax, time_us=times, fidelity=values, **columns)
    if lifetimes:
        _mark_lifetimes(ax, len(scheme.code), lifetimes, times[-1])
    ax.set(xlabel="time (µs)", ylim=(min(ax.get_ylim()[0], troughs.min() - 0.02), 1.0))
    ax.legend(frameon=False, loc="best", fontsize="small" if lifetimes else None)
    return ax


def _mark_lifetimes(ax: Axes, words: int, lifetimes: Sequence[float | None], until: float) -> None:
    level, texts = fidelity_of(1 / math.e, words), show_column(lifetimes, "us")
    ax.axhline(level, color="0.3", ls=":", lw=1, label=f"F = {level:.3f} ends a lifetime")
    marks = ("lifetime", colour(0)), ("unprotected", "0.35")
    for time, text, (name, shade) in zip(lifetimes, texts, marks, strict=True):
        if time:
            label = f"{name}: {text}" + ", beyond the plot" * bool(time > until)
            ax.plot(time, level, "o", color=shade, mec="white", label=label)


def plot_bloch(scheme: Scheme, ax: Axes | None = None, *, time: float | None = None) -> Axes:
    """Draw the fidelity of each logical state, with a dashed contour at break-even.

    Args:
        scheme: one with two words.
        ax: the axes to draw on; by default those of a new figure.
        time: in µs; by default the last time of `plot_fidelity`.

    Returns:
        The axes.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, plots
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> plots.plot_bloch(qubit, plots.new_figure(4, 3).subplots(), time=1).get_title()
        '1 µs; dashed: break-even, 0.763'
    """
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
    ax.set_title(f"{time:.4g} µs; {note} break-even, {level:.3f}", fontsize="medium")
    ax.figure.colorbar(image, ax=ax, label=r"$F_{\theta\phi}$")
    return ax


def plot_learning_curve(
    history: Sequence[float], break_even: float, ax: Axes | None = None
) -> Axes:
    """Draw the infidelity against the training step, on a logarithmic scale.

    Args:
        history: the fidelity at each step.
        break_even: the fidelity at which a dashed line is drawn.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> from qecnet import plots
        >>> ax = plots.new_figure(4, 3).subplots()
        >>> plots.plot_learning_curve([0.7, 0.9, 0.99], 0.9, ax).get_yscale()
        'log'
    """
    ax = axes_or_new(ax)
    ax.semilogy(np.arange(1, len(history) + 1), 1 - np.asarray(history), color=colour(0))
    record(ax, step=np.arange(1, len(history) + 1), fidelity=history)
    ax.axhline(1 - break_even, color="0.4", ls="--", label="break-even")
    low, high = ax.get_ylim()
    if high < 10 * low:  # within a decade, plain numbers read better
        ax.yaxis.set_major_formatter("{x:.3g}")
        ax.yaxis.set_minor_formatter("{x:.3g}")
    ax.set(xlabel="step", ylabel="$1 - F$", xlim=(0, max(1, len(history))))
    ax.legend(frameon=False)
    return ax


def plot_sensitivity(scheme: Scheme, ax: Axes | None = None) -> Axes:
    """Draw the fidelity against an error of up to ±30% that all drive amplitudes share.

    Args:
        scheme: the scheme.
        ax: the axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, plots
        >>> drive = 0.5 * qutip.sigmax()  # turns a qubit by 1 rad about X in 1 µs
        >>> turned = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [])
        >>> plots.plot_sensitivity(turned, plots.new_figure(4, 3).subplots()).get_ylabel()
        'fidelity at 1 µs'
    """
    ax = axes_or_new(ax)
    errors = np.linspace(-0.3, 0.3, 25 if scheme.protection.is_explicit else 7)
    values = amplitude_sensitivity(scheme, errors)
    ax.plot(100 * errors, values, color=colour(0))
    record(ax, amplitude_error=errors, fidelity=values)
    ax.set(xlabel="error of all amplitudes (%)", ylabel=f"fidelity at {scheme.duration:g} µs")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax
