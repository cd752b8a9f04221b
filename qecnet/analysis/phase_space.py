"""The first mode of a code, as an oscillator: its state, photons and Wigner function."""

from collections.abc import Sequence

import numpy as np


def mode_state(words: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """The first mode's density matrix, for an even mixture of the rows of `words`."""
    split = words.reshape(len(words), dims[0], -1)
    return np.einsum("wma,wna->mn", split, split.conj()) / len(words)


def photon_distributions(words: np.ndarray, dims: Sequence[int]) -> np.ndarray:
    """The probability of each level of the first mode, for each word."""
    return (abs(words.reshape(len(words), dims[0], -1)) ** 2).sum(2)


def phase_space_axis(levels: int, points: int = 161) -> np.ndarray:
    """Values of x or p that span the states with up to this many levels."""
    reach = np.sqrt(2 * levels + 1)
    return np.linspace(-reach, reach, points)


def wigner(words: np.ndarray, dims: Sequence[int], axis: np.ndarray) -> np.ndarray:
    """W[p, x] of `mode_state`, with x = (a + a†)/√2 and p = i(a† − a)/√2."""
    import qutip

    return qutip.wigner(qutip.Qobj(mode_state(words, dims)), axis, axis)
