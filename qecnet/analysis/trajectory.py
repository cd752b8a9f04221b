"""One evolution of a scheme, which can be read at any time."""

import copy
import math

import numpy as np
import torch
from torch import Tensor

from qecnet.objectives import Evolution, Objective, get_objective, hermitian_states
from qecnet.scheme import Scheme

_KEPT_BYTES = 2**28


class Trajectory:
    """A scheme's evolution. States are kept, so that later questions go on from earlier ones."""

    def __init__(
        self,
        scheme: Scheme,
        objective: str | Objective | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.scheme, self.measure = scheme, get_objective(objective or scheme.measure)
        self.dynamics = scheme.dynamics(tolerance=tolerance)
        self._code = torch.from_numpy(scheme.code)
        self._kept = {0.0: hermitian_states(self._code)}

    def for_lifetime(self) -> "Trajectory":
        """The same evolution, measured by the fidelity whose decay gives the lifetime."""
        seen = copy.copy(self)
        seen.measure = get_objective(self.scheme.protection.lifetime_measure)
        return seen

    def _advance(self, states: Tensor, start: float, end: float) -> Tensor:
        return self.dynamics.advance(states, start, end, max(end, self.scheme.duration))

    def _states(self, time: float) -> Tensor:
        start = max(kept for kept in self._kept if kept <= time)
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
        return float(self.measure(self.at(time)))

    def crest(self, time: float) -> tuple[float, float]:
        """The best time to decode from `time` on, within one ripple; and the fidelity then."""
        values = self.ripple(time)
        return self.dynamics.readout_times(time)[values.argmax()], float(values.max())

    def ripple(self, time: float, until_above: float = math.inf) -> np.ndarray:
        """The fidelity at each time at which the code can be read out, from `time` on."""
        states, now, values = self._states(time), time, [self.fidelity(time)]
        for later in self.dynamics.readout_times(time)[1:]:
            if values[-1] > until_above:
                break
            states, now = self._advance(states, now, later), later
            values.append(float(self.measure(self._observe(states, now))))
        return np.array(values)
