"""Matrix algebra that is the same for NumPy arrays and for tensors."""

import itertools
import math
from collections.abc import Iterator
from typing import Any


def squarings(matrix: Any, count: int) -> Iterator[Any]:
    """matrix, matrix², matrix⁴, …, up to the result of squaring it `count` times."""
    return itertools.accumulate(range(count), lambda power, _: power @ power, initial=matrix)


def real_vectors(matrices: Any) -> Any:
    """Hermitian ρ (..., n, n) as the real vectors Re ρ + Im ρ (..., n²). Keeps inner products."""
    return (matrices.real + matrices.imag).reshape(*matrices.shape[:-2], matrices.shape[-1] ** 2)


def hermitian_matrices(vectors: Any) -> Any:
    """The inverse of `real_vectors`."""
    n = math.isqrt(vectors.shape[-1])
    square = vectors.reshape(*vectors.shape[:-1], n, n)
    return (1 + 1j) / 2 * square + (1 - 1j) / 2 * square.swapaxes(-1, -2)
