"""A constant problem in terms of its free parameters, which a solver may take whole."""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from qecnet.solvers.lindbladian import Support
from qecnet.systems import System


class Drives(NamedTuple):
    """A system's drift and controls, as the arrays that compiled code takes."""

    drift: np.ndarray
    bounds: np.ndarray
    is_real: np.ndarray
    elements: np.ndarray
    controls: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Drives":
        couplings = system.couplings
        rows, columns = couplings.row.astype(np.int64), couplings.col.astype(np.int64)
        return cls(system.drift, system.bounds, system.is_real, rows, columns, couplings.data)


class Controlled(NamedTuple):
    """Every |ψᵢ⟩⟨ψⱼ| of the orthonormalised `rows`, under bounded `drives`, for `duration`.

    Solved, it gives those ψ, the evolved operators, and their elements between the ψ.
    """

    rows: Tensor  # (d, n, 2): real and imaginary parts
    amplitudes: Tensor  # (controls, 2): u of bound · sin|u| · u/|u|
    jump_ops: Tensor
    drives: Drives
    duration: float
    support: Support
    closed: bool  # whether the loss is expected to look only at the elements between the ψ
