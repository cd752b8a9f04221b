"""Forward derivatives of a block's evolution, by solving them along with it.

If x′ = Ax, a derivative s obeys s′ = As + Ȧx. A frequency's derivative puts the time into Ȧ, and
y = t·x, with y′ = Ay + x, takes its place. So the whole is again a `Block`.
"""

from collections.abc import Sequence
from itertools import compress

import numpy as np
import torch
from torch import Tensor

from qecnet.solvers.sparse.compiled import to_tolerance
from qecnet.solvers.sparse.generator import Block


def with_tangents(
    block: Block, changes: Sequence[Block], vectors: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """The evolved vectors and their derivatives, shape (times, b, 1 + p, m).

    Args:
        changes: for each of p variables, the derivatives of the block's values.
        vectors: the states at time zero, and then their derivatives, shape (b, 1 + p, m).
        times: positive and increasing.
    """
    acts = [
        True,
        *(_acts(c, start) for c, start in zip(changes, vectors.unbind(1)[1:], strict=True)),
    ]
    if not all(acts):  # the derivatives for the others are zero
        path = vectors.new_zeros((len(times), *vectors.shape))
        acting = list(compress(changes, acts[1:]))
        path[:, :, acts] = with_tangents(block, acting, vectors[:, acts], times, tolerance)
        return path
    size, count, end = len(block.diagonal), 1 + len(changes), float(times[-1])
    every, still = np.arange(size), torch.zeros(size, dtype=torch.float64)
    moving = torch.zeros(len(block.rows), dtype=torch.float64)
    moving = moving if block.frequencies is None else block.frequencies
    parts: list[tuple[np.ndarray, np.ndarray, Tensor, Tensor]] = []

    def add(to: int, source: int, values: Tensor, is_diagonal: bool = False) -> None:
        rows, columns = (every, every) if is_diagonal else (block.rows, block.columns)
        kept, turning = (values != 0).numpy(), still if is_diagonal else moving
        parts.append(
            (rows[kept] + to * size, columns[kept] + source * size, values[kept], turning[kept])
        )

    # Each derivative is scaled so that it stays no larger than the state.
    scales = [1.0, *(max(1.0, _growth(change, end)) for change in changes)]
    is_detuned = any(c.frequencies is not None and c.frequencies.any() for c in changes)
    for index in range(count + is_detuned):
        add(index, index, block.amplitudes)
    for index, change in enumerate(changes, 1):
        add(index, 0, change.amplitudes / scales[index])
        add(index, 0, change.diagonal / scales[index], is_diagonal=True)
        if is_detuned and change.frequencies is not None:
            add(index, count, 1j * end * change.frequencies * block.amplitudes / scales[index])
    if is_detuned:
        add(count, 0, still + (1 / end + 0j), is_diagonal=True)
    rows, columns = (np.concatenate([part[i] for part in parts]) for i in (0, 1))
    order = np.argsort(rows, kind="stable")
    amplitudes, frequencies = (
        torch.cat([torch.as_tensor(p[i]) for p in parts])[order] for i in (2, 3)
    )
    whole = Block(
        block.diagonal.repeat(count + is_detuned),
        rows[order],
        columns[order],
        amplitudes,
        None if block.frequencies is None else frequencies,
        np.array([0, size * (count + is_detuned)]) if changes else block.edges,
    )
    factors = torch.tensor(scales, dtype=torch.float64)[:, None]
    start = torch.nn.functional.pad((vectors / factors).flatten(1), (0, size * is_detuned))
    path = to_tolerance(whole, start, times, tolerance)
    return path[..., : count * size].unflatten(2, (count, size)) * factors


def _acts(change: Block, start: Tensor) -> bool:
    return bool(change.norm() or change.fastest_oscillation() or start.any())


def _growth(change: Block, time: float) -> float:
    """The root of a bound on how large the derivative gets, since damping keeps it far below."""
    turning = 0.0 if change.frequencies is None else change.fastest_oscillation()
    return float(time * (change.norm() + turning)) ** 0.5
