"""High powers of a propagator, applied to vectors by binary exponentiation.

If M is the propagator over one period, then Mⁿ is the product of those of M, M², M⁴, … that the
binary digits of n select. This takes about log₂ n matrix products. See Knuth, The Art of Computer
Programming, volume 2, section 4.6.3.

Vectors are rows here, so a propagator multiplies them from the right. The solvers that skip periods
use this module: `sparse.periodic` with NumPy arrays, and `varying.periods` and `orbits`
with tensors.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeVar

import numpy as np
from torch import Tensor

from qecnet.solvers.matrices import squarings

Array = TypeVar("Array", np.ndarray, Tensor)


def binary_powers(matrix: Array, max_exponent: int) -> Iterator[Array]:
    """M, M², M⁴, …, as far as they are needed for exponents up to `max_exponent`."""
    return squarings(matrix, max_exponent.bit_length() - 1)


def apply_powers(vectors: Array, powers: Iterable[Array], exponents: Sequence[int]) -> list[Array]:
    """vectors @ Mⁿ for each of the `exponents` n, given the `binary_powers` of M."""
    results = [vectors for _ in exponents]
    for digit, power in enumerate(powers):
        for index, exponent in enumerate(exponents):
            if (exponent >> digit) & 1:
                results[index] = results[index] @ power
    return results


def apply_all_powers(vectors: np.ndarray, powers: Iterable[np.ndarray], count: int) -> np.ndarray:
    """vectors @ Mⁿ for n = 0, 1, …, count − 1, given the `binary_powers` of M.

    The vectors have shape (k, m). The results are stacked in order, with shape (count·k, m).
    """
    vector_count, size = vectors.shape
    rows = np.empty((count * vector_count, size), complex)
    rows[:vector_count] = vectors
    filled = vector_count
    for power in powers:
        # Each power carries all the rows so far past the last of them, which doubles their number.
        new_rows = rows[filled : 2 * filled]
        np.matmul(rows[: len(new_rows)], power, out=new_rows)
        filled *= 2
    return rows
