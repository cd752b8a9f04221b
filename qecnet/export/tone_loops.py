"""Steady tones as loops of samples. They are rounded together, so that the combs stay closed."""

import math

import numpy as np
import scipy.linalg

from qecnet.analysis import Results, assess
from qecnet.devices.parts import numbered
from qecnet.devices.tones import frequencies, line_width, phasors
from qecnet.errors import InputError
from qecnet.export.loops import Loop, Loops, check_kept, loops_for, merit
from qecnet.export.rack import Line, Rack, common_tick
from qecnet.protection.parameters import grouped
from qecnet.tones import SteadyTones
from qecnet.units import show_time

_MOST_LENGTHS = 2**17  # of the loop, the longest first
_TRIED = 3  # of those, in the full model
_GOOD_ENOUGH = 0.998  # of the lifetime
_OF_WIDTH = 0.2  # a move of one tone that costs about as much as the next
_OVER_LIFETIME = 0.3  # rad, around a loop of tones


@loops_for.register
def _(protection: SteadyTones, given: Results, rack: Rack) -> Loops:
    tones, scheme = protection.tones, given.scheme
    if not tones:
        raise InputError("this scheme has no tones to play")
    lines, own = rack.lines_of(tone.drive for tone in tones), frequencies(tones)
    for (drive, index), place in zip(numbered([t.drive for t in tones]), own, strict=True):
        lines[drive].check_band(place, drive, f"the tone {drive}[{index}]")
    carriers = np.array([lines[t.drive].carrier(f) for t, f in zip(tones, own, strict=True)])
    tick = common_tick(lines.values(), of_loop=True)
    name = min(lines, key=lambda name: lines[name].max_samples / lines[name].hertz)
    longest = math.floor(10**6 * lines[name].max_samples / (tick * lines[name].hertz))
    most = show_time(longest * float(tick))
    cause = f"lines.{name}.max_samples allows a loop of {most}, which is too short"
    if not longest:
        raise InputError(f"{cause} to be whole samples on every line")
    times = float(tick) * np.arange(longest, max(0, longest - _MOST_LENGTHS), -1)
    turns, costs = _rounded(own - carriers, times, _metric(protection, given))
    keys, best = grouped(protection.parameters(), "role")["frequency"], None
    for index in np.argsort(costs, kind="stable")[:_TRIED]:
        offsets = math.tau * turns[index] / times[index]
        loops = _samples(protection, lines, turns[index], times[index])
        try:
            played = assess(scheme.with_values(dict(zip(keys, carriers + offsets, strict=True))))
        except InputError:  # a tone has left its transition
            continue
        if not best or merit(played) > merit(best.played):
            best = Loops(loops, float(times[index]), played)
        if merit(played) > _GOOD_ENOUGH * merit(given):
            break
    if not best:
        raise InputError(f"{cause} to keep the tones on their transitions")
    check_kept(given, best.played, f"{cause} for these tones")
    return best


def _metric(protection: SteadyTones, given: Results) -> np.ndarray:
    """Rows that weigh the tones' moves, so that a weighted move of 1 costs a few percent."""
    device, tones, frame = protection.device, protection.tones, protection.frame
    lifetime = given.lifetime_us or given.scheme.duration
    alone = np.diag([1 / (_OF_WIDTH * (line_width(device, t) or 1 / lifetime)) for t in tones])
    if given.flips:  # they must keep their frame, and the storage must stay in it
        stored = frame.per_tone[list(device.storage)] * lifetime / _OVER_LIFETIME
        return np.vstack(
            [alone, stored, 1e3 * lifetime * scipy.linalg.null_space(frame.quanta.T).T]
        )
    loops = {tuple(weights) for weights, _ in protection.averaged.loops}
    return np.vstack([alone, *(np.multiply(w, lifetime / _OVER_LIFETIME) for w in sorted(loops))])


def _rounded(
    offsets: np.ndarray, times: np.ndarray, metric: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each length of loop, whole turns of each tone; and what the rounding costs.

    This is Babai's nearest plane: each tone is rounded so as to undo the errors of those before.
    """
    triangle, exact = np.linalg.qr(metric).R, np.outer(times, offsets) / math.tau
    turns = exact.copy()
    for tone in reversed(range(len(offsets))):
        excess = (turns - exact) @ triangle[tone] / triangle[tone, tone]
        turns[:, tone] = np.round(exact[:, tone] - excess)
    moves = math.tau * (turns - exact) / times[:, None]
    return turns, np.square(moves @ triangle.T).sum(1)


def _samples(
    protection: SteadyTones, lines: dict[str, Line], turns: np.ndarray, time: float
) -> dict[str, Loop]:
    tones, loops = protection.tones, {}
    for name, line in lines.items():
        chosen, count = np.array([t.drive == name for t in tones]), round(time * line.hertz / 1e6)
        spectrum = np.zeros(count, complex)
        np.add.at(
            spectrum, turns[chosen].astype(int) % count, phasors(protection.device, tones)[chosen]
        )
        loops[name] = Loop(
            line, line.volts(np.fft.fft(spectrum), frequencies(tones)[chosen][0], name)
        )
    return loops
