"""A mode of a code, as an oscillator: its state, photons and Wigner function."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays
from qecnet.systems.operators import stored_quanta


def _as_rows(states: ArrayLike, dims: Sequence[int]) -> np.ndarray:
    """Kets as rows, whose even mixture is the state: from one ket, several, or a density matrix."""
    arrays.check_qobj_dims(arrays.qobj_dims(states, "words"), dims, "words")
    with torch.no_grad():
        rows, size = arrays.to_numpy(states, "words"), math.prod(dims)
    if rows.shape == (size, size) and not np.allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-5):
        weights, vectors = np.linalg.eigh(rows)
        if not arrays.is_hermitian(rows) or weights[0] < -1e-5 or abs(weights.sum() - 1) > 1e-3:
            raise InputError(
                "words is ambiguous: it is neither normalised kets nor a density matrix"
            )
        return (vectors * np.sqrt(size * np.maximum(weights, 0))).T
    if arrays.is_qobj(states) and not states.isket:
        raise InputError("words must be kets or a density matrix, not another kind of operator")
    if rows.size == size or math.prod(rows.shape[1:]) == size:
        return rows.reshape(-1, size)
    raise InputError(f"words must have shape (d, {size}), but has shape {rows.shape}")


def mode_first(words: np.ndarray, dims: Sequence[int], mode: int) -> tuple[np.ndarray, list[int]]:
    """The same kets and their dims, with one mode moved to the front."""
    mode = arrays.to_index(mode, "mode", len(dims))
    moved = np.moveaxis(words.reshape(len(words), *dims), 1 + mode, 1)
    return moved.reshape(len(words), -1), list(moved.shape[1:])


def mode_state(words: ArrayLike, dims: Sequence[int], mode: int = 0) -> np.ndarray:
    """One mode's density matrix, for an even mixture of kets or for a density matrix."""
    words, moved = mode_first(_as_rows(words, dims), dims, mode)
    split = words.reshape(len(words), moved[0], -1)
    return np.einsum("wma,wna->mn", split, split.conj()) / len(words)


def photon_distributions(
    words: ArrayLike, dims: Sequence[int], storage: Sequence[int] = (0,)
) -> np.ndarray:
    """The probability of each total number of quanta in the storage modes.

    Args:
        words: kets as rows, shape (d, n); or a density matrix, shape (n, n).
        dims: the number of levels of each mode, with product n.
        storage: the indices of the modes whose quanta are counted.

    Returns:
        An array indexed by word and number of quanta. A density matrix gives one row.

    Example:
        >>> from qecnet import analysis, codes
        >>> analysis.photon_distributions(codes.binomial(cutoff=5), [5]).round(6).tolist()
        [[0.5, 0.0, 0.0, 0.0, 0.5], [0.0, 0.0, 1.0, 0.0, 0.0]]
    """
    modes = [arrays.to_index(mode, "each of storage", len(dims)) for mode in storage]
    quanta = stored_quanta(dims, arrays.to_modes(modes, "storage", dims))
    rows = _as_rows(words, dims)
    if len(rows) == len(quanta) and not np.allclose(np.linalg.norm(rows, axis=1), 1, atol=1e-5):
        rows = np.linalg.norm(rows, axis=0)[None] / len(rows) ** 0.5  # a density matrix: one row
    return np.array([np.bincount(quanta, abs(word) ** 2) for word in rows])


def phase_space_axis(levels: int, points: int = 161) -> np.ndarray:
    """Values of x or p that span the states with up to this many levels."""
    reach = np.sqrt(2 * levels + 1)
    return np.linspace(-reach, reach, points)


def wigner(words: ArrayLike, dims: Sequence[int], axis: np.ndarray, mode: int = 0) -> np.ndarray:
    """The Wigner function of one mode, with x = (a + a†)/√2 and p = i(a† − a)/√2.

    Args:
        words: kets as rows, shape (d, n), which are mixed evenly; or a density matrix.
        dims: the number of levels of each mode, with product n.
        axis: the values of both x and p, shape (m,).
        mode: the index of the mode; -1 is the last. The others are traced out.

    Returns:
        W indexed by p and then x, shape (m, m).

    Example:
        >>> import numpy as np
        >>> from qecnet import analysis
        >>> values = analysis.wigner([[0, 1, 0]], [3], np.array([-1.0, 0.0, 1.0]))
        >>> round(float(np.pi * values[1, 1]), 6)  # one photon has W(0, 0) = -1/π
        -1.0
    """
    import qutip

    return qutip.wigner(qutip.Qobj(mode_state(words, dims, mode)), axis, axis)
