"""Many periods of a periodic master equation, from the propagator of one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers.matrices import hermitian_matrices, real_vectors
from qecnet.solvers.varying.orbits import Orbits, find_orbits, powers, pulled_back
from qecnet.solvers.varying.timeline import Timeline

_FEWEST_VECTORS = 16  # a smaller space is not worth a try


def repeat(timeline: Timeline, states: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
    """The states at any times, with the timeline as one period."""
    period = timeline.span
    if (floor := timeline.least_error() * times[-1] / period) > tolerance:
        raise SolverError(
            f"over {times[-1] / period:.3g} periods, rounding alone may give an error of "
            f'{floor:.0e}: loosen the tolerance. solver="auto" goes 25 times as far as "adjoint"'
        )
    counts = np.ceil(times / period * (1 - 1e-14)).astype(int) - 1
    rests = np.clip(times - counts * period, 1e-15 * period, period)
    distinct, place = np.unique(counts, return_inverse=True)
    vectors, repeats = real_vectors(states), distinct.tolist()
    with torch.no_grad():
        most = _most_vectors(timeline, vectors, repeats[-1])
        orbits = most and find_orbits(
            lambda x: _one_period(timeline, x), vectors, repeats[-1], tolerance, most
        )
    if orbits:
        ends = _InOrbits.apply(timeline, orbits, repeats, tolerance, vectors, *timeline.sources)
    else:
        ends = _directly(timeline, vectors, repeats)
    return _finish(timeline, hermitian_matrices(ends), place, rests)


def _one_period(timeline: Timeline, vectors: Tensor) -> Tensor:
    return real_vectors(timeline.run(hermitian_matrices(vectors), np.array([timeline.span]))[0])


def _whole_cost(timeline: Timeline, vectors: Tensor) -> float:
    """The cost of one period's full propagator, relative to one period of these vectors."""
    size = len(timeline.reached(vectors))
    if size * vectors.shape[1] > limits.MAX_ARRAY_BYTES / 2**10:
        return math.inf
    return timeline.cost(size) / timeline.cost(len(vectors))


def _most_vectors(timeline: Timeline, vectors: Tensor, repeats: int) -> int:
    """The largest Krylov space to try: one that costs a third as much as `_directly`."""
    periods = min(_whole_cost(timeline, vectors), repeats) / 3
    most = int(min(len(vectors) * periods, 1000, limits.MAX_ARRAY_BYTES / 32 / vectors.shape[1]))
    return most if most >= _FEWEST_VECTORS else 0


def _directly(timeline: Timeline, vectors: Tensor, repeats: Sequence[int]) -> Tensor:
    """By powers of the period's whole propagator, or one period after another."""
    if repeats[-1] > _whole_cost(timeline, vectors):
        reached = torch.as_tensor(timeline.reached(vectors), device=vectors.device)
        basis = torch.nn.functional.one_hot(reached, vectors.shape[1]).to(vectors)
        return (
            powers(vectors[:, reached], _one_period(timeline, basis)[:, reached], repeats) @ basis
        )
    timeline.check_work(repeats[-1])
    ends = []
    for count in np.diff(repeats, prepend=0):
        for _ in range(count):
            vectors = _one_period(timeline, vectors)
        ends.append(vectors)
    return torch.stack(ends)


class _InOrbits(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        timeline: Timeline,
        orbits: Orbits,
        repeats: list[int],
        tolerance: float,
        vectors: Tensor,
        *sources: Tensor,
    ) -> Tensor:
        ctx.given = timeline, orbits, repeats, tolerance
        ctx.save_for_backward(vectors, *sources)
        return powers(vectors @ orbits.basis.T, orbits.matrix, repeats) @ orbits.basis

    @staticmethod
    def backward(ctx: Any, by_ends: Tensor) -> tuple[Tensor | None, ...]:
        timeline, orbits, repeats, tolerance = ctx.given
        leaves = [x.detach().requires_grad_(x.requires_grad) for x in ctx.saved_tensors]
        vectors, timeline = leaves[0], timeline.with_sources(leaves[1:])
        still = timeline.with_sources([x.detach() for x in leaves[1:]])

        def transposed(cotangents: Tensor) -> Tensor:
            with torch.enable_grad():
                if len(cotangents) not in pilots:
                    zeros = torch.zeros_like(cotangents, requires_grad=True)
                    pilots[len(zeros)] = _one_period(still, zeros), zeros
                return torch.autograd.grad(*pilots[len(cotangents)], cotangents, True)[0]

        pilots: dict[int, tuple[Tensor, Tensor]] = {}
        most = _most_vectors(timeline, vectors, repeats[-1]) * 3
        returning = find_orbits(transposed, by_ends.flatten(0, 1), repeats[-1], tolerance, most)
        with torch.enable_grad():
            if returning:
                by_start, points, by_images = pulled_back(
                    orbits, returning, vectors.detach(), by_ends, repeats
                )
                total = (vectors * by_start).sum()
                if len(points) and any(x.requires_grad for x in leaves[1:]):
                    total = total + (_one_period(timeline, points) * by_images).sum()
            else:
                total = (_directly(timeline, vectors, repeats) * by_ends).sum()
        if total.requires_grad:
            total.backward()
        return None, None, None, None, *(leaf.grad for leaf in leaves)


def _finish(timeline: Timeline, starts: Tensor, place: np.ndarray, rests: np.ndarray) -> Tensor:
    """Each time's last, partial period. Several times share one pass through the panels."""
    found = []
    for first in range(0, len(place), 32):
        own, which = np.unique(place[first : first + 32], return_inverse=True)
        stops, where = np.unique(rests[first : first + 32], return_inverse=True)
        path = timeline.run(starts[own].flatten(0, 1), stops)
        found.append(path.unflatten(1, (len(own), -1))[where, which])
    return torch.cat(found)
