"""Evolving only the sectors of 𝓛 that the states touch."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, SolverError
from qecnet.inputs.tensors import is_transformed
from qecnet.solvers.derivatives import first_order
from qecnet.solvers.sparse.generator import Block, SparseLindbladian
from qecnet.solvers.sparse.pattern import Selection

# A method takes a block, vectors (b, m), times and a tolerance, and returns (times, b, m).
Method = Callable[[Block, Tensor, np.ndarray, float], Tensor]


def evolve_in_sectors(
    method: Method,
    lindbladian: SparseLindbladian,
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
) -> Tensor:
    """Evolve `states` under the `lindbladian` to each of the `times`, within the `tolerance`.

    Only the sectors in use are solved, by the `method`.
    """
    if is_transformed(states, *(x for x in lindbladian.tensors() if x is not None)):
        raise InputError(
            "a device has first derivatives by backward(): not forward, nor under torch.func"
        )
    if not all(x is None or torch.isfinite(x).all() for x in (*lindbladian.tensors(), states)):
        raise SolverError("the master equation or the state contains NaN or infinity")
    pattern = lindbladian.pattern
    used = pattern.sectors_of(states.numpy(force=True).any(0).ravel())

    def evolve(sectors: tuple[int, ...], generator: SparseLindbladian, start: Tensor) -> Tensor:
        selection = pattern.select(sectors)
        vectors = start.flatten(1)[:, selection.elements]
        path = method(generator.block(selection), vectors, times, tolerance)
        return scattered(path, selection, pattern.size)

    def pull_back(cotangent: Tensor) -> Tensor | None:
        sizes = abs((cotangent + cotangent.mH).numpy(force=True)).max((0, 1)).ravel()
        wanted = pattern.sectors_of(sizes > tolerance * sizes.max())
        if not (others := tuple(sector for sector in wanted if sector not in used)):
            return None
        with torch.enable_grad():
            fixed: list[Any] = [x if x is None else x.detach() for x in lindbladian.tensors()]
            # The random start makes the method resolve these sectors; the gradient is the same.
            noise = np.random.default_rng(0).normal(size=states.shape) / pattern.size
            probe = torch.as_tensor(noise).to(states).requires_grad_()
            path = evolve(others, SparseLindbladian(pattern, *fixed), probe)
            return torch.autograd.grad(path, probe, cotangent)[0]

    if not used:
        used = pattern.sectors_of(np.zeros(1, int))
    path = evolve(used, lindbladian, states)
    if torch.is_grad_enabled() and states.requires_grad:
        path = path + _EmptySectors.apply(states, len(times), pull_back)
    return first_order(path, "a device's master equation", *lindbladian.tensors(), states)


def scattered(path: Tensor, selection: Selection, size: int) -> Tensor:
    """From the selected elements (times, b, m) to Hermitian matrices (times, b, size, size)."""
    elements = torch.as_tensor(selection.elements, device=path.device)
    halved = path * torch.as_tensor(np.where(selection.mirrored, 1, 0.5), device=path.device)
    flat = path.new_zeros((*path.shape[:2], size**2)).index_add_(2, elements, halved)
    flat.index_add_(2, elements % size * size + elements // size, halved.conj())
    return flat.unflatten(2, (size, size))


class _EmptySectors(torch.autograd.Function):
    """Sectors in which the states are zero stay zero, but the states have a gradient there."""

    @staticmethod
    def forward(ctx: Any, states: Tensor, count: int, pull_back: Callable) -> Tensor:
        ctx.pull_back = pull_back
        return states.new_zeros((count, *states.shape))

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        return ctx.pull_back(cotangent.detach()), None, None
