"""Powers of a linear map that is expensive to apply, computed in a Krylov space.

Let x·M be the real vector x after one period. The *orbit* x, x·M, x·M², … often stays close to a
space of few dimensions, because most modes either decay or hardly change. The block Arnoldi method
builds an orthonormal basis V of that space, and the small matrix A = V·M·Vᵀ. Then

    x·Mᴺ ≈ (x·Vᵀ)·Aᴺ·V.

See Saad, Iterative Methods for Sparse Linear Systems, 2nd edition, chapter 6. The space grows until
what leaks out of it, summed over all N periods, is within the tolerance.

`varying.periods` and `qecnet.cycles.in_krylov_space` are the callers. `sparse.periodic` computes
the whole of M instead, which is affordable there because its M splits into small independent
blocks. Without those, a Krylov space is about 60 times as fast at dimension 40. Vectors are rows
throughout, and m is their length. `orbit_gradients` has the gradient.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.solvers.halves import in_halves
from qecnet.solvers.matrix_powers import apply_powers, binary_powers
from qecnet.solvers.threads import one_blas_thread

_SAFETY_FACTOR = 10  # the leak is only sampled, and it may grow a little as it evolves
# The memory that is first reserved for a basis. The allocator reuses blocks up to about this size.
_INITIAL_BASIS_BYTES = 3 * 10**7
_ROUNDING = 1e-15
_MAX_OUTSIDE_PART = 1e-12  # a unit vector lies in a space if its part outside is less than this
# A Gram matrix is well conditioned if its smallest eigenvalue exceeds this fraction of its largest.
_MIN_GRAM_RATIO = 1e-8
# Estimating the leak is costly, so the space must grow by this factor between two estimates.
_GROWTH_BETWEEN_CHECKS = 1.1
_SAMPLES_PER_STRIDE = 4  # of the leak, before the number of periods between samples is doubled


class KrylovSpace(NamedTuple):
    """A space that holds the orbits of some vectors.

    Attributes:
        basis: the orthonormal rows V, shape (r, m).
        matrix: the map in that basis, shape (r, r). It multiplies coordinates from the right.
    """

    basis: Tensor
    matrix: Tensor


class Arnoldi:
    """The Krylov space of some `starts` (b, m), which grows as far as it is asked to.

    Args:
        linear_map: gives vectors·M, for any number of vectors.
        starts: the first vectors.
        max_dimension: the space does not grow beyond this.
    """

    def __init__(
        self, linear_map: Callable[[Tensor], Tensor], starts: Tensor, max_dimension: int
    ) -> None:
        self._linear_map = linear_map
        self._max_dimension = max_dimension
        # The first `_size` rows are the basis. They are followed by the `_pending` directions, to
        # which M has not been applied yet.
        row_count = max_dimension + len(starts)
        initial_row_count = min(row_count, _INITIAL_BASIS_BYTES // starts[0].nbytes)
        self._rows = starts.new_empty((initial_row_count, starts.shape[1]))
        self._size = 0
        self._pending = 0
        # Row i holds the coordinates of the image of row i, including its pending directions.
        self._images = starts.new_zeros((row_count, row_count))
        self._append(_normalised(starts))

    def contains(self, vectors: Tensor) -> bool:
        """Whether these vectors lie in the space as it is now."""
        basis = self._rows[: self._size]
        if vectors.shape[1] != basis.shape[1]:
            return False
        vectors = _normalised(vectors)
        outside = vectors - vectors @ basis.T @ basis
        return bool(outside.norm() < _MAX_OUTSIDE_PART)

    @one_blas_thread()
    def space_for(self, vectors: Tensor, repeats: int, tolerance: float) -> KrylovSpace | None:
        """A space that holds the orbits through that many `repeats`; None if it is too large.

        The `vectors` must be the starts, or others that the space `contains`.
        """
        if not self._size and not self._grow():
            return None
        coordinates = _normalised(vectors) @ self._rows[: self._size].T
        allowed_leak = tolerance / _SAFETY_FACTOR
        # Without pending directions, the space is invariant and nothing leaks.
        while self._pending and self._leak(coordinates, repeats) >= allowed_leak:
            size_at_next_check = _GROWTH_BETWEEN_CHECKS * self._size
            if not self._grow():
                return None
            self._grow_up_to(size_at_next_check)
        size = self._size
        return KrylovSpace(self._rows[:size], self._images[:size, :size])

    def _leak(self, coordinates: Tensor, repeats: int) -> float:
        """What leaves the space in all `repeats`, from the vectors with these `coordinates`."""
        size = self._size
        # The space may have grown since the coordinates were computed.
        padded = torch.nn.functional.pad(coordinates, (0, size - coordinates.shape[1]))
        leaks = self._images[:size, size : size + self._pending]
        total = _total_leak(padded, self._images[:size, :size], leaks, repeats)
        return total if math.isfinite(total) else math.inf

    def _grow_up_to(self, max_size: float) -> None:
        """Grow for as long as that is possible, and the basis stays within `max_size`."""
        while self._pending and self._size + self._pending <= max_size:
            if not self._grow():
                return

    def _grow(self) -> bool:
        """Add the pending directions to the basis. Returns False if that is not possible."""
        newest = slice(self._size, self._size + self._pending)
        if newest.stop > self._max_dimension:
            return False
        if self._pending:
            images = self._linear_map(self._rows[newest])
            if not images.sum().isfinite():
                return False
            self._size = newest.stop
            coordinates = self._append(images)
            self._images[newest, : coordinates.shape[1]] = coordinates
        return True

    def _append(self, vectors: Tensor) -> Tensor:
        """Make the vectors' parts outside the basis the pending directions.

        Returns the coordinates of the vectors in the basis and those directions.
        """
        basis = self._rows[: self._size]
        inside, remainder = _project_out(vectors, basis)
        weights, directions = _orthonormalised(remainder)
        # Normalising a small remainder magnifies its rounding errors, so project once more. A
        # direction that loses half of its length in this was nothing but rounding.
        correction, remainder = _project_out(directions, basis)
        second_weights, directions = _orthonormalised(remainder, threshold=0.5)

        self._pending = len(directions)
        end = self._size + self._pending
        if end > len(self._rows):
            row_count = min(2 * end, len(self._images))
            self._rows = directions.new_empty((row_count, basis.shape[1]))
            self._rows[: self._size] = basis
        self._rows[self._size : end] = directions

        along_basis = inside + weights @ correction
        along_pending = weights @ second_weights
        return torch.hstack([along_basis, along_pending])


def find_krylov_space(
    linear_map: Callable[[Tensor], Tensor],
    starts: Tensor,
    repeats: int,
    tolerance: float,
    max_dimension: int,
) -> KrylovSpace | None:
    """The space of `starts` (b, m) through that many `repeats`; None if it would be too large."""
    return Arnoldi(linear_map, starts, max_dimension).space_for(starts, repeats, tolerance)


def _normalised(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=1, keepdim=True).clamp(min=1e-300)


def _project_out(vectors: Tensor, basis: Tensor) -> tuple[Tensor, Tensor]:
    """The coordinates (b, r) of vectors in an orthonormal basis, and their parts outside it."""

    def project_on(rows: Tensor) -> tuple[Tensor, Tensor]:
        coordinates = vectors @ rows.T
        return coordinates, _combine_rows(coordinates, rows)

    all_coordinates = []
    remainder = vectors
    for coordinates, projection in in_halves(project_on, basis):
        all_coordinates.append(coordinates)
        remainder = remainder - projection
    return torch.hstack(all_coordinates), remainder


def _combine_rows(weights: Tensor, rows: Tensor) -> Tensor:
    """weights @ rows. With so few weights and such long rows, NumPy's BLAS is twice as quick."""
    if not rows.is_cpu:
        return weights @ rows
    return torch.from_numpy(weights.numpy(force=True) @ rows.numpy(force=True))


