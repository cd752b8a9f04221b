"""One evolution of a scheme, which can be read at any time."""

import copy
import itertools
import math

import numpy as np
import torch
from torch import Tensor

from qecnet.objectives import Evolution, Objective, get_objective, hermitian_states
from qecnet.objectives.decoding import decoded_fidelities, decoded_fidelity
from qecnet.protection.parameters import Values
from qecnet.scheme import Scheme

_KEPT_BYTES = 2**28
_NARROW = 0.02
_RIPPLE_GAP = 1e-6  # a bound on what a better decoder would add; the truth is far less


class Trajectory:
    """A scheme's evolution. States are kept, so that later questions go on from earlier ones."""

    def __init__(
        self,
        scheme: Scheme,
        objective: str | Objective | None = None,
        tolerance: float | None = None,
        values: Values | None = None,
    ) -> None:
        self.scheme, self.measure = scheme, get_objective(objective or scheme.measure)
        self.dynamics = scheme.dynamics(tolerance=tolerance, values=values)
        self._code = torch.from_numpy(scheme.code)
        self._kept = {0.0: hermitian_states(self._code)}
        self._fidelities: dict[tuple[float, Objective], float] = {}
        self._lines: dict[tuple[float, Objective], tuple[float, float]] = {}
        self._ripples: dict[tuple[float, Objective], np.ndarray] = {}

    def for_lifetime(self) -> "Trajectory":
        """The same evolution, measured by the fidelity whose decay gives the lifetime."""
        seen = copy.copy(self)
        seen.measure = get_objective(self.scheme.protection.lifetime_measure)
        return seen

    def _advance(self, states: Tensor, start: float, end: float) -> Tensor:
        return self.dynamics.advance(states, start, end, max(end, self.scheme.duration))

    def _states(self, time: float) -> Tensor:
        start = max(kept for kept in self._kept if kept <= time)
        if start == time:
            return self._kept[time]
        self._kept[time] = states = self._advance(self._kept[start], start, time)
        if len(self._kept) > max(3, _KEPT_BYTES // states.nbytes):
            del self._kept[list(self._kept)[1]]
        return states

    def _observe(self, states: Tensor, time: float) -> Evolution:
        return self.dynamics.observe(self._code, states, self.scheme.dims, time)

    def at(self, time: float) -> Evolution:
        return self._observe(self._states(time), time)

    def readable(self, time: float) -> float:
        """The nearest time at which the code is in its words: for a schedule, a period's end."""
        stride = self.dynamics.stride
        return stride * round(time / stride) if 0 < stride <= time else time

    def fidelity(self, time: float) -> float:
        if (key := (time, self.measure)) not in self._fidelities:
            self._fidelities[key] = float(self.measure(self.at(time)))
        return self._fidelities[key]

    def crest(self, time: float) -> tuple[float, float]:
        """The best time to decode from `time` on, within one ripple; and the fidelity then."""
        best = self._line(time)[1]
        return best, self.fidelity(best)

    def envelope(self, time: float) -> float:
        """The line through the crests of the fidelity, at that time."""
        return self._line(time)[0]

    def _line(self, time: float) -> tuple[float, float]:
        """The highest line between crests on either side: its height, and its later crest's time.

        The ripple need not repeat, since shifts and detunings may have no common period.
        """
        later = np.array(self.dynamics.readout_times(time))
        if len(later) < 3:
            return self.fidelity(time), time
        if (key := (time, self.measure)) not in self._lines:
            earlier = later[:-1] - (later[-1] - time)
            times = np.concatenate([earlier[earlier >= 0], later])
            values, floor = (
                self.fidelities(times.tolist()),
                1 / len(self._code) * (len(self._code) > 1),
            )
            logs = np.log((values - floor).clip(1e-12))  # in which a decay is straight
            own, log = float(values[-len(later)]), float(logs[-len(later)])
            height, when = max([(log, time), *_lines_across(_crests(times, logs), time)])
            self._fidelities.setdefault(key, own)
            self._ripples.setdefault(key, values[-len(later) :])
            self._lines[key] = own + math.exp(height) - math.exp(log), when
        return self._lines[key]

    def ripple(self, time: float) -> np.ndarray:
        """The fidelity at each time at which the code can be read out, from `time` on."""
        if (key := (time, self.measure)) not in self._ripples:
            self._ripples[key] = self.fidelities(self.dynamics.readout_times(time))
        return self._ripples[key]

    def narrow_ripple(self, time: float) -> np.ndarray:
        """The `ripple` within 2% of the time, which the files of searches and sweeps go by."""
        times = self.dynamics.readout_times(time)
        end = min(times[-1], time + _NARROW * time)
        return self.fidelities(np.linspace(time, end, len(times)).tolist())

    def fidelities(self, times: list[float]) -> np.ndarray:
        """At increasing times that lie close together, which is quicker than one by one."""
        first, horizon = self._states(times[0]), max(times[-1], self.scheme.duration)
        states = itertools.chain([first], self.dynamics.through(first, times, horizon))
        if self.measure is decoded_fidelity and len(times) > 1:
            stored = self.dynamics.stored(self._code, states, self.scheme.dims, times)
            return decoded_fidelities(stored, _RIPPLE_GAP)
        return np.array([float(self.measure(each)) for each in map(self._observe, states, times)])


def _crests(times: np.ndarray, values: np.ndarray) -> list[tuple[float, float]]:
    """The maxima above the trend, each on the parabola through three samples."""
    trend = np.polyfit(times - times[0], values, 1)
    swing = values - np.polyval(trend, times - times[0])
    tops = 1 + np.flatnonzero((swing[1:-1] > swing[:-2]) & (swing[1:-1] >= swing[2:]))
    before, height, after = swing[tops - 1], swing[tops], swing[tops + 1]
    shift = (after - before) / (2 * (2 * height - before - after))
    when = np.interp(tops + shift, np.arange(len(times)), times)
    top = height + shift * (after - before) / 4 + np.polyval(trend, when - times[0])
    return list(zip(when.tolist(), top.tolist(), strict=True))


def _lines_across(points: list[tuple[float, float]], time: float) -> list[tuple[float, float]]:
    """Each line between two `points` that spans `time`: its height there, and where it ends."""
    return [
        (first + (last - first) * (time - start) / (end - start), end)
        for (start, first), (end, last) in itertools.combinations(points, 2)
        if start <= time <= end and start < end
    ]
