"""The gradient through many repeats of a linear map, from two Krylov spaces (see `orbits`).

One space holds the orbits of the vectors under the map M, and the other holds those of their
gradient under Mᵀ. The gradient for whatever M depends on then needs only one more application of M,
to a few vectors. No graph is kept through the repeats, so the memory does not grow with them.

Vectors are rows, and m is their length. The gradient *for* x is the gradient of the loss with
respect to x.
"""

import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qecnet.solvers.halves import map_in_halves
from qecnet.solvers.orbits import KrylovSpace, find_krylov_space, orbit_at

# A term of the gradient is dropped if, relative to the largest, it is below this × the tolerance.
_MIN_WEIGHT_OVER_TOLERANCE = 1e-3
_ROUNDING = 1e-15


class RepeatedMap(Protocol):
    """A real linear map M, which depends on some tensors, its `sources`."""

    @property
    def sources(self) -> Sequence[Tensor]: ...

    def with_sources(self, sources: Sequence[Tensor]) -> Self:
        """The same map, built from other tensors of the same values."""

    def once(self, vectors: Tensor) -> Tensor:
        """vectors·M."""

    def directly(self, vectors: Tensor, counts: Sequence[int]) -> Tensor:
        """vectors·Mᴺ for each of the increasing `counts`, differentiably and by any other way."""


class Orbit(NamedTuple):
    """The repeats of a map that are wanted, and the Krylov space in which they are computed.

    Attributes:
        space: it holds the orbits of the vectors, and was found without gradients.
        counts: the increasing numbers of repeats.
        tolerance: the error that is allowed.
        max_dimension: of the space for the gradient. If that needs more, the gradient is found
            `directly`.
    """

    space: KrylovSpace
    counts: Sequence[int]
    tolerance: float
    max_dimension: int


def differentiable_orbit(linear_map: RepeatedMap, orbit: Orbit, vectors: Tensor) -> Tensor:
    """Vectors (b, m) after each number of repeats, shape (counts, b, m)."""
    return _InKrylovSpace.apply(linear_map, orbit, vectors, *linear_map.sources)


class _InKrylovSpace(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, linear_map: RepeatedMap, orbit: Orbit, vectors: Tensor, *sources: Tensor
    ) -> Tensor:
        ctx.linear_map = linear_map
        ctx.orbit = orbit
        ctx.save_for_backward(vectors, *sources)
        basis, matrix = orbit.space
        return orbit_at(vectors @ basis.T, matrix, orbit.counts) @ basis

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_ends: Tensor) -> tuple[Tensor | None, ...]:
        space, counts, tolerance, max_dimension = ctx.orbit
        leaves = [saved.detach().requires_grad_(saved.requires_grad) for saved in ctx.saved_tensors]
        vectors, *sources = leaves
        transposed_map = _transposed_map(ctx.linear_map)
        backward_space = find_krylov_space(
            transposed_map, grad_ends.flatten(0, 1), counts[-1], tolerance, max_dimension
        )

        # Build a number that has the same gradients as the loss, and let autograd find them.
        with torch.enable_grad():
            linear_map = ctx.linear_map.with_sources(sources)
            if backward_space is None:
                surrogate = (linear_map.directly(vectors, counts) * grad_ends).sum()
            else:
                # The gradient through all the repeats equals that of one repeat applied to a few
                # vectors, the `points`, whose images have the gradient `grad_images`.
                grad_starts, points, grad_images = orbit_gradient(
                    space, backward_space, vectors.detach(), grad_ends, counts, tolerance
                )
                surrogate = (vectors * grad_starts).sum()
                if len(points) and any(source.requires_grad for source in sources):
                    surrogate = surrogate + (linear_map.once(points) * grad_images).sum()
        if surrogate.requires_grad:
            surrogate.backward()
        gradients = [leaf.grad for leaf in leaves]
        return None, None, *gradients


def _transposed_map(linear_map: RepeatedMap) -> Callable[[Tensor], Tensor]:
    """The function that gives vectors·Mᵀ, which is the backward pass of one repeat.

    The map is linear, so the graph of a forward pass from zeros serves for all vectors. One such
    graph is kept for each thread and each number of vectors.
    """
    fixed_map = linear_map.with_sources([source.detach() for source in linear_map.sources])
    graphs: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def apply(vectors: Tensor) -> Tensor:
        key = (threading.get_ident(), len(vectors))
        with torch.enable_grad():
            if key not in graphs:
                zeros = torch.zeros_like(vectors, requires_grad=True)
                graphs[key] = (zeros, fixed_map.once(zeros))
            inputs, outputs = graphs[key]
            return torch.autograd.grad(outputs, inputs, vectors, retain_graph=True)[0]

    return partial(map_in_halves, apply)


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
    tolerance: float,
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
    min_relative_weight = max(_MIN_WEIGHT_OVER_TOLERANCE * tolerance, _ROUNDING)
    kept = singular_values >= min_relative_weight * largest
    return OrbitGradient(
        grad_starts=grad_joint_starts[:, forward_size:] @ backward.basis,
        points=left.T[kept] @ forward.basis,
        grad_images=(singular_values[kept, None] * right[kept]) @ backward.basis,
    )
