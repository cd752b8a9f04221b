"""A mode of a code, as an oscillator: its state, photons and Wigner function."""

from collections.abc import Sequence

import numpy as np

from qecnet.systems.operators import stored_quanta


def mode_first(words: np.ndarray, dims: Sequence[int], mode: int) -> tuple[np.ndarray, list[int]]:
    """The same kets and their dims, with one mode moved to the front."""
    moved = np.moveaxis(words.reshape(len(words), *dims), 1 + mode, 1)
    return moved.reshape(len(words), -1), list(moved.shape[1:])


def mode_state(words: np.ndarray, dims: Sequence[int], mode: int = 0) -> np.ndarray:
    """One mode's density matrix, for an even mixture of the rows of `words`."""
    split = mode_first(words, dims, mode)[0].reshape(len(words), dims[mode], -1)
    return np.einsum("wma,wna->mn", split, split.conj()) / len(words)


def photon_distributions(
    words: np.ndarray, dims: Sequence[int], storage: Sequence[int] = (0,)
) -> np.ndarray:
    """The probability of each number of quanta in the `storage` modes, for each word."""
    quanta = stored_quanta(dims, storage)
    return np.array([np.bincount(quanta, abs(word.ravel()) ** 2) for word in words])


def phase_space_axis(levels: int, points: int = 161) -> np.ndarray:
    """Values of x or p that span the states with up to this many levels."""
    reach = np.sqrt(2 * levels + 1)
    return np.linspace(-reach, reach, points)


def wigner(words: np.ndarray, dims: Sequence[int], axis: np.ndarray, mode: int = 0) -> np.ndarray:
    """W[p, x] of `mode_state`, with x = (a + a†)/√2 and p = i(a† − a)/√2."""
    import qutip

    return qutip.wigner(qutip.Qobj(mode_state(words, dims, mode)), axis, axis)
