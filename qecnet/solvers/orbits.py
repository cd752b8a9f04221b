"""Powers of a linear map that is expensive to apply, computed in a Krylov space.

Let x·M be the real vector x after one period. The *orbit* x, x·M, x·M², … often stays close to a
space of few dimensions, because most modes either decay or hardly change. The block Arnoldi method
builds an orthonormal basis V of that space, and the small matrix A = V·M·Vᵀ. Then

    x·Mᴺ ≈ (x·Vᵀ)·Aᴺ·V.

See Saad, Iterative Methods for Sparse Linear Systems, 2nd edition, chapter 6. The space grows until
what leaks out of it, summed over all N periods, is within the tolerance.

`periods` is the caller. `sparse.periodic` computes the whole of M instead, which is affordable
there because its M splits into small independent blocks. Without those, a Krylov space is about 60
times as fast at dimension 40. Vectors are rows throughout, and m is their length.

The gradient *for* x is the gradient of the loss with respect to x.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from qecnet.solvers.matrix_powers import apply_powers, binary_powers

_SAFETY_FACTOR = 10  # the leak is only sampled, and it may grow a little as it evolves
_ROUNDING = 1e-15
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


def find_krylov_space(
    linear_map: Callable[[Tensor], Tensor],
    starts: Tensor,
    repeats: int,
    tolerance: float,
    max_dimension: int,
) -> KrylovSpace | None:
    """The space of `starts` (b, m) through that many `repeats`; None if it would be too large."""
    starts = starts / starts.norm(dim=1, keepdim=True).clamp(min=1e-300)
    basis = starts.new_zeros((0, starts.shape[1]))
    images = torch.zeros_like(basis)  # of the basis, under the map
    new_directions = _new_directions(starts, basis)
    checked_dimension = 0
    while len(new_directions):
        if len(basis) + len(new_directions) > max_dimension:
            return None
        basis = torch.cat([basis, new_directions])
        images = torch.cat([images, linear_map(new_directions)])
        newest_images = images[-len(new_directions) :]
        new_directions = _new_directions(newest_images, basis)

        if len(basis) > _GROWTH_BETWEEN_CHECKS * checked_dimension:
            checked_dimension = len(basis)
            # The parts of the images outside the space. They all lie along the new directions.
            leaks = images @ new_directions.T
            total_leak = _total_leak(starts @ basis.T, images @ basis.T, leaks, repeats)
            if total_leak < tolerance / _SAFETY_FACTOR:
                break
    return KrylovSpace(basis, images @ basis.T)


def _new_directions(vectors: Tensor, basis: Tensor) -> Tensor:
    """Orthonormal rows that span the part of the vectors that is outside the basis.

    The spectral solver has a similar function for arrays. This one runs on any device, and it drops
    vectors that have decayed to nothing.
    """

    def outside_part(rows: Tensor) -> Tensor:
        return rows - rows @ basis.T @ basis

    # Projecting twice removes what rounding leaves after the first time.
    remainder = outside_part(outside_part(vectors))
    _, singular_values, directions = torch.linalg.svd(remainder, full_matrices=False)
    directions = directions[singular_values > _ROUNDING]
    # Normalising a small remainder magnifies its rounding errors, so project once more.
    orthonormal_columns, _ = torch.linalg.qr(outside_part(directions).T)
    return orthonormal_columns.T


def _total_leak(coordinates: Tensor, matrix: Tensor, leaks: Tensor, repeats: int) -> float:
    """The sum over all repeats of what leaves the space, sampled at ever longer strides.

    `coordinates` (b, r) are those of the start vectors. `leaks` (r, k) maps coordinates to the part
    of their image that is outside the space.
    """
    total = (coordinates @ leaks).norm()
    stride = 1  # the number of repeats that `matrix` now stands for
    done = 0
    while done < repeats:
        strides_left = math.ceil((repeats - done) / stride)
        for _ in range(min(_SAMPLES_PER_STRIDE, strides_left)):
            coordinates = coordinates @ matrix
            done += stride
            # This sample stands for all the repeats in its stride.
            total = total + stride * (coordinates @ leaks).norm()
        matrix = matrix @ matrix
        stride *= 2
    return float(total)


def orbit_at(vectors: Tensor, matrix: Tensor, exponents: Sequence[int]) -> Tensor:
    """vectors @ matrixᴺ for each of the exponents N, stacked along a new first axis."""
    return torch.stack(apply_powers(vectors, binary_powers(matrix, max(exponents)), exponents))


class OrbitGradient(NamedTuple):
    """The gradient of a loss that depends on starts·Mᴺ.

    Attributes:
        grad_starts: the gradient for the start vectors, shape (b, m).
        points: a few vectors, shape (k, m).
        grad_images: shape (k, m). For whatever M depends on, the loss has the same gradient as
            Σ (points·M) * grad_images, which needs only one application of the map.
    """

    grad_starts: Tensor
    points: Tensor
    grad_images: Tensor


def orbit_gradient(
    forward: KrylovSpace,
    backward: KrylovSpace,
    starts: Tensor,
    grad_ends: Tensor,
    exponents: Sequence[int],
) -> OrbitGradient:
    """The gradient through starts·Mᴺ, given the gradient (exponents, b, m) for those results.

    `forward` holds the orbits of the starts under M, and `backward` those of `grad_ends` under Mᵀ.
    To first order, a change δM adds Σ_j Mʲ·δM·M^(N−1−j) to Mᴺ. In each term the vector stays in the
    forward space until δM acts, and after that only its part in the backward space matters. That
    sum is the upper right block of the N-th power of

        [[A_forward, link], [0, A_backwardᵀ]],

    where `link` is δM between the two spaces. So we differentiate that power at link = 0.
    """
    forward_size = len(forward.basis)
    backward_size = len(backward.basis)
    with torch.enable_grad():
        link = starts.new_zeros((forward_size, backward_size), requires_grad=True)
        joint_matrix = torch.block_diag(forward.matrix, backward.matrix.T)
        joint_matrix[:forward_size, forward_size:] = link
        # A joint vector has its coordinates in the forward space, and then those in the backward
        # space. The latter start from zero. A change of them would evolve just as a change of the
        # starts does, so their gradient is the gradient for the starts.
        zeros = starts.new_zeros((len(starts), backward_size))
        joint_starts = torch.cat([starts @ forward.basis.T, zeros], dim=1).requires_grad_()
        ends = orbit_at(joint_starts, joint_matrix, exponents)[..., forward_size:]
        grad_link, grad_joint_starts = torch.autograd.grad(
            ends, [link, joint_starts], grad_ends @ backward.basis.T
        )

    # Write the gradient for the link as a sum of outer products, each of a point and the gradient
    # for its image. It often has a low rank, and then few points are enough.
    left, singular_values, right = torch.linalg.svd(grad_link, full_matrices=False)
    largest = singular_values[0] if len(singular_values) else 0.0
    kept = singular_values >= _ROUNDING * largest
    return OrbitGradient(
        grad_starts=grad_joint_starts[:, forward_size:] @ backward.basis,
        points=left.T[kept] @ forward.basis,
        grad_images=(singular_values[kept, None] * right[kept]) @ backward.basis,
    )
