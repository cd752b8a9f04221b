"""Many cycles at the cost of a few, by the Krylov spaces of `qecnet.solvers.orbits`.

The states of all cycles stay close to a space of few dimensions, because most modes of a cycle die
out within some tens of repeats. Each cycle that is simulated adds b dimensions to that space, for b
states. One space serves every time that is asked for. `Repetition` is the caller.

The space is real: a Hermitian ρ is written as the vector Re ρ + Im ρ (see `real_vectors`).
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from qecnet.cycles.joint_map import JointCycleMap
from qecnet.cycles.maps import CycleMap
from qecnet.solvers.halves import map_in_halves
from qecnet.solvers.matrices import hermitian_matrices, real_vectors
from qecnet.solvers.orbit_gradients import Orbit, differentiable_orbit
from qecnet.solvers.orbits import Arnoldi

_MIN_CYCLES = 8  # fewer are quicker one by one

# Limits on the space.
_MAX_SIMULATED_CYCLES = 64
_MAX_DIMENSION = 512
_MAX_BYTES = 2**29


class RealCycleMap(NamedTuple):
    """One cycle as a `RepeatedMap`, which acts on real vectors.

    Attributes:
        cycle_map: the same cycle, for flat states.
        shape: that of one state, which ends with (n, n).
        sources: the tensors among the cycle's values.
        rebuild: gives the map for other such tensors.
        one_by_one: takes states through some number of cycles, without a Krylov space.
    """

    cycle_map: CycleMap | JointCycleMap
    shape: torch.Size
    sources: Sequence[Tensor]
    rebuild: Callable[[Sequence[Tensor]], "RealCycleMap"]
    one_by_one: Callable[[Tensor, int], Tensor]

    def with_sources(self, sources: Sequence[Tensor]) -> "RealCycleMap":
        return self.rebuild(sources)

    def once(self, vectors: Tensor) -> Tensor:
        return _apply_to_real_vectors(self.cycle_map, self.shape, vectors)

    def directly(self, vectors: Tensor, counts: Sequence[int]) -> Tensor:
        states = _states_of(vectors, self.shape)
        path = [self.one_by_one(states, count) for count in counts]
        return real_vectors(torch.stack(path)).flatten(2)


class KrylovCycles:
    """Advances states in a Krylov space, and keeps that space for the next call."""

    def __init__(self) -> None:
        self._arnoldi: Arnoldi | None = None

    def advance(
        self, cycle: RealCycleMap, states: Tensor, count: int, tolerance: float, with_gradient: bool
    ) -> Tensor | None:
        """The `states` after `count` cycles; or None if no affordable space holds them."""
        vectors = real_vectors(states).flatten(1)
        starts = vectors.detach()
        storable_dimension = min(_MAX_BYTES // starts[0].nbytes, _MAX_DIMENSION)
        max_dimension = min(_MAX_SIMULATED_CYCLES * len(states), storable_dimension)

        # A later call usually goes on from states that an earlier one has returned.
        arnoldi = self._arnoldi
        if with_gradient or arnoldi is None or not arnoldi.contains(starts):
            cycles_that_fit = max_dimension / len(states)
            if min(count, cycles_that_fit) < _MIN_CYCLES or not starts.isfinite().all():
                return None
            # `cycle.once` refers back to the owner of this space, and would make a reference cycle.
            once = partial(_apply_to_real_vectors, cycle.cycle_map, cycle.shape)
            arnoldi = Arnoldi(partial(map_in_halves, once), starts, max_dimension)
        if not with_gradient:  # a backward pass needs its space to stay as it is
            self._arnoldi = arnoldi

        with torch.no_grad():
            space = arnoldi.space_for(starts, count, tolerance)
        if space is None:
            return None
        orbit = Orbit(space, [count], tolerance, max_dimension)
        (final_vectors,) = differentiable_orbit(cycle, orbit, vectors)
        return _states_of(final_vectors, cycle.shape)


def _states_of(vectors: Tensor, shape: torch.Size) -> Tensor:
    return hermitian_matrices(vectors.view(len(vectors), *shape[:-2], -1))


def _apply_to_real_vectors(
    cycle_map: CycleMap | JointCycleMap, shape: torch.Size, vectors: Tensor
) -> Tensor:
    """One cycle of the real vectors of Hermitian states, each of which has that `shape`.

    The map is linear, so two Hermitian matrices A and B can be evolved as one, A + iB. Write their
    real vectors r and s as n × n matrices, and join them in z = r + is. Then

        A + iB = (1 + i)/2 · w,    where w = z − i·zᵀ.

    So the map is applied to w, and z = (w + i·wᵀ)/2 leads back.
    """
    count = len(vectors)
    if count % 2:  # the last vector is paired with zeros
        vectors = torch.cat([vectors, torch.zeros_like(vectors[:1])])
    size = shape[-1]
    layout = cycle_map.layout
    joined = torch.complex(vectors[0::2], vectors[1::2]).view(-1, size, size)  # z
    paired = layout.flat(joined.add(joined.mT, alpha=-1j))  # w

    evolved = layout.matrices(cycle_map(paired))
    twice_joined = evolved.add(evolved.mT, alpha=1j).reshape(len(vectors) // 2, -1)  # 2z
    separated = torch.view_as_real(twice_joined).mT / 2  # r and s of each pair
    return separated.reshape(len(vectors), -1)[:count]
