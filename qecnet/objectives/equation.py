"""The one description of a problem that goes to a solver, from a model or from a scheme."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from qecnet.devices import Device, FullModel
from qecnet.objectives.evolution import Evolution, hermitian_states, observe, outer_products
from qecnet.objectives.interface import Objective, needs_of
from qecnet.scheme import Scheme
from qecnet.solvers import DEFAULT_TOLERANCE, Lindbladian, get_solver
from qecnet.solvers.sparse import SparseLindbladian

_DEVICE_TOLERANCE = 1e-6  # a device is followed over thousands of periods of its tones


def default_tolerance(device: Device | None) -> float:
    return _DEVICE_TOLERANCE if device else DEFAULT_TOLERANCE


@dataclass
class MasterEquation:
    """A master equation that goes through `slices` in each `period`, and how to solve it.

    Attributes:
        storage: the modes that hold the code.
        view: if the equation has a frame of its own, the factor on each element of ρ at a time.
    """

    slices: Sequence[Lindbladian | SparseLindbladian]
    period: float
    solver: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    storage: tuple[int, ...] = (0,)
    view: Callable[[float], Tensor] | None = None

    @classmethod
    def of(
        cls, scheme: Scheme, solver: str = "auto", tolerance: float | None = None
    ) -> "MasterEquation":
        """For a scheme on a device, that is the full model."""
        slices: list[Lindbladian | SparseLindbladian]
        if scheme.device:
            slices = [FullModel(scheme.device, scheme.tones).lindbladian()]
        else:
            slices = [
                Lindbladian(torch.from_numpy(h), torch.from_numpy(j)) for h, j in scheme.slices()
            ]
        tolerance = tolerance or default_tolerance(scheme.device)
        return cls(slices, scheme.duration, solver, tolerance, scheme.storage)

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        """Hermitian matrices from `start` to `end`, with that span's share of the tolerance."""
        span = self.period / len(self.slices) if len(self.slices) > 1 else 2 * end
        index = int(start / span) if end > start else 0
        while start < end:
            stop = min(end, (index + 1) * span)
            if stop - start > 1e-12 * (end - start):
                share = max(self.tolerance * (stop - start) / horizon, 1e-13)
                lindbladian = self.slices[index % len(self.slices)].later(start)
                states = get_solver(self.solver)(
                    lindbladian, states, np.array([stop - start]), share
                )[0]
            start, index = max(start, stop), index + 1
        return states

    def observe(
        self, code: Tensor, states: Tensor, dims: tuple[int, ...], time: float
    ) -> Evolution:
        """What the `hermitian_states` of a code, advanced to `time`, say of it."""
        seen = states * self.view(time) if self.view else states
        return observe(code, outer_products(seen), dims, self.storage)

    def follow(
        self, code: Tensor, dims: tuple[int, ...], times: Sequence[float]
    ) -> Iterator[Evolution]:
        """What has become of a code at each of the sorted times, one at a time."""
        states = hermitian_states(code)
        for start, end in itertools.pairwise([0.0, *times]):
            states = self.advance(states, start, end, times[-1])
            yield self.observe(code, states, dims, end)

    def evolution_for(self, objective: Objective, code: Tensor, dims: tuple[int, ...]) -> Evolution:
        """One period, with whatever earlier times the objective asks for."""
        fractions = [*needs_of(objective).earlier_times, 1.0]
        *earlier, final = self.follow(code, dims, [self.period * share for share in fractions])
        final.earlier = tuple(earlier)
        return final
