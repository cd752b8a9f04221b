"""How long the fidelity lasts: one evolution, read at any time, and the lifetime found in it."""

import copy
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, SolverError
from qecnet.objectives import Evolution, Objective, get_objective, hermitian_states
from qecnet.objectives.lifetime import contraction
from qecnet.scheme import Scheme

_KEPT_BYTES = 2**28
_LONGEST = 1e7  # durations
_PRECISION = 3e-4  # of a lifetime


class Lifetime(NamedTuple):
    time: float  # in µs
    reached: bool  # if not, the fidelity is still high at `time`, which is then a lower bound


class Trajectory:
    """A scheme's evolution. States are kept, so that later questions go on from earlier ones."""

    def __init__(
        self,
        scheme: Scheme,
        objective: str | Objective | None = None,
        tolerance: float | None = None,
    ) -> None:
        self.scheme, self.measure = scheme, get_objective(objective or scheme.measure)
        self._dynamics = scheme.dynamics(tolerance=tolerance)
        self._code = torch.from_numpy(scheme.code)
        self._kept = {0.0: hermitian_states(self._code)}

    def for_lifetime(self) -> "Trajectory":
        """The same evolution, measured by the fidelity whose decay gives the lifetime."""
        seen = copy.copy(self)
        seen.measure = get_objective(self.scheme.protection.lifetime_measure)
        return seen

    def _advance(self, states: Tensor, start: float, end: float) -> Tensor:
        return self._dynamics.advance(states, start, end, max(end, self.scheme.duration))

    def _states(self, time: float) -> Tensor:
        start = max(kept for kept in self._kept if kept <= time)
        self._kept[time] = states = self._advance(self._kept[start], start, time)
        if len(self._kept) > max(3, _KEPT_BYTES // states.nbytes):
            del self._kept[list(self._kept)[1]]
        return states

    def _observe(self, states: Tensor, time: float) -> Evolution:
        return self._dynamics.observe(self._code, states, self.scheme.dims, time)

    def at(self, time: float) -> Evolution:
        return self._observe(self._states(time), time)

    def fidelity(self, time: float) -> float:
        return float(self.measure(self.at(time)))

    def ripple(self, time: float, until_above: float = math.inf) -> np.ndarray:
        """The fidelity at each time at which the code can be read out, from `time` on."""
        states, now, values = self._states(time), time, [self.fidelity(time)]
        for later in self._dynamics.readout_times(time)[1:]:
            if values[-1] > until_above:
                break
            states, now = self._advance(states, now, later), later
            values.append(float(self.measure(self._observe(states, now))))
        return np.array(values)

    def lifetime(self, longest: float | None = None) -> Lifetime:
        """When the fidelity has fallen 1 − 1/e of the way from 1 to 1/d, and stays below that."""
        words, duration = len(self._code), self.scheme.duration
        if words < 2:
            raise InputError("a single state holds no logical information to decay")
        level = 1 / words + (1 - 1 / words) / math.e
        low, high = 0.0, duration
        try:
            while (value := self.ripple(high, level)[-1]) > level:
                if high > (longest or _LONGEST * duration):
                    return Lifetime(high, False)
                used = -math.log(min(1 - 1e-15, contraction(value, words)))
                low, high = high, high * min(2.0, 1.03 / used)
        except (InputError, SolverError):  # too much work
            return Lifetime(low, False)
        swing = np.ptp(self.ripple(high))
        while high - low > _PRECISION * high and high > 1e-9 * duration:
            middle = (low + high) / 2
            near = self.fidelity(middle) + 1.5 * swing > level
            above = near and self.ripple(middle, level)[-1] > level
            low, high = (middle, high) if above else (low, middle)
        return Lifetime((low + high) / 2, True)


def lifetime_us(scheme: Scheme, objective: str | Objective | None = None) -> float:
    """The time at which the fidelity falls below 1/d + (1 − 1/d)/e and stays there.

    Args:
        scheme: one with d ≥ 2 words.
        objective: the name of a fidelity, or an objective; by default the scheme's `measure`.

    Returns:
        The lifetime in µs. It is infinite if the fidelity is not seen to fall so far.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> paulis = [0.5 * op for op in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), paulis)
        >>> round(analysis.lifetime_us(qubit), 2)  # each axis decays as exp(-t)
        1.0
    """
    time, reached = Trajectory(scheme, objective).lifetime()
    return time if reached else math.inf
