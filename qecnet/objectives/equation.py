"""The one description of a problem that goes to a solver, from a model or from a scheme."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qecnet.devices import AveragedModel, Device, FullModel
from qecnet.devices.averaged import FAINT_MIXING
from qecnet.devices.tones import phasors
from qecnet.objectives.evolution import Evolution, hermitian_states, observe, outer_products
from qecnet.objectives.interface import Objective, needs_of
from qecnet.scheme import Scheme
from qecnet.solvers import DEFAULT_TOLERANCE, Lindbladian, get_solver
from qecnet.solvers.sparse import SparseLindbladian

_DEVICE_TOLERANCE = 1e-6  # a device is followed over thousands of periods of its tones
_OUT_OF_REACH = 2e9  # as `FullModel.work` counts: a minute for each duration


def default_tolerance(device: Device | None) -> float:
    return _DEVICE_TOLERANCE if device else DEFAULT_TOLERANCE


def stand_in(scheme: Scheme) -> AveragedModel | None:
    """The averaged model, where crosstalk is faint and so fast that following it takes hours."""
    if not scheme.device or not scheme.tones:
        return None
    if FullModel(scheme.device, scheme.tones).work(scheme.duration) < _OUT_OF_REACH:
        return None
    averaged = AveragedModel(scheme.device, scheme.tones)
    within_bounds = all(t.rate <= 1.1 * scheme.device.drive(t.drive).max_rate for t in scheme.tones)
    faint = within_bounds and averaged.mixing < FAINT_MIXING
    return averaged if faint and averaged.is_closed(scheme.duration) else None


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
        """For a scheme on a device, that is the full model, unless it has a `stand_in`."""
        slices: list[Lindbladian | SparseLindbladian]
        view = None
        if averaged := stand_in(scheme):
            offsets = torch.from_numpy(averaged.offsets)
            amplitudes = torch.from_numpy(phasors(averaged.device, scheme.tones))
            slices = [averaged.lindbladian(amplitudes, offsets)]
            view = partial(averaged.view, offsets, ripple=True)
        elif scheme.device:
            slices = [FullModel(scheme.device, scheme.tones).lindbladian()]
        else:
            slices = [
                Lindbladian(torch.from_numpy(h), torch.from_numpy(j)) for h, j in scheme.slices()
            ]
        tolerance = tolerance or default_tolerance(scheme.device)
        return cls(slices, scheme.duration, solver, tolerance, scheme.storage, view)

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

    def evolution_for(
        self, objective: Objective, code: Tensor, dims: tuple[int, ...], until: float | None = None
    ) -> Evolution:
        """One period, or `until` then, with whatever earlier times the objective asks for."""
        fractions = [*needs_of(objective).earlier_times, 1.0]
        *earlier, final = self.follow(
            code, dims, [(until or self.period) * share for share in fractions]
        )
        final.earlier = tuple(earlier)
        return final
