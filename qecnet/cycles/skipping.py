"""Skipping cycles, once the states are a fixed linear combination of those of the last few.

What that recurrence misses in one cycle is missed again in each later one, and no cycle amplifies
it. So the error is at most that miss, times the sum of the recurrence's response to it.
"""

import math

import numpy as np
import torch
from torch import Tensor

_MOST_CYCLES = 8  # on which the next may depend
_MOST_BYTES = 2**27  # of those


class History:
    """The Hermitian states at the ends of the latest cycles."""

    def __init__(self, states: Tensor) -> None:
        self._count, self._states = len(states), [states]
        self._longest = int(np.clip(_MOST_BYTES // states.nbytes, 1, _MOST_CYCLES))
        self._rows = _real_rows(states.detach())
        self._gram = self._rows @ self._rows.T

    def append(self, states: Tensor) -> None:
        kept, new = self._longest * self._count, _real_rows(states.detach())
        self._states = [*self._states[-self._longest :], states]
        self._rows = torch.cat([self._rows[-kept:], new])
        products = new @ self._rows.T
        upper = torch.cat([self._gram[-kept:, -kept:], products.T[: -self._count]], 1)
        self._gram = torch.cat([upper, products])

    def later(self, cycles: int, tolerance: float) -> Tensor | None:
        """The states so many `cycles` on; or None, if they might be off by over the `tolerance`."""
        count = self._count
        for depth in sorted({1, self._longest if self._states[self._longest :] else 1}):
            size = (depth + 1) * count
            step = _recurrence(self._gram[-size:, -size:], count)
            miss = (self._rows[-count:] - step[-count:] @ self._rows[-size:-count]).norm().item()
            if miss < tolerance and miss * _response(step.numpy(), count, cycles) < tolerance:
                states = torch.cat(self._states[-depth - 1 :])
                rows = _real_rows(states)
                weights = _recurrence(rows @ rows.T, count).matrix_power(cycles)[-count:]
                return torch.tensordot(weights + 0j, states[count:], 1)
        return None


def _real_rows(states: Tensor) -> Tensor:
    """Re ρ + Im ρ keeps the inner products of Hermitian matrices."""
    return (states.real + states.imag).flatten(1)


def _recurrence(gram: Tensor, count: int) -> Tensor:
    """The matrix that moves a stack of states on by a cycle, fitted to the last `count`."""
    old, size = gram[:-count, :-count], len(gram) - count
    ridge = 1e-15 * old.trace() * torch.eye(size)  # for axes that have decayed to nothing
    newest = torch.linalg.solve(old + ridge, gram[:-count, -count:]).T
    return torch.cat([torch.eye(size, dtype=gram.dtype)[count:], newest])


def _response(step: np.ndarray, count: int, cycles: int) -> float:
    """The sum over so many `cycles` of what an error in the newest states grows to."""
    if len(step) == count:  # a channel amplifies nothing
        return cycles
    total, reached, power = 0.0, 0, np.eye(len(step))
    with np.errstate(all="ignore"):
        while reached < cycles and math.isfinite(total):
            stride = min(1 + reached // 8, cycles - reached)
            before, power = power, power @ np.linalg.matrix_power(step, stride)
            total += stride * max(np.linalg.norm(p[-count:, -count:]) for p in (before, power))
            reached += stride
    return float(total)
