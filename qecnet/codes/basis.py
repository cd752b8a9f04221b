"""Choosing the logical basis in which a code is easiest to read."""

import numpy as np


def sparsest_basis(code: np.ndarray) -> np.ndarray:
    """Choose the logical basis in which each word occupies as few basis states as possible.

    Args:
        code: orthonormal words as rows, shape (d, n).

    Returns:
        Words of the same shape that span the same subspace, the lowest first.

    Example:
        >>> import numpy as np
        >>> from qecnet import codes
        >>> mixed = np.array([[0.6, 0, 0.8], [0.8, 0, -0.6]])
        >>> abs(codes.sparsest_basis(mixed)).round(6).tolist()
        [[1.0, 0.0, 0.0], [0.0, 0.0, 1.0]]
    """
    words = code
    for _ in range(200):  # each pass raises Σ|amplitude|⁴
        left, _, right = np.linalg.svd((abs(words) ** 2 * words) @ code.conj().T)
        words = left @ right @ code
    largest = np.take_along_axis(words, abs(words).argmax(1)[:, None], axis=1)
    first_state = (abs(words) > abs(largest) / 3).argmax(1)
    return (words * abs(largest) / largest)[np.argsort(first_state, kind="stable")]
