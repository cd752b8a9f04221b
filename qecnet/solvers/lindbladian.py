"""The generator of the master equation, in the form that every solver takes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from torch import Tensor

from qecnet.solvers.sparse import SparseLindbladian
from qecnet.solvers.sparse.generator import add_up

DEFAULT_TOLERANCE = 1e-8


class Support(NamedTuple):
    """The matrix elements whose gradient the caller will read. A solver may skip the others.

    Attributes:
        hamiltonian: indices (row, column) of H, shape (h, 2). List the transpose of each too.
        jump_ops: indices (operator, row, column) of the jump operators, shape (j, 3).

    Example:
        >>> import numpy as np
        >>> from qecnet.solvers import Support
        >>> sigma_x = np.array([[0, 1], [1, 0]])
        >>> Support.from_masks(sigma_x != 0, np.zeros((1, 2, 2), bool)).hamiltonian.tolist()
        [[0, 1], [1, 0]]
    """

    hamiltonian: np.ndarray
    jump_ops: np.ndarray

    @classmethod
    def from_masks(cls, hamiltonian: np.ndarray, jump_ops: np.ndarray) -> "Support":
        """The elements that are true in masks of shape (n, n) and (k, n, n)."""
        return cls(np.argwhere(hamiltonian).copy(), np.argwhere(jump_ops).copy())


class Lindbladian(NamedTuple):
    """The constant generator 𝓛ρ = −i[H, ρ] + Σ LρL† − ½{L†L, ρ}, as a solver takes it.

    Nothing is checked here; `evolve` is the entry that validates its input.

    Attributes:
        hamiltonian: H, Hermitian, complex128, shape (n, n), in rad/µs.
        jump_ops: the operators L with √rate included, complex128, shape (k, n, n), in 1/√µs.
        support: the elements whose gradient is needed. By default, all.

    Example:
        A qubit that is detuned by 2 rad/µs and decays at a rate of 1/µs:

        >>> import torch
        >>> from qecnet.solvers import Lindbladian
        >>> lower = torch.tensor([[0, 1], [0, 0]], dtype=torch.complex128)
        >>> qubit = Lindbladian(2 * lower.mH @ lower, lower[None])
        >>> tuple(qubit.jump_ops.shape)
        (1, 2, 2)
    """

    hamiltonian: Tensor
    jump_ops: Tensor
    support: Support | None = None

    def later(self, time: float) -> "Lindbladian":
        """The same equation, with its clock started at `time`."""
        return self


AnyLindbladian = Lindbladian | SparseLindbladian


def as_dense(constant: AnyLindbladian) -> Lindbladian:
    """The same constant generator as matrices. Gradients reach its elements."""
    if isinstance(constant, Lindbladian):
        return constant
    n, (rows, columns) = constant.pattern.size, constant.pattern.hamiltonian
    drives = add_up(constant.amplitudes, rows * n + columns, n * n).view(n, n)
    places = constant.pattern.jumps[[2, 0, 1]]
    count = places[0].max(initial=-1) + 1
    jumps = add_up(constant.jumps, (places[0] * n + places[1]) * n + places[2], count * n * n)
    used = np.eye(n, dtype=bool)
    used[rows, columns] = True
    support = Support(
        np.argwhere(used).copy(), places.T[: None if jumps.requires_grad else 0].copy()
    )
    return Lindbladian(drives + constant.energies.diag(), jumps.view(count, n, n), support)


# A solver takes 𝓛, Hermitian matrices (b, n, n) with norms near 1, strictly increasing positive
# times (m,) and a tolerance. It returns the matrices at those times, (m, b, n, n), to within that
# tolerance, unless 𝓛 is a `SparseLindbladian` that is marked `rough`.
Solver = Callable[[AnyLindbladian, Tensor, np.ndarray, float], Tensor]
