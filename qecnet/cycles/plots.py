"""The timing diagram of a cycle, and the waveforms of its pulses."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.steps import ECD, Pulse, Timed
from qecnet.cycles.tables import targets
from qecnet.plots.data import record
from qecnet.plots.style import axes_or_new, colour, new_figure
from qecnet.units import MHZ, show_time

_SYMBOLS = {"rotate": "R", "displace": "D", "turn": "T", "snap": "S", "measure": "M", "reset": "0"}
_INSTANT, _NARROWEST, _WIDEST = 0.8, 1.6, 4.0  # widths of boxes


def plot_timing(cycle: Cycle, ax: Axes | None = None) -> Axes:
    """Draw the steps of a cycle, on a line for each mode.

    A longer step is wider, but not to scale, and the axis has the time at which each one starts.

    Args:
        cycle: the cycle.
        ax: to draw on; by default a new figure.

    Returns:
        The axes.
    """
    ax, names = axes_or_new(ax, 2), [mode.name for mode in cycle.device.modes]
    longest = max(step.duration for step in cycle.steps if isinstance(step, Timed))
    left, time, ticks = 0.0, 0.0, {0.0: 0.0}
    size = min(8, max(3, 150 / len(cycle.steps)))
    for index, step in enumerate(cycle.steps):
        duration = getattr(step, "duration", 0.0)
        width = (
            _NARROWEST + (_WIDEST - _NARROWEST) * (duration / longest) ** 0.5
            if duration
            else _INSTANT
        )
        lanes = _lanes(cycle, step)
        shade = colour(2 if not duration else 0 if isinstance(step, Pulse | ECD) else 5)
        text = f"{step.name}\n{show_time(duration)}" if duration else _SYMBOLS[step.name]
        text += "" if (when := vars(step).get("when")) is None else f"\nif {when}"
        for lane in lanes:
            ax.barh(lane, width - 0.1, 0.62, left=left + 0.05, color="white", zorder=2)
            ax.barh(lane, width - 0.1, 0.62, left=left + 0.05, color=shade, alpha=0.45, zorder=2)
            ax.text(left + width / 2, lane, text, ha="center", va="center", fontsize=size)
        ax.vlines(
            left + width / 2,
            min(lanes),
            max(lanes),
            "0.3",
            lw=0.8 * (step.name != "wait"),
            zorder=1,
        )
        ax.text(left + width / 2, -0.5, str(index), ha="center", fontsize=size, color="0.4")
        record(ax, step=index, do=step.name, start_us=time, duration_us=duration)
        left, time = left + width, time + duration
        ticks |= {left: time} if duration else {}
    ax.hlines(range(len(names)), 0, left, "0.3", lw=0.8, zorder=1)
    ax.set_xticks(list(ticks), [f"{time:.4g}" for time in ticks.values()])
    ax.set_yticks(range(len(names)), names, parse_math=False)
    ax.set(xlim=(0, left), ylim=(len(names) - 0.5, -0.75), xlabel="time (µs), not to scale")
    ax.spines[["top", "right", "left"]].set_visible(False)
    return ax


def _lanes(cycle: Cycle, step: Timed) -> list[int]:
    """The modes that a step acts on."""
    if isinstance(step, Pulse):
        drives = map(cycle.device.drive, step.drives)
        return sorted({cycle.index(name) for d in drives for name in (*d.raises, *d.lowers)})
    return [cycle.index(name) for name in targets(step)] or list(range(len(cycle.device.modes)))


def plot_waveform(cycle: Cycle, index: int, drive: str, ax: Axes | None = None) -> Axes:
    """Draw both quadratures of one drive in a pulse, and its bound.

    Args:
        cycle: the cycle.
        index: of the pulse among its steps.
        drive: the name of the drive.
        ax: to draw on; by default a new figure.

    Returns:
        The axes.
    """
    ax, pulse = axes_or_new(ax), cycle.steps[index]
    samples, edges = pulse.samples()[drive] / MHZ, np.linspace(0, pulse.duration, pulse.slices + 1)
    bound = cycle.device.drive(drive).bound / MHZ
    for number, (name, part) in enumerate({"I": samples.real, "Q": samples.imag}.items()):
        ax.stairs(part, edges, color=colour(number), label=name)
    ax.hlines([-bound, bound], 0, pulse.duration, "0.5", ":", label="max_rate")
    ax.set(xlabel="time (µs)", ylabel="rate/2π (MHz)", ylim=(-1.1 * bound, 1.45 * bound))
    ax.set_title(f"step {index}: {drive}", parse_math=False)
    ax.legend(frameon=False, ncols=3, loc="upper center")
    record(ax, step=index, drive=drive, start_us=edges[:-1], i_mhz=samples.real, q_mhz=samples.imag)
    return ax


def played_drives(cycle: Cycle) -> list[tuple[int, str]]:
    pulses = [(index, step) for index, step in enumerate(cycle.steps) if isinstance(step, Pulse)]
    return [(index, drive) for index, pulse in pulses for drive in pulse.drives]


def waveform_figures(cycle: Cycle) -> dict[str, Figure]:
    figures = {}
    for index, drive in played_drives(cycle):
        figures[f"waveform/step_{index}_{drive}"] = figure = new_figure(4.5, 3)
        plot_waveform(cycle, index, drive, figure.subplots())
    return figures
