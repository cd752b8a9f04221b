"""One evolution of a scheme, which can be read at any time."""

import copy
import itertools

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
        times, (place, _) = self.dynamics.readout_times(time), self._top(time)
        best = float(np.interp(place, np.arange(len(times)), times))
        return best, self.fidelity(best)

    def envelope(self, time: float) -> float:
        """The line through the crests of the fidelity, at that time."""
        return float(self.ripple(time)[0] + self._top(time)[1])

    def _top(self, time: float) -> tuple[float, float]:
        """Where among its samples the ripple is highest above its trend, and by how much."""
        values = self.ripple(time)
        heights = (values - np.linspace(values[0], values[-1], len(values)))[:-1]
        if len(heights) < 3:
            return 0.0, 0.0
        top = int(heights.argmax())
        before, height, after = heights.take([top - 1, top, top + 1], mode="wrap")
        # The crest lies between the samples, on the parabola through these three.
        shift = (after - before) / (2 * max(2 * height - before - after, 1e-300))
        return (top + shift) % len(heights), height + shift * (after - before) / 4

    def ripple(self, time: float) -> np.ndarray:
        """The fidelity at each time at which the code can be read out, from `time` on."""
        if (key := (time, self.measure)) not in self._ripples:
            self._ripples[key] = self._read(self.dynamics.readout_times(time))
        return self._ripples[key]

    def narrow_ripple(self, time: float) -> np.ndarray:
        """The `ripple` within 2% of the time, which the files of searches and sweeps go by."""
        times = self.dynamics.readout_times(time)
        end = min(times[-1], time + _NARROW * time)
        return self._read(np.linspace(time, end, len(times)).tolist())

    def _read(self, times: list[float]) -> np.ndarray:
        first, horizon = self._states(times[0]), max(times[-1], self.scheme.duration)
        states = itertools.chain([first], self.dynamics.through(first, times, horizon))
        path = map(self._observe, states, times)
        if self.measure is decoded_fidelity and len(times) > 1:
            return decoded_fidelities(path, _RIPPLE_GAP)
        return np.array([float(self.measure(each)) for each in path])
