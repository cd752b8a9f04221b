"""The generator of the master equation, in the form that every solver takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from qecnet.solvers.sparse import SparseLindbladian

DEFAULT_TOLERANCE = 1e-8


class Support(NamedTuple):
    """The only elements whose gradient the caller will read. A solver may skip the others."""

    hamiltonian: np.ndarray  # indices (row, column); with each comes its transpose
    jump_ops: np.ndarray  # indices (operator, row, column)

    @classmethod
    def from_masks(cls, hamiltonian: np.ndarray, jump_ops: np.ndarray) -> "Support":
        return cls(np.argwhere(hamiltonian).copy(), np.argwhere(jump_ops).copy())


class Lindbladian(NamedTuple):
    """𝓛ρ = −i[H, ρ] + Σ LρL† − ½{L†L, ρ}, for Hermitian H."""

    hamiltonian: Tensor  # (n, n)
    jump_ops: Tensor  # (k, n, n), √rate included
    support: Support | None = None

    def later(self, time: float) -> "Lindbladian":
        """The same equation, with its clock started at `time`."""
        return self


# A solver takes 𝓛, Hermitian matrices (b, n, n) with norms near 1, strictly increasing positive
# times (m,) and a tolerance. It returns the matrices at those times, (m, b, n, n).
Solver = Callable[[Lindbladian | SparseLindbladian, Tensor, np.ndarray, float], Tensor]
