"""Powers of a linear map that is expensive to apply, in the Krylov space of the start vectors.

The space grows until what leaks out of it, summed over all repeats, is within the tolerance. It
stays small if most modes decay or hardly change. Without sectors this is about 60 times as fast,
at dimension 40, as the whole propagator that `sparse.periodic` takes.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from qecnet.solvers.matrices import squarings

_MARGIN = 10  # a leak is sampled, and may grow a little as it evolves
_ROUNDING = 1e-15


class Orbits(NamedTuple):
    """Vectors are rows. On `basis`, the map is multiplication by `matrix` from the right."""

    basis: Tensor
    matrix: Tensor


def find_orbits(
    apply: Callable[[Tensor], Tensor], starts: Tensor, repeats: int, tolerance: float, most: int
) -> Orbits | None:
    """The Krylov space of `starts`, by Arnoldi's method. None if it needs over `most` vectors."""
    starts = starts / starts.norm(dim=1, keepdim=True).clamp(min=1e-300)
    basis, images, checked = starts[:0], starts[:0], 0
    fresh = _new_directions(starts, basis)
    while len(fresh):
        if len(basis) + len(fresh) > most:
            return None
        basis, images = torch.cat([basis, fresh]), torch.cat([images, apply(fresh)])
        fresh = _new_directions(images[-len(fresh) :], basis)
        if len(basis) > 1.1 * checked:
            checked, leaks = len(basis), images @ fresh.T
            if _lost(starts @ basis.T, images @ basis.T, leaks, repeats) < tolerance / _MARGIN:
                break
    return Orbits(basis, images @ basis.T)


def _new_directions(vectors: Tensor, basis: Tensor) -> Tensor:
    """Unlike `liouvillian.new_directions`, this runs on any device and drops decayed vectors."""
    rest = vectors - vectors @ basis.T @ basis
    _, sizes, directions = torch.linalg.svd(rest - rest @ basis.T @ basis, full_matrices=False)
    directions = directions[sizes > _ROUNDING]
    return torch.linalg.qr((directions - directions @ basis.T @ basis).T)[0].T


def _lost(starts: Tensor, matrix: Tensor, leaks: Tensor, repeats: int) -> float:
    """The sum of what leaks in each repeat, sampled at ever longer intervals."""
    total, stride, done = (starts @ leaks).norm(), 1, 0
    while done < repeats:
        for _ in range(min(4, -(-(repeats - done) // stride))):
            starts, done = starts @ matrix, done + stride
            total = total + stride * (starts @ leaks).norm()
        matrix, stride = matrix @ matrix, 2 * stride
    return float(total)


def powers(vectors: Tensor, matrix: Tensor, counts: Sequence[int]) -> Tensor:
    """vectors @ matrix**count, for each count."""
    found = [vectors] * len(counts)
    for digit, power in enumerate(squarings(matrix, max(counts).bit_length() - 1)):
        found = [x @ power if c >> digit & 1 else x for x, c in zip(found, counts, strict=True)]
    return torch.stack(found)


def pulled_back(
    forward: Orbits, backward: Orbits, starts: Tensor, cotangents: Tensor, counts: Sequence[int]
) -> tuple[Tensor, Tensor, Tensor]:
    """The gradient for `starts`; and vectors, with the cotangents of their images under the map.

    `backward` holds the orbits of the cotangents under the transposed map. To first order, a
    change of the map leads once from the one space to the other.
    """
    with torch.enable_grad():
        link = starts.new_zeros((len(forward.basis), len(backward.basis)), requires_grad=True)
        both = torch.block_diag(forward.matrix, backward.matrix.T)
        both[: len(link), len(link) :] = link
        begin = torch.cat(
            [starts @ forward.basis.T, starts.new_zeros((len(starts), link.shape[1]))], 1
        )
        ends = powers(begin.requires_grad_(), both, counts)[..., len(link) :]
        by_link, by_begin = torch.autograd.grad(ends, [link, begin], cotangents @ backward.basis.T)
    left, sizes, right = torch.linalg.svd(by_link, full_matrices=False)
    kept = sizes >= _ROUNDING * sizes[:1].sum()
    by_images = sizes[kept, None] * right[kept] @ backward.basis
    return by_begin[:, len(link) :] @ backward.basis, left.T[kept] @ forward.basis, by_images
