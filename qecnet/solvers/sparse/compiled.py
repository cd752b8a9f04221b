"""The compiled solver for a `SparseLindbladian`: it picks the quickest method for each block."""

import numpy as np
from torch import Tensor

from qecnet.solvers.sparse import exponential, implicit, periodic, stepping
from qecnet.solvers.sparse.generator import Block, SparseLindbladian
from qecnet.solvers.sparse.sectors import evolve_in_sectors

_DENSE_ADVANTAGE = 4  # how much faster a multiplication is in a matrix product than in a step
_LARGEST_DENSE = 1200


def propagate(
    lindbladian: SparseLindbladian, states: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """See `Solver`."""
    method = _ignoring_tolerance if lindbladian.rough else to_tolerance
    return evolve_in_sectors(method, lindbladian, states, times, tolerance)


def _ignoring_tolerance(block: Block, vectors: Tensor, times: np.ndarray, _: float) -> Tensor:
    return implicit.rough_estimate(block, vectors, times)


def to_tolerance(block: Block, vectors: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
    if block.frequencies is None and np.diff(block.edges).max() <= _LARGEST_DENSE:
        steps = stepping.operations(block, times, tolerance)
        if exponential.operations(block, times) < _DENSE_ADVANTAGE * steps:
            return exponential.propagate(block, vectors, times, tolerance)
    return periodic.propagate(block, vectors, times, tolerance)
