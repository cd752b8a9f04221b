"""Plots of fidelity: against time, the logical state, the training step and miscalibration.

*Break-even* is the fidelity of the same hardware without protection. On a device the fidelity also
oscillates quickly at the dispersive shifts, which is called its *ripple*.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from qecnet.analysis import amplitude_sensitivity, bloch_fidelity, break_even_curve
from qecnet.analysis.sensitivity import with_amplitude_error
from qecnet.analysis.trajectory import Trajectory
from qecnet.objectives.lifetime import fidelity_of
from qecnet.plots.data import record
from qecnet.plots.sampling import VISIBLE, sample_curve
from qecnet.plots.style import axes_or_new, colour
from qecnet.scheme import Scheme
from qecnet.units import show_column

LONG_TIME = 20  # how many durations a plot of ideal drives spans, such as 10 µs for 0.5 µs

_DEFAULT_LABEL = "scheme"
_DRAWN_TOLERANCE = 1e-5
_MAX_AMPLITUDE_ERROR = 0.3


def long_time(scheme: Scheme) -> float:
    """The time, in µs, up to which a scheme is plotted by default."""
    return scheme.protection.long_time * scheme.duration


def shade_break_even(ax: Axes, times: np.ndarray, break_even: np.ndarray) -> None:
    """Shade the region under the break-even curve, and set the limits of the axes to suit it."""
    ax.fill_between(
        times, 0, break_even, facecolor="0.87", edgecolor="0.55", label="at or below break-even"
    )
    lowest_shown = max(0.0, break_even.min() - 0.1)
    ax.set(xlim=(0, times[-1]), ylim=(lowest_shown, 1.0), ylabel="average fidelity")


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

    If the fidelity oscillates quickly, the curve follows its upper envelope, and a band below shows
    the depth of the oscillation. Drives that follow a schedule are read at the end of each period.

    Args:
        scheme: the scheme.
        ax: the axes to draw on; by default those of a new figure.
        until: the last time, in µs; by default 20 times the scheme's duration for ideal drives,
            and 4 times for tones.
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
    curve = sample_curve(
        scheme, until or long_time(scheme), break_even, for_lifetime=bool(lifetimes)
    )
    times = curve.times
    line = {"color": colour(0), "label": _DEFAULT_LABEL} | line

    # The CSV file gets a column for each thing that is drawn.
    columns: dict[str, ArrayLike] = {"time_us": times, "fidelity": curve.fidelity}
    if break_even:
        shade_break_even(ax, times, curve.break_even)
        columns["break_even"] = curve.break_even

    drawn_line = ax.plot(times, curve.fidelity, **line)[0]
    columns["scheme"] = str(line["label"])

    # `curve.fidelity` is the upper envelope and `curve.trough` the lower. `VISIBLE` is the smallest
    # difference of fidelities that a figure shows.
    ripple_depth = (curve.fidelity - curve.trough).max()
    if ripple_depth > VISIBLE / 10:
        # A caller that names its curves is comparing schemes, and needs no entry for each band.
        label = "its ripple" if line["label"] == _DEFAULT_LABEL else None
        band_colour = drawn_line.get_color()
        ax.fill_between(
            times, curve.trough, curve.fidelity, color=band_colour, alpha=0.3, lw=0, label=label
        )
        columns["ripple_trough"] = curve.trough

    # The lifetime is read from a fidelity that does not count a logical rotation as an error.
    if abs(curve.for_lifetime - curve.fidelity).max() > VISIBLE:
        label = "with its logical rotation undone"
        ax.plot(times, curve.for_lifetime, "--", color=colour(3), label=label)
        columns["fidelity_for_lifetime"] = curve.for_lifetime

    record(ax, **columns)
    if lifetimes:
        _mark_lifetimes(ax, len(scheme.code), lifetimes, until=times[-1])
    present_bottom, _ = ax.get_ylim()
    bottom = min(present_bottom, curve.trough.min() - 0.02)
    ax.set(xlabel="time (µs)", ylim=(bottom, 1.0))
    ax.legend(frameon=False, loc="best", fontsize="small" if lifetimes else None)
    return ax


def _mark_lifetimes(
    ax: Axes, word_count: int, lifetimes: Sequence[float | None], until: float
) -> None:
    """Draw the fidelity at which a lifetime ends, and a dot on it for each of the two lifetimes."""
    # A lifetime ends when the logical Bloch vector has shrunk to 1/e. This is the fidelity there.
    threshold = fidelity_of(1 / math.e, word_count)
    ax.axhline(threshold, color="0.3", ls=":", lw=1, label=f"F = {threshold:.3f} ends a lifetime")

    names = ["lifetime", "unprotected"]
    colours = [colour(0), "0.35"]
    texts = show_column(lifetimes, "us")
    for time, text, name, dot_colour in zip(lifetimes, texts, names, colours, strict=True):
        if not time:
            continue
        label = f"{name}: {text}"
        if time > until:
            label += ", beyond the plot"
        ax.plot(time, threshold, "o", color=dot_colour, mec="white", label=label)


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
    # The angles on the Bloch sphere are in units of π, in steps of two degrees.
    theta = np.linspace(0, 1, 91)
    phi = np.linspace(0, 2, 181)
    fidelities = bloch_fidelity(scheme, time, np.pi * theta, np.pi * phi)
    break_even = break_even_curve(scheme, [time])[0]

    lowest = min(break_even, fidelities.min())
    highest = max(break_even, fidelities.max()) + 1e-9  # the colour scale must have some width
    image = ax.pcolormesh(phi, theta, fidelities, vmin=lowest, vmax=highest, rasterized=True)
    # A coarser grid keeps the CSV file small.
    record(ax, theta_over_pi=theta[::3, None], phi_over_pi=phi[::3], fidelity=fidelities[::3, ::3])

    if fidelities.min() < break_even < fidelities.max():
        ax.contour(phi, theta, fidelities, [break_even], colors="white", linestyles="--")
        comparison = "dashed: break-even"
    elif fidelities.min() >= break_even:
        comparison = "all above break-even"
    else:
        comparison = "all below break-even"
    ax.set(xlabel=r"$\phi/\pi$", ylabel=r"$\theta/\pi$", ylim=(1, 0), xlim=(0, 2))
    ax.set_title(f"{time:.4g} µs; {comparison}, {break_even:.3f}", fontsize="medium")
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
    steps = np.arange(1, len(history) + 1)
    ax.semilogy(steps, 1 - np.asarray(history), color=colour(0))
    record(ax, step=steps, fidelity=history)
    ax.axhline(1 - break_even, color="0.4", ls="--", label="break-even")

    bottom, top = ax.get_ylim()
    if top < 10 * bottom:  # within a decade, plain numbers read better than powers of ten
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
    has_ideal_drives = scheme.protection.is_explicit
    point_count = 25 if has_ideal_drives else 7  # a device is slower to solve
    errors = np.linspace(-_MAX_AMPLITUDE_ERROR, _MAX_AMPLITUDE_ERROR, point_count)
    if has_ideal_drives:
        fidelities = amplitude_sensitivity(scheme, errors)
    else:
        fidelities = np.array([_drawn_fidelity(with_amplitude_error(scheme, x)) for x in errors])
    ax.plot(100 * errors, fidelities, color=colour(0))
    record(ax, amplitude_error=errors, fidelity=fidelities)
    ax.set(xlabel="error of all amplitudes (%)", ylabel=f"fidelity at {scheme.duration:g} µs")
    ax.ticklabel_format(axis="y", useOffset=False)
    return ax


def _drawn_fidelity(scheme: Scheme) -> float:
    """The fidelity at the scheme's duration, far more accurate than a figure can show."""
    tolerance = max(_DRAWN_TOLERANCE, scheme.protection.tolerance)
    return Trajectory(scheme, tolerance=tolerance).sample(scheme.duration)
