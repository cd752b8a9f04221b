"""Choosing the logical basis in which a code is easiest to read."""

import numpy as np


def sparsest_basis(code: np.ndarray) -> np.ndarray:
    """The same subspace, with each word on as few basis states as can be, lowest word first."""
    words = code
    for _ in range(200):  # each pass raises Σ|amplitude|⁴
        left, _, right = np.linalg.svd((abs(words) ** 2 * words) @ code.conj().T)
        words = left @ right @ code
    largest = np.take_along_axis(words, abs(words).argmax(1)[:, None], axis=1)
    first_state = (abs(words) > abs(largest) / 3).argmax(1)
    return (words * abs(largest) / largest)[np.argsort(first_state, kind="stable")]
