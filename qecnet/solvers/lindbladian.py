"""The generator of the master equation, in the form that every solver takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

DEFAULT_TOLERANCE = 1e-8


class Support(NamedTuple):
    """The only elements whose gradient the caller will read. A solver may skip the others."""

    hamiltonian: np.ndarray  # boolean and symmetric, (n, n)
    jump_ops: np.ndarray  # boolean, (k, n, n)


class Lindbladian(NamedTuple):
    """𝓛ρ = −i[H, ρ] + Σ LρL† − ½{L†L, ρ}, for Hermitian H."""

    hamiltonian: Tensor  # (n, n)
    jump_ops: Tensor  # (k, n, n), √rate included
    support: Support | None = None


# A solver takes 𝓛, Hermitian matrices (b, n, n) with norms near 1, strictly increasing positive
# times (m,) and a tolerance. It returns the matrices at those times, (m, b, n, n).
Solver = Callable[[Lindbladian, Tensor, np.ndarray, float], Tensor]


def spectral_range(matrix: np.ndarray) -> tuple[float, float]:
    """The lowest and highest eigenvalue of a Hermitian matrix."""
    diagonal = matrix.diagonal().real
    if np.count_nonzero(matrix) == np.count_nonzero(diagonal):
        return float(diagonal.min()), float(diagonal.max())
    if not np.isfinite(matrix).all():
        return np.nan, np.nan
    eigenvalues = np.linalg.eigvalsh(matrix)
    return float(eigenvalues[0]), float(eigenvalues[-1])


def as_numpy(tensor: Tensor) -> np.ndarray:
    return tensor.numpy(force=True)
