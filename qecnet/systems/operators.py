"""Operators and basis states of a space of several modes, without the slow import of QuTiP.

`dims` is the number of levels of each mode, and n is their product. The basis is ordered as in
QuTiP's `tensor`: the level of the last mode changes fastest.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

_ANCILLA_LEVELS = "gefh"  # the usual letters for a transmon's lowest levels
_ROUNDING = 1e-9  # a relative difference or size below this counts as zero


def destroy(levels: int) -> np.ndarray:
    """The annihilation operator of one mode, as a real matrix."""
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def embed(op: np.ndarray, mode: int, dims: Sequence[int]) -> scipy.sparse.csr_array:
    """An operator of one mode on the whole space: 1 ⊗ op ⊗ 1, with shape (n, n)."""
    size = math.prod(dims)
    # The index of each basis state, by (the earlier modes, this mode's level, the later modes).
    states = np.arange(size).reshape(math.prod(dims[:mode]), dims[mode], -1)
    op_rows, op_columns = np.nonzero(op)
    rows = states[:, op_rows]
    columns = states[:, op_columns]
    elements = 1.0 * op[op_rows, op_columns]  # integers become floats
    values = np.broadcast_to(elements[:, None], rows.shape)
    return scipy.sparse.csr_array((values.ravel(), (rows.ravel(), columns.ravel())), (size, size))


def mode_levels(dims: Sequence[int]) -> np.ndarray:
    """The level of each mode in each basis state, shape (modes, n)."""
    return np.array(np.unravel_index(np.arange(math.prod(dims)), dims))


def stored_quanta(dims: Sequence[int], storage: Sequence[int]) -> np.ndarray:
    """The number of quanta that the `storage` modes hold in each basis state, shape (n,)."""
    return mode_levels(dims)[list(storage)].sum(0)


def basis_label(dims: Sequence[int], index: int) -> str:
    """A basis state's levels, such as "3,e" for an oscillator with an ancilla, or else "0,1,1"."""
    levels = [int(level) for level in np.unravel_index(index, dims)]
    has_one_ancilla = len(dims) == 2 and dims[1] <= len(_ANCILLA_LEVELS) and dims[0] > dims[1]
    if has_one_ancilla:
        photons, ancilla_level = levels
        return f"{photons},{_ANCILLA_LEVELS[ancilla_level]}"
    return ",".join(str(level) for level in levels)


def is_multiple(jump: np.ndarray, op: np.ndarray) -> bool:
    """Whether `jump` is proportional to `op`, and neither is zero.

    That is the case when the Cauchy–Schwarz inequality between them becomes an equality.
    """
    overlap = abs(np.vdot(op, jump))
    return bool(overlap > (1 - _ROUNDING) * np.linalg.norm(op) * np.linalg.norm(jump))


def is_oscillator(dims: Sequence[int], jump_ops: np.ndarray, mode: int = 0) -> bool:
    """Whether a mode loses photons as an oscillator does, so that it has a phase space."""
    a = embed(destroy(dims[mode]), mode, dims).toarray()
    return dims[mode] > 2 and any(is_multiple(jump, a) for jump in jump_ops)


def level_steps(dims: Sequence[int], mode: int, operators: np.ndarray) -> np.ndarray:
    """By how many levels each matrix element raises a mode.

    It lists the elements that are not zero in at least one of the `operators`, shape (..., n, n).
    """
    levels = mode_levels(dims)[mode]
    size = len(levels)
    is_used = operators.reshape(-1, size, size).any(axis=0)
    rows, columns = np.nonzero(is_used)
    return levels[rows] - levels[columns]


def first_element(operator: np.ndarray) -> complex:
    """The first element that is not zero, such as √κ of √κ·a. It is 0 if there is none."""
    moduli = abs(operator)
    elements = operator[moduli > _ROUNDING * moduli.max()]
    if len(elements) == 0:
        return 0.0
    return elements[0].item()


def nearest_orthonormal(words: np.ndarray) -> np.ndarray:
    """The orthonormal rows that are nearest to the `words` (d, n), by Löwdin's method."""
    # With the SVD U·Σ·V†, that is U·V†.
    left, _, right = np.linalg.svd(words, full_matrices=False)
    return left @ right
