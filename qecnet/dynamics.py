"""The bridge from code words to a solver, shared by the model and by finished schemes."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch import Tensor

from qecnet import arrays
from qecnet.arrays import ArrayLike
from qecnet.objectives import Evolution, Objective, get_objective
from qecnet.scheme import Scheme
from qecnet.solvers import DEFAULT_TOLERANCE, Lindbladian, get_solver


@cache
def _hermitian_basis(words: int, device: torch.device) -> Tensor:
    """The unitary that turns the d² operators |i⟩⟨j| into d² Hermitian ones."""
    identity = np.eye(words**2)
    swap = identity.reshape(words, words, -1).transpose(1, 0, 2).reshape(identity.shape)
    with torch.inference_mode(False):  # the cached tensor must serve later gradients too
        return torch.as_tensor((1 + 1j) / 2 * identity + (1 - 1j) / 2 * swap, device=device)


def hermitian_states(code: Tensor) -> Tensor:
    """d² Hermitian matrices that span the |ψᵢ⟩⟨ψⱼ|."""
    words, n = code.shape
    operators = code[:, None, :, None] * code.conj()[None, :, None, :]
    return (_hermitian_basis(words, code.device) @ operators.reshape(-1, n * n)).reshape(-1, n, n)


def outer_products(states: Tensor) -> Tensor:
    """The evolved |ψᵢ⟩⟨ψⱼ|, from the evolved `hermitian_states`."""
    *batch, count, n, _ = states.shape
    words = math.isqrt(count)
    flat = _hermitian_basis(words, states.device).mH @ states.flatten(-2)
    return flat.reshape(*batch, words, words, n, n)


def observe(code: Tensor, operators: Tensor, dims: tuple[int, ...]) -> Evolution:
    return Evolution(code, operators, code.conj() @ operators @ code.T, dims)


@dataclass
class Motion:
    """A master equation that goes through `slices` in each `period`, and how to solve it."""

    slices: Sequence[Lindbladian]
    period: float
    solver: str = "chebyshev"
    tolerance: float = DEFAULT_TOLERANCE

    @classmethod
    def of(
        cls, scheme: Scheme, solver: str = "chebyshev", tolerance: float = DEFAULT_TOLERANCE
    ) -> "Motion":
        pairs = scheme.slices()
        slices = [Lindbladian(torch.from_numpy(h), torch.from_numpy(jumps)) for h, jumps in pairs]
        return cls(slices, scheme.duration, solver, tolerance)

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        """Hermitian matrices from `start` to `end`, with that span's share of the tolerance."""
        span = self.period / len(self.slices) if len(self.slices) > 1 else 2 * end
        index = int(start / span) if end > start else 0
        while start < end:
            stop = min(end, (index + 1) * span)
            if stop - start > 1e-12 * (end - start):
                share = max(self.tolerance * (stop - start) / horizon, 1e-13)
                lindbladian = self.slices[index % len(self.slices)]
                states = get_solver(self.solver)(
                    lindbladian, states, np.array([stop - start]), share
                )[0]
            start, index = max(start, stop), index + 1
        return states

    def follow(
        self, code: Tensor, dims: tuple[int, ...], times: Sequence[float]
    ) -> Iterator[Evolution]:
        """What has become of a code at each of the sorted times, one at a time."""
        states = hermitian_states(code)
        for start, end in itertools.pairwise([0.0, *times]):
            states = self.advance(states, start, end, times[-1])
            yield observe(code, outer_products(states), dims)

    def evolution_for(self, objective: Objective, code: Tensor, dims: tuple[int, ...]) -> Evolution:
        """One period, with whatever earlier times the objective asks for."""
        fractions = [*getattr(objective, "earlier_times", ()), 1.0]
        *earlier, final = self.follow(code, dims, [self.period * share for share in fractions])
        final.earlier = tuple(earlier)
        return final


def evolve_scheme(scheme: Scheme, times: ArrayLike) -> Iterator[Evolution]:
    """What has become of a finished scheme's code at each of the sorted `times`."""
    code, instants = torch.from_numpy(scheme.code), arrays.to_times(times).tolist()
    return Motion.of(scheme).follow(code, scheme.dims, instants)


def scheme_fidelity(
    scheme: Scheme,
    objective: str | Objective = "modified",
    solver: str = "chebyshev",
    tolerance: float = DEFAULT_TOLERANCE,
) -> float:
    """The value of an objective for a finished scheme, at its duration."""
    measure, motion = get_objective(objective), Motion.of(scheme, solver, tolerance)
    return float(measure(motion.evolution_for(measure, torch.from_numpy(scheme.code), scheme.dims)))


def break_even(
    scheme: Scheme, objective: str | Objective = "modified", solver: str = "chebyshev"
) -> float:
    """The objective for the same device's unprotected storage."""
    return scheme_fidelity(scheme.unprotected(), getattr(objective, "baseline", objective), solver)