def _orthonormalised(vectors: Tensor, threshold: float = _ROUNDING) -> tuple[Tensor, Tensor]:
    """Write vectors as weights @ directions, where the directions are nearly orthonormal rows.

    Directions whose singular value is no more than the `threshold` are left out.
    """
    # The Gram matrix is many times as quick as an SVD, but it squares the condition number.
    eigenvalues, eigenvectors = torch.linalg.eigh(vectors @ vectors.T)
    if len(vectors) and eigenvalues[0] > max(_MIN_GRAM_RATIO * eigenvalues[-1], threshold**2):
        singular_values = eigenvalues.sqrt()
        weights = eigenvectors * singular_values
        directions = (eigenvectors / singular_values).T @ vectors
        return weights, directions

    left, singular_values, right = torch.linalg.svd(vectors.T, full_matrices=False)
    is_kept = singular_values > threshold
    weights = right.T[:, is_kept] * singular_values[is_kept]
    directions = left.T[is_kept]
    return weights, directions


def _total_leak(coordinates: Tensor, matrix: Tensor, leaks: Tensor, repeats: int) -> float:
    """The sum over all repeats of what leaves the space, sampled at ever longer strides.

    `coordinates` (b, r) are those of the start vectors. `leaks` (r, k) maps coordinates to the part
    of their image that is outside the space.
    """
    # For such small matrices, NumPy's calls are much quicker than torch's.
    state = coordinates.numpy(force=True)
    power = matrix.numpy(force=True)
    leak_matrix = leaks.numpy(force=True)

    total = np.linalg.norm(state @ leak_matrix)
    stride = 1  # the number of repeats that `power` now stands for
    done = 0
    with np.errstate(all="ignore"):  # an unstable space overflows, and is then rejected
        while done < repeats and total < 1:
            strides_left = math.ceil((repeats - done) / stride)
            for _ in range(min(_SAMPLES_PER_STRIDE, strides_left)):
                state = state @ power
                done += stride
                # This sample stands for all the repeats in its stride.
                total = total + stride * np.linalg.norm(state @ leak_matrix)
            power = power @ power
            stride *= 2
    return float(total)


def orbit_at(vectors: Tensor, matrix: Tensor, exponents: Sequence[int]) -> Tensor:
    """vectors @ matrixᴺ for each of the exponents N, stacked along a new first axis."""
    powers = binary_powers(matrix, max(exponents))
    return torch.stack(apply_powers(vectors, powers, exponents))
