"""A cycle's pulses as loops of samples. The loop is the cycle.

If a line's intermediate frequency does not fit the cycle a whole number of times, its pulses slip
in phase from one cycle to the next. So the longest wait is changed a little until it does, and
what is left is counted as a turn of the modes.
"""

import math
from dataclasses import replace

import numpy as np

from qecnet.analysis import Results, assess
from qecnet.cycles import Cycle, Pulse, RepeatedCycle, Turn, Wait
from qecnet.cycles.cycle import place_of
from qecnet.cycles.steps import Step, Timed
from qecnet.errors import InputError
from qecnet.export.loops import Loop, Loops, check_kept, loops_for
from qecnet.export.rack import Line, Rack, common_tick
from qecnet.units import show_time

_MOST_STRETCH = 0.01  # of the cycle
_SLIP = 0.003  # rad in each cycle, which costs about as much as that
_NO_SLIP = 1e-6  # rad


@loops_for.register
def _(protection: RepeatedCycle, given: Results, rack: Rack) -> Loops:
    cycle, scheme = protection.cycle, given.scheme
    lines = rack.lines_of(name for step in cycle.steps for name in getattr(step, "drives", ()))
    if not lines:
        return Loops({}, cycle.duration, given)
    if caveats := protection.caveats(scheme.duration):
        raise InputError(caveats[0])
    places = {name: cycle.device.bare_frequency(name) for name in lines}
    for name, line in lines.items():
        line.check_band(places[name], name, f"the pulse of {name}")
    offsets = np.array([places[name] - line.carrier(places[name]) for name, line in lines.items()])
    steps = _in_step(cycle, _on_samples(cycle, float(common_tick(lines.values()))), lines, offsets)
    time = cycle.changed(steps=steps).duration
    loops = {}
    for (name, line), offset in zip(lines.items(), offsets, strict=True):
        if (count := round(time * line.hertz / 1e6)) > line.max_samples:
            raise InputError(
                f"lines.{name}.max_samples is too few for the loop: the cycle of {show_time(time)} "
                f"takes {count} samples"
            )
        envelope = np.concatenate(
            [_held(step, name, line) for step in steps if isinstance(step, Timed)]
        )
        turning = np.exp(-1j * offset * np.arange(count) * 1e6 / line.hertz)
        loops[name] = Loop(line, line.volts(envelope * turning, places[name], name))
    played = protection.replace(
        cycle=cycle.changed(steps=(*steps, *_slips(cycle, lines, offsets * time)))
    )
    results = assess(
        scheme.replace(protection=played, duration=cycle.count(scheme.duration) * time)
    )
    cause = "the cycle does not fit the lines, whose lo should be whole turns per cycle from a mode"
    check_kept(given, results, cause)
    return Loops(loops, time, results)


def _on_samples(cycle: Cycle, tick: float) -> list[Step]:
    """With each slice, and each other step, a whole number of ticks long."""
    steps = []
    for index, step in enumerate(cycle.steps):
        if isinstance(step, Timed):
            slices = getattr(step, "slices", 1)
            if not (count := round(step.duration / slices / tick)):
                raise InputError(
                    f"{place_of(index, step)} changes faster than the lines' samples, which last "
                    f"{show_time(tick)}"
                )
            step = _lasting(step, count * slices * tick)
        steps.append(step)
    return steps


def _lasting(step: Timed, duration: float) -> Timed:
    return replace(step, duration=duration, min_duration=None, max_duration=None)


def _in_step(
    cycle: Cycle, steps: list[Step], lines: dict[str, Line], offsets: np.ndarray
) -> list[Step]:
    """With the longest wait such that the cycle is whole blocks of samples, and slips least."""
    time, block = cycle.changed(steps=steps).duration, float(common_tick(lines.values(), True))
    wait = max((s for s in steps if isinstance(s, Wait)), key=lambda s: s.duration, default=None)
    room = min(_MOST_STRETCH * time, wait.duration / 2) if wait else 0.0
    times = block * np.arange(math.ceil((time - room) / block - 1e-6), (time + room) / block + 1e-6)
    if not len(times):
        raise InputError(
            f"the cycle has no wait that could make it whole blocks of {show_time(block)}"
        )
    most = min(line.max_samples * 1e6 / line.hertz for line in lines.values())
    times = times[times <= max(most * (1 + 1e-12), times[0])]
    is_stored = cycle.device.quanta_added(lines)[:, list(cycle.device.storage)].any(1)
    slips = np.angle(np.exp(1j * np.outer(times, offsets))) * np.where(is_stored, 1, 0.01)
    costs = np.square(slips / _SLIP).sum(1) + np.square((times / time - 1) / _MOST_STRETCH)
    change = times[costs.argmin()] - time
    return [_lasting(wait, wait.duration + change) if wait and s is wait else s for s in steps]


def _held(step: Timed, drive: str, line: Line) -> np.ndarray:
    count = round(step.duration * line.hertz / 1e6)
    if isinstance(step, Pulse) and drive in step.drives:
        return np.repeat(step.samples()[drive], count // step.slices)
    return np.zeros(count, complex)


def _slips(cycle: Cycle, lines: dict[str, Line], phases: np.ndarray) -> list[Turn]:
    """Pulses that gain these `phases` in each cycle are the same as modes that lose them."""
    quanta, phases = cycle.device.quanta_added(lines), np.angle(np.exp(1j * phases))
    angles = np.linalg.pinv(quanta) @ phases
    if abs(quanta @ angles - phases).max() > _NO_SLIP:
        raise InputError(
            f"the lines {', '.join(lines)} would slip against each other from cycle to cycle: "
            "give them the same lo"
        )
    pairs = zip(cycle.device.modes, angles, strict=True)
    return [Turn(mode.name, -angle, fixed=True) for mode, angle in pairs if abs(angle) > _NO_SLIP]
