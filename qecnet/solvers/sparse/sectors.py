"""Evolving only those sectors of 𝓛 in which the states are not zero.

This module stands between a solver, which works with density matrices, and a `Method`, which works
with the vectors of a `Block`. It picks the elements out of the states, calls the method, and
rebuilds Hermitian matrices from the result. The solvers `compiled` and `adjoint` both call it.

A *sector* is a set of elements of ρ that 𝓛 couples only to each other. A `Block` is the matrix of 𝓛
on some sectors, which have m elements in all. A `Selection` lists those elements. ρ is Hermitian,
so of two sectors that are each other's transposes only one is solved, and its elements are marked
as `mirrored`.

In the shapes, b counts the states and n is the dimension. A *path* is the states at each of the
times. The gradient *for* x is the gradient of the loss with respect to x.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, SolverError
from qecnet.inputs.tensors import is_transformed
from qecnet.solvers.derivatives import first_order
from qecnet.solvers.sparse.generator import Block, SparseLindbladian
from qecnet.solvers.sparse.pattern import Selection

# A method takes a block, vectors of shape (b, m), positive increasing times and a tolerance.
# It returns the vectors at those times, with shape (times, b, m).
Method = Callable[[Block, Tensor, np.ndarray, float], Tensor]


def evolve_in_sectors(
    method: Method,
    lindbladian: SparseLindbladian,
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
) -> Tensor:
    """Evolve Hermitian states, solving only the sectors that they occupy.

    Args:
        method: solves the equation on the chosen sectors.
        lindbladian: the master equation.
        states: the states at time zero, shape (b, n, n).
        times: positive, increasing times.
        tolerance: the error that is allowed.

    Returns:
        The states at each time, shape (times, b, n, n). They have first derivatives only.
    """
    _check_inputs(lindbladian, states)
    pattern = lindbladian.pattern
    is_occupied = states.numpy(force=True).any(0).ravel()
    occupied = pattern.sectors_of(is_occupied)
    if not occupied:
        # All states are zero. A method needs something to solve, so it gets the sector of ρ₀₀.
        occupied = pattern.sectors_of(np.array([0]))

    path = _evolve(method, lindbladian, occupied, states, times, tolerance)
    if torch.is_grad_enabled() and states.requires_grad:
        # The result is complete, but the gradient for the states still lacks the empty sectors.
        gradient = partial(
            _gradient_in_empty_sectors, method, lindbladian, occupied, states, times, tolerance
        )
        path = path + _EmptySectors.apply(states, len(times), gradient)
    # This returns the path, with a guard that raises an error on a second derivative.
    return first_order(path, "a device's master equation", *lindbladian.tensors(), states)


def _check_inputs(lindbladian: SparseLindbladian, states: Tensor) -> None:
    inputs = [tensor for tensor in (states, *lindbladian.tensors()) if tensor is not None]
    if is_transformed(*inputs):
        raise InputError(
            "a device has first derivatives by backward() only. Forward-mode differentiation and "
            "torch.func are not supported"
        )
    if not all(torch.isfinite(tensor).all() for tensor in inputs):
        raise SolverError("the master equation or the state contains NaN or infinity")


def _evolve(
    method: Method,
    lindbladian: SparseLindbladian,
    sectors: tuple[int, ...],
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
) -> Tensor:
    """The part of the states that lies in these sectors and their transposes, at each time."""
    selection = lindbladian.pattern.select(sectors)
    vectors = states.flatten(1)[:, selection.elements]
    path = method(lindbladian.block(selection), vectors, times, tolerance)
    return to_matrices(path, selection, lindbladian.pattern.size)


def to_matrices(path: Tensor, selection: Selection, size: int) -> Tensor:
    """From the selected elements (times, b, m) to Hermitian matrices (times, b, size, size)."""
    elements = torch.as_tensor(selection.elements, device=path.device)
    # Each element is added at its own place, and its conjugate at the transposed place.
    weighted = _weighted(path, selection)
    transposes = (elements % size) * size + elements // size

    flat = path.new_zeros((*path.shape[:2], size**2))
    flat.index_add_(2, elements, weighted)
    flat.index_add_(2, transposes, weighted.conj())
    return flat.unflatten(2, (size, size))


def _weighted(vectors: Tensor, selection: Selection) -> Tensor:
    """Halve the elements that are not `mirrored`.

    The transpose of such an element is in the selection too, so its place is written twice.
    """
    weights = torch.as_tensor(np.where(selection.mirrored, 1, 0.5), device=vectors.device)
    return vectors * weights


@torch.no_grad()
def _gradient_in_empty_sectors(
    method: Method,
    lindbladian: SparseLindbladian,
    occupied: tuple[int, ...],
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
    grad_path: Tensor,
) -> Tensor | None:
    """The gradient for the states in the sectors that were not solved; None if there is none."""
    pattern = lindbladian.pattern
    # The states are Hermitian, so only the Hermitian part of their gradient has any effect.
    hermitian_part = (grad_path + grad_path.mH).numpy(force=True)
    magnitudes = abs(hermitian_part).max((0, 1)).ravel()
    relevant = pattern.sectors_of(magnitudes > tolerance * magnitudes.max())
    unsolved = tuple(sector for sector in relevant if sector not in occupied)
    if not unsolved:
        return None

    # The evolution is linear, so its gradient needs no states: it follows the adjoint equation.
    selection = pattern.select(unsolved)
    block = lindbladian.block(selection)
    # This is the gradient of `to_matrices`.
    grad_elements = (grad_path + grad_path.mH).flatten(2)[..., selection.elements]
    grad_vectors = _weighted(grad_elements, selection)
    gradient = torch.zeros_like(grad_vectors[0])
    intervals = np.diff(times, prepend=0.0)
    for index in reversed(range(len(times))):
        adjoint = block.adjoint_from(times[index])
        share = intervals[index] / times[-1]
        gradient = gradient + grad_vectors[index]
        (gradient,) = method(adjoint, gradient, intervals[[index]], tolerance * share)

    grad_states = torch.zeros_like(states).flatten(1)
    grad_states[:, selection.elements] = gradient
    return grad_states.view(states.shape)


class _EmptySectors(torch.autograd.Function):
    """Zeros to add to the result, which carry the gradient for the sectors that were not solved.

    A sector in which the states are zero stays zero. But a change of the states could fill it, so
    their gradient need not vanish there.
    """

    @staticmethod
    def forward(
        ctx: Any, states: Tensor, time_count: int, gradient: Callable[[Tensor], Tensor | None]
    ) -> Tensor:
        ctx.gradient = gradient
        return states.new_zeros((time_count, *states.shape))

    @staticmethod
    def backward(ctx: Any, grad_path: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.gradient(grad_path.detach()), None, None
