"""The generator 𝓛 of the master equation dρ/dt = 𝓛ρ, in the forms that every solver takes.

A `Lindbladian` is constant, and holds dense matrices. A `SparseLindbladian` (see `sparse`) holds
lists of matrix elements, which may oscillate. `Solver` is the type of a function that solves both.
"""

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
        """The equation with its clock started at `time`. Being constant, it is unchanged."""
        return self


AnyLindbladian = Lindbladian | SparseLindbladian

# A solver takes 𝓛, Hermitian matrices (b, n, n) with norms near 1, strictly increasing positive
# times (m,) and a tolerance. It returns the matrices at those times, (m, b, n, n), to within that
# tolerance. The exception is a `SparseLindbladian` with `rough` set, which asks for a quick
# estimate with no error control.
Solver = Callable[[AnyLindbladian, Tensor, np.ndarray, float], Tensor]


def as_dense(constant: AnyLindbladian) -> Lindbladian:
    """The same `constant` generator as dense matrices. Gradients reach its elements."""
    if isinstance(constant, Lindbladian):
        return constant
    # The `pattern` has the positions of the elements, and the other fields have their values.
    n = constant.pattern.size

    # `add_up` sums values into a flat tensor, at the given indices.
    rows, columns = constant.pattern.hamiltonian
    couplings = add_up(constant.amplitudes, rows * n + columns, n * n).view(n, n)
    hamiltonian = couplings + constant.energies.diag()

    jump_rows, jump_columns, jump_indices = constant.pattern.jumps
    jump_count = jump_indices.max(initial=-1) + 1
    flat_indices = (jump_indices * n + jump_rows) * n + jump_columns
    jump_ops = add_up(constant.jumps, flat_indices, jump_count * n * n).view(jump_count, n, n)

    in_hamiltonian = np.eye(n, dtype=bool)
    in_hamiltonian[rows, columns] = True
    jump_entries = np.stack([jump_indices, jump_rows, jump_columns], axis=1)
    if not jump_ops.requires_grad:
        jump_entries = jump_entries[:0]  # none of them needs a gradient
    support = Support(np.argwhere(in_hamiltonian).copy(), jump_entries.copy())
    return Lindbladian(hamiltonian, jump_ops, support)
