"""Dense operators of single modes, where importing QuTiP would be the larger cost."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse


def destroy(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1.0, levels)), 1)


def embed(op: np.ndarray, mode: int, dims: Sequence[int]) -> scipy.sparse.csr_array:
    """An operator of one mode, on the whole space."""
    rows, columns = np.nonzero(op)
    states = np.arange(math.prod(dims)).reshape(math.prod(dims[:mode]), dims[mode], -1)
    values = np.broadcast_to(1.0 * op[rows, columns, None], states[:, rows].shape)
    places = states[:, rows].ravel(), states[:, columns].ravel()
    return scipy.sparse.csr_array((values.ravel(), places), (states.size,) * 2)


def mode_levels(dims: Sequence[int]) -> np.ndarray:
    """[mode, state] is that mode's level in that basis state."""
    return np.array(np.unravel_index(np.arange(math.prod(dims)), dims))


def stored_quanta(dims: Sequence[int], storage: Sequence[int]) -> np.ndarray:
    """The number of quanta that the storage modes hold in each basis state."""
    return mode_levels(dims)[list(storage)].sum(0)


def basis_label(dims: Sequence[int], index: int) -> str:
    """Such as "3,e" for an oscillator with an ancilla, and "0,1,1" in general."""
    levels = [int(level) for level in np.unravel_index(index, dims)]
    if len(dims) == 2 and dims[1] <= 4 and dims[0] > dims[1]:
        return f"{levels[0]},{'gefh'[levels[1]]}"
    return ",".join(map(str, levels))


def is_multiple(jump: np.ndarray, op: np.ndarray) -> bool:
    """Whether `jump` is proportional to `op`, and neither is zero."""
    return bool(abs(np.vdot(op, jump)) > (1 - 1e-9) * np.linalg.norm(op) * np.linalg.norm(jump))


def is_oscillator(dims: Sequence[int], jump_ops: np.ndarray, mode: int = 0) -> bool:
    """Whether a mode loses photons as an oscillator does, so that it has a phase space."""
    a = embed(destroy(dims[mode]), mode, dims).toarray()
    return dims[mode] > 2 and any(is_multiple(jump, a) for jump in jump_ops)


def level_steps(dims: Sequence[int], mode: int, operators: np.ndarray) -> np.ndarray:
    """By how many levels each element of these operators raises a mode."""
    levels = mode_levels(dims)[mode]
    rows, columns = np.nonzero(operators.reshape(-1, len(levels), len(levels)).any(0))
    return levels[rows] - levels[columns]


def first_element(operator: np.ndarray) -> Any:
    """The first that is not zero, such as √κ of √κ·a. It is 0 if there is none."""
    return next(iter(operator[abs(operator) > 1e-9 * abs(operator).max()].tolist()), 0.0)
