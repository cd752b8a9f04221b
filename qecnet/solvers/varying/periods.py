"""Many periods of a periodic master equation, from the propagator over one.

If 𝓛(t + τ) = 𝓛(t), then ρ(N·τ + s) is found by applying the propagator M over one period N times,
and then evolving for the remainder s. This is Floquet's theorem; see Shirley, Physical Review 138,
B979 (1965). The N periods are taken in one of three ways, whichever is estimated to be cheapest:

- by powers of M within a small Krylov space (see `orbits`);
- by powers of the whole matrix M;
- one period after another.

Hermitian matrices are handled as real vectors of length n² (see `matrices.real_vectors`).

`integration` calls this when the user gives a `period`, after `repetition` has checked it.
`sparse.periodic` is the counterpart for driven circuits, whose frequencies give the period.

A `Timeline` is the equation over one period, whose length is its `span`. Its `run` evolves states
through that period, and its `sources` are the tensors that a gradient must reach. The *orbit* of a
vector x is x, x·M, x·M², and so on.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers.matrices import hermitian_matrices, real_vectors
from qecnet.solvers.orbit_gradients import Orbit, differentiable_orbit
from qecnet.solvers.orbits import find_krylov_space, orbit_at
from qecnet.solvers.varying.timeline import Timeline

# The "direct" ways are those without a Krylov space. Costs are counted in runs through one period.
_MIN_KRYLOV_DIMENSION = 16  # if no larger space is affordable, none is tried
_MAX_KRYLOV_DIMENSION = 1000
_DIRECT_TO_KRYLOV_COST = 3  # an attempt that fails wastes at most a third of the direct cost

# The memory that is needed for each element of a Krylov basis, and of a whole propagator.
_KRYLOV_BYTES_PER_ELEMENT = 32
_PROPAGATOR_BYTES_PER_ELEMENT = 2**10

_TIMES_PER_PASS = 32  # so many remainders share one run through the period


def evolve_periodically(
    timeline: Timeline, states: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """Evolve states (b, n, n) to any times, with the timeline as one period."""
    _check_rounding(timeline, times[-1], tolerance)

    # Split each time into whole periods and a remainder in (0, period]. A time that is a multiple
    # of the period, to within rounding, gets a full period as its remainder.
    period = timeline.span
    period_counts = np.ceil(times / period * (1 - 1e-14)).astype(int) - 1
    remainders = np.clip(times - period_counts * period, 1e-15 * period, period)

    # For each time, `start_of_time` gives the position of its count among the distinct ones.
    distinct_counts, start_of_time = np.unique(period_counts, return_inverse=True)
    vectors = _whole_periods(timeline, real_vectors(states), distinct_counts.tolist(), tolerance)
    return _add_remainders(timeline, hermitian_matrices(vectors), start_of_time, remainders)


def _check_rounding(timeline: Timeline, end_time: float, tolerance: float) -> None:
    period_count = end_time / timeline.span
    error = timeline.rounding_error() * period_count
    if error > tolerance:
        raise SolverError(
            f"over {period_count:.3g} periods, rounding alone may give an error of {error:.0e}: "
            'loosen the tolerance. solver="auto" can cover 25 times as many periods as "adjoint"'
        )


def _whole_periods(
    timeline: Timeline, vectors: Tensor, counts: list[int], tolerance: float
) -> Tensor:
    """Vectors (b, n²) after each of the increasing `counts` of periods, shape (counts, b, n²)."""
    space = None
    with torch.no_grad():
        max_dimension = _max_krylov_dimension(timeline, vectors, counts[-1])
        if max_dimension > 0:
            one_period = partial(_one_period, timeline)
            space = find_krylov_space(one_period, vectors, counts[-1], tolerance, max_dimension)
    if space is None:
        return _directly(timeline, vectors, counts)
    # The first space could cost only a fraction of the direct way. Giving up on the gradient's
    # space would waste the first, so that one may cost as much as the direct way.
    orbit = Orbit(space, counts, tolerance, _DIRECT_TO_KRYLOV_COST * max_dimension)
    return differentiable_orbit(_PeriodMap(timeline), orbit, vectors)


def _one_period(timeline: Timeline, vectors: Tensor) -> Tensor:
    """vectors·M."""
    path = timeline.run(hermitian_matrices(vectors), np.array([timeline.span]))
    return real_vectors(path[0])


def _propagator_cost(timeline: Timeline, vectors: Tensor) -> float:
    """The cost of the whole matrix M, as a number of periods of these vectors."""
    row_count = len(timeline.reachable_elements(vectors))
    if row_count * vectors.shape[1] > limits.MAX_ARRAY_BYTES / _PROPAGATOR_BYTES_PER_ELEMENT:
        return math.inf
    return timeline.cost(row_count) / timeline.cost(len(vectors))


def _max_krylov_dimension(timeline: Timeline, vectors: Tensor, period_count: int) -> int:
    """The largest Krylov space that is worth trying, or zero if none is."""
    direct_cost = min(_propagator_cost(timeline, vectors), period_count)
    # For the cost of one period, the space grows by as many dimensions as there are vectors.
    affordable = len(vectors) * (direct_cost / _DIRECT_TO_KRYLOV_COST)
    storable = limits.MAX_ARRAY_BYTES / _KRYLOV_BYTES_PER_ELEMENT / vectors.shape[1]
    dimension = int(min(affordable, storable, _MAX_KRYLOV_DIMENSION))
    return dimension if dimension >= _MIN_KRYLOV_DIMENSION else 0


def _directly(timeline: Timeline, vectors: Tensor, counts: Sequence[int]) -> Tensor:
    """The result of `_whole_periods` without a Krylov space. Autograd gives its gradient."""
    if counts[-1] > _propagator_cost(timeline, vectors):
        # M is the cheaper way. Build it row by row, on the elements that the vectors can ever
        # occupy. The last product puts the result back among all n² elements.
        reachable = torch.as_tensor(timeline.reachable_elements(vectors), device=vectors.device)
        unit_vectors = torch.nn.functional.one_hot(reachable, vectors.shape[1]).to(vectors)
        propagator = _one_period(timeline, unit_vectors)[:, reachable]
        return orbit_at(vectors[:, reachable], propagator, counts) @ unit_vectors

    timeline.check_work(counts[-1])
    results = []
    for further_periods in np.diff(counts, prepend=0):
        for _ in range(further_periods):
            vectors = _one_period(timeline, vectors)
        results.append(vectors)
    return torch.stack(results)


class _PeriodMap(NamedTuple):
    """The map M of one period, as a `RepeatedMap`."""

    timeline: Timeline

    @property
    def sources(self) -> Sequence[Tensor]:
        return self.timeline.sources

    def with_sources(self, sources: Sequence[Tensor]) -> "_PeriodMap":
        return _PeriodMap(self.timeline.with_sources(list(sources)))

    def once(self, vectors: Tensor) -> Tensor:
        return _one_period(self.timeline, vectors)

    def directly(self, vectors: Tensor, counts: Sequence[int]) -> Tensor:
        return _directly(self.timeline, vectors, counts)


def _add_remainders(
    timeline: Timeline, starts: Tensor, start_of_time: np.ndarray, remainders: np.ndarray
) -> Tensor:
    """For each time, evolve its start through its remainder. The result has shape (times, b, n, n).

    `starts` (counts, b, n, n) are the states after the whole periods, and `start_of_time` says
    which of them belongs to each time.
    """
    results = []
    for first in range(0, len(remainders), _TIMES_PER_PASS):
        group = slice(first, first + _TIMES_PER_PASS)
        # Evolve all the starts of this group to all its remainders, and pick the wanted pairs.
        used_starts, start_index = np.unique(start_of_time[group], return_inverse=True)
        stops, stop_index = np.unique(remainders[group], return_inverse=True)
        path = timeline.run(starts[used_starts].flatten(0, 1), stops)
        path = path.unflatten(1, (len(used_starts), -1))
        results.append(path[stop_index, start_index])
    return torch.cat(results)
