"""A rough estimate of a constant block's evolution, with no error control.

A few implicit steps follow the slow modes and damp all others, for the cost of one sparse
factorisation. It is used only where `SparseLindbladian.rough` asks for it, to rank candidates.
"""

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qecnet.solvers.sparse.factors import Factors
from qecnet.solvers.sparse.generator import Block, add_up
from qecnet.solvers.sparse.kernels import sampled_product

# Nørsett's L-stable method of order 5: exp(z) ≈ Σ wₖ (1 − γz)⁻ᵏ, for k from 1 to 5.
_POLE = 0.27805384113645232
_WEIGHTS = np.linalg.solve(
    [[math.comb(k + m - 1, m) * _POLE**m for k in range(1, 6)] for m in range(5)],
    [1 / math.factorial(m) for m in range(5)],
)
_PHASE = 1.0  # of the states' own rotation, in one step
_STEPS = 4, 24  # the fewest and the most


def rough_estimate(block: Block, vectors: Tensor, times: np.ndarray) -> Tensor:
    """The vectors (b, m) at each time, shape (times, b, m). The error is not estimated."""
    weights = abs(vectors.numpy(force=True)).max(0) ** 2 + 1e-300
    sectors = np.repeat(np.arange(len(block.edges) - 1), np.diff(block.edges))
    shares = torch.from_numpy(weights / np.bincount(sectors, weights)[sectors])
    # Each sector's mean frequency is only a phase, which need not be followed.
    means = add_up(shares * block.diagonal.imag, sectors, sectors[-1] + 1)[sectors]
    diagonal, path = block.diagonal - 1j * means, [vectors]
    spread = abs(diagonal.imag.numpy(force=True))[weights > 1e-3 * weights.max()].max()
    for interval in np.diff(times, prepend=0.0).tolist():
        count = int(np.clip(math.ceil(spread * interval / _PHASE), *_STEPS))
        moved = _Steps.apply(path[-1], diagonal, block.amplitudes, block, interval / count, count)
        path.append(moved * torch.exp(1j * means * interval))
    return torch.stack(path[1:])


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        vectors: Tensor,
        diagonal: Tensor,
        amplitudes: Tensor,
        block: Block,
        step: float,
        count: int,
    ) -> Tensor:
        every = np.arange(len(diagonal))
        ctx.places = np.append(every, block.rows), np.append(every, block.columns)
        values = -_POLE * step * torch.cat([diagonal, amplitudes]).numpy(force=True)
        values[every] += 1
        ctx.factors = Factors(scipy.sparse.csc_array((values, ctx.places)))
        ctx.step, ctx.solved, state = step, [], vectors.numpy(force=True).T.copy()
        for _ in range(count):
            start, state = state, 0 * state
            for weight in _WEIGHTS[::-1]:
                state = ctx.factors.solve(state + weight * start)
                ctx.solved.append(state)
        return torch.from_numpy(state.T.copy())

    @staticmethod
    def backward(ctx: Any, by_end: Tensor) -> tuple[Tensor | None, ...]:
        by_state, pulled = by_end.numpy(force=True).T.copy(), []
        for _ in range(len(ctx.solved) // len(_WEIGHTS)):
            by_start = 0 * by_state
            for weight in _WEIGHTS:
                by_state = ctx.factors.solve(by_state, adjoint=True)
                by_start += weight * by_state
                pulled.append(by_state)
            by_state = by_start
        left, right = np.hstack(pulled[::-1]), np.hstack(ctx.solved)
        by_values = _POLE * ctx.step * sampled_product(left, right, *ctx.places)
        gradients = by_state.T.copy(), *np.split(by_values, [len(by_state)])
        return *map(torch.from_numpy, gradients), None, None, None
