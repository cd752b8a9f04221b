"""How long the fidelity lasts: one evolution, read at any time, and the lifetime found in it."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, SolverError
from qecnet.objectives import Evolution, MasterEquation, Objective, get_objective, hermitian_states
from qecnet.scheme import Scheme

_KEPT_BYTES = 2**28
_RIPPLE_SAMPLES = 24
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
        equation: MasterEquation | None = None,
    ) -> None:
        self.scheme, self.measure = scheme, get_objective(objective or scheme.measure)
        self._equation = equation or MasterEquation.of(scheme, tolerance=tolerance)
        self._code = torch.from_numpy(scheme.code)
        self._kept = {0.0: hermitian_states(self._code)}

    def _advance(self, states: Tensor, start: float, end: float) -> Tensor:
        return self._equation.advance(states, start, end, max(end, self.scheme.duration))

    def _states(self, time: float) -> Tensor:
        start = max(kept for kept in self._kept if kept <= time)
        self._kept[time] = states = self._advance(self._kept[start], start, time)
        if len(self._kept) > max(3, _KEPT_BYTES // states.nbytes):
            del self._kept[list(self._kept)[1]]
        return states

    def _observe(self, states: Tensor, time: float) -> Evolution:
        return self._equation.observe(self._code, states, self.scheme.dims, time)

    def at(self, time: float) -> Evolution:
        return self._observe(self._states(time), time)

    def fidelity(self, time: float) -> float:
        return float(self.measure(self.at(time)))

    def ripple(self, time: float, until_above: float = math.inf) -> np.ndarray:
        """The fidelity over one period of a device's shifts, from `time` on.

        Whatever part of the state has an ancilla excited turns against the rest at those shifts.
        """
        span = min(_ripple_period(self.scheme), 0.02 * time)
        states, now, values = self._states(time), time, [self.fidelity(time)]
        for later in np.linspace(time, time + span, _RIPPLE_SAMPLES)[1:].tolist() if span else ():
            if values[-1] > until_above:
                break
            states, now = self._advance(states, now, later), later
            values.append(float(self.measure(self._observe(states, now))))
        return np.array(values)

    def lifetime(self, longest: float | None = None) -> Lifetime:
        """When the fidelity has gone 1 − 1/e of its way from 1 to 1/d, not to come back."""
        words, duration = len(self._code), self.scheme.duration
        if words < 2:
            raise InputError("a single state holds no logical information to decay")
        level = 1 / words + (1 - 1 / words) / math.e
        low, high = 0.0, duration
        try:
            while (value := self.ripple(high, level)[-1]) > level:
                if high > (longest or _LONGEST * duration):
                    return Lifetime(high, False)
                used = -math.log(min(1 - 1e-15, (words * value - 1) / (words - 1)))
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


def lifetime_measure(scheme: Scheme) -> Objective:
    """The fidelity that `evaluate` follows for a lifetime. It forgives a known logical rotation."""
    return get_objective("decoded" if scheme.device else "unitary")


def lifetimes(protected: Trajectory, bare: Trajectory, warnings: list[str]) -> dict[str, Any]:
    """`lifetime_us` and `break_even_lifetime_us`. One not reached is None, with a warning."""
    found: dict[str, Any] = {}
    for key, path, name in (("", protected, "the"), ("break_even_", bare, "the unprotected")):
        found[f"{key}lifetime_us"] = None
        if len(path.scheme.code) > 1:
            time, reached = path.lifetime()
            if reached:
                found[f"{key}lifetime_us"] = time
            else:
                warnings.append(
                    f"{name} lifetime is over {time:.4g} µs, which is as far as it was followed"
                )
    return found


def lifetime_us(scheme: Scheme, objective: str | Objective | None = None) -> float:
    """See `Trajectory.lifetime`. It is infinite if the fidelity is not seen to fall so far."""
    time, reached = Trajectory(scheme, objective).lifetime()
    return time if reached else math.inf


def _ripple_period(scheme: Scheme) -> float:
    """That of the smallest shift of a storage mode by the lowest level of an ancilla."""
    if not (device := scheme.device):
        return 0.0
    ancilla = np.arange(device.size) - device.at_rest
    energies = device.nonlinear_energies
    shifts = abs(energies - energies[device.at_rest] - energies[ancilla])
    resolved = shifts[shifts > device.linewidth / 10]
    return 2 * math.pi / resolved.min() if len(resolved) else 0.0
