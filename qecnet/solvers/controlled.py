"""A constant problem in terms of free vectors and bounded amplitudes, to be solved in one call."""

from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from qecnet.solvers.lindbladian import Support


class Drives(NamedTuple):
    """H = drift + Σⱼ (aⱼ Cⱼ + h.c.), with |aⱼ| ≤ bounds[j], as arrays for compiled code."""

    drift: np.ndarray  # (n, n)
    bounds: np.ndarray
    is_real: np.ndarray  # for each amplitude aⱼ
    elements: np.ndarray  # for each non-zero entry of the Cⱼ: its index in the flattened matrix,
    controls: np.ndarray  # its j,
    values: np.ndarray  # and its value

    @classmethod
    def of(cls, system: Any) -> "Drives":
        """From any object with `drift`, `bounds`, `is_real` and sparse `couplings` (n², j)."""
        couplings = system.couplings
        rows, columns = couplings.row.astype(np.int64), couplings.col.astype(np.int64)
        return cls(system.drift, system.bounds, system.is_real, rows, columns, couplings.data)


class Controlled(NamedTuple):
    """The evolution of every |ψᵢ⟩⟨ψⱼ| for `duration`, where the ψ are the orthonormalised `rows`.

    Its solution is the vectors ψ (d, n), the evolved operators ρᵢⱼ (d, d, n, n), and their matrix
    elements ⟨ψₖ|ρᵢⱼ|ψₗ⟩ (d, d, d, d).
    """

    rows: Tensor  # (d, n, 2): real and imaginary parts
    amplitudes: Tensor  # (controls, 2): the free u of each amplitude bound · sin|u| · u/|u|
    jump_ops: Tensor
    drives: Drives
    duration: float
    support: Support
    closed: bool  # whether the loss is expected to depend only on the matrix elements
