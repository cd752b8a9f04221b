"""The change of an oscillator's state between its Fock basis and the eigenbasis of x̂ = a + a†.

It is ρ → VᵀρV, where the columns of the real matrix V are the eigenvectors. These products are most
of the work in an `ecd`. Parity halves them: the eigenvectors for x and −x agree on the even Fock
states, and are opposite on the odd ones. So the even and the odd part are multiplied separately,
and their sum and their difference give the results at x and at −x.

Only row indices are multiplied, since rows are contiguous in memory. The row and the column index
are exchanged in between, and are left exchanged. The change back exchanges them again.

The states are *flat*, with the axes (earlier modes, row, column, stride); see
`qecnet.cycles.layout`. In the shapes, q is the number of levels, and h = ⌈q/2⌉.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qecnet.solvers.jit.simd import kernel
from qecnet.systems.operators import destroy

_Change = Callable[[np.ndarray], np.ndarray]  # of states with the shape (b, q, q, stride)


class PositionBasis:
    """The eigenbasis of x̂ for an oscillator with so many `levels`.

    Attributes:
        positions: the eigenvalues. The first h are not positive. The others are their opposites,
            in the same order, but without the zero that an odd number of levels has.
    """

    def __init__(self, levels: int) -> None:
        self._levels = levels
        self._half = (levels + 1) // 2
        lowering = destroy(levels).real
        eigenvalues, eigenvectors = np.linalg.eigh(lowering + lowering.T)
        self.positions = np.append(eigenvalues[: self._half], -eigenvalues[: levels // 2])
        # The eigenvector for x = 0 has no odd part, and no partner.
        self._even = eigenvectors[0::2, : self._half].copy()
        self._odd = eigenvectors[1::2, : levels // 2].copy()

    def to_positions(self, states: Tensor, stride: int) -> Tensor:
        """Take flat states from the Fock basis to this one, and transpose the oscillator."""
        shape = (-1, self._levels, self._levels, stride)
        return _Orthogonal.apply(states, shape, self._to_positions, self._to_fock_states)

    def to_fock_states(self, states: Tensor, stride: int) -> Tensor:
        """The inverse of `to_positions`."""
        shape = (-1, self._levels, self._levels, stride)
        return _Orthogonal.apply(states, shape, self._to_fock_states, self._to_positions)

    def _to_positions(self, states: np.ndarray) -> np.ndarray:
        products = np.empty_like(states)
        exchanged = np.empty_like(states)
        self._multiply_parts(states, products)
        _sums_and_differences(_real_rows(products))
        _exchange_indices(products, exchanged)
        self._multiply_parts(exchanged, products)
        _sums_and_differences(_real_rows(products))
        return products

    def _to_fock_states(self, states: np.ndarray) -> np.ndarray:
        parts = states.copy()
        products = np.empty_like(states)
        _sums_and_differences(_real_rows(parts))
        self._multiply_parts_back(parts, products)
        _exchange_indices(products, parts)
        _sums_and_differences(_real_rows(parts))
        self._multiply_parts_back(parts, products)
        return products

    def _multiply_parts(self, states: np.ndarray, out: np.ndarray) -> None:
        """The first h rows of `out` come from the even Fock states, and the others from the odd."""
        rows = _real_rows(states)
        out_rows = _real_rows(out)
        np.matmul(self._even.T, rows[:, 0::2], out=out_rows[:, : self._half])
        np.matmul(self._odd.T, rows[:, 1::2], out=out_rows[:, self._half :])

    def _multiply_parts_back(self, parts: np.ndarray, out: np.ndarray) -> None:
        rows = _real_rows(parts)
        out_rows = _real_rows(out)
        np.matmul(self._even, rows[:, : self._half], out=out_rows[:, 0::2])
        np.matmul(self._odd, rows[:, self._half :], out=out_rows[:, 1::2])


@cache
def position_basis(levels: int) -> PositionBasis:
    """Return the shared `PositionBasis` for so many levels."""
    return PositionBasis(levels)


def _real_rows(states: np.ndarray) -> np.ndarray:
    """A view with the shape (b, q, floats). V is real, so it acts on all of those floats alike."""
    return states.reshape(*states.shape[:2], -1).view(float)


class _Orthogonal(torch.autograd.Function):
    """A real, orthogonal `change`. Its adjoint, which gives the gradient, is its `inverse`."""

    @staticmethod
    def forward(
        ctx: Any, states: Tensor, shape: tuple[int, ...], change: _Change, inverse: _Change
    ) -> Tensor:
        ctx.shape = shape
        ctx.inverse = inverse
        return _changed(states, shape, change)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_result: Tensor) -> tuple[Tensor | None, ...]:
        return _changed(grad_result, ctx.shape, ctx.inverse), None, None, None


def _changed(states: Tensor, shape: tuple[int, ...], change: _Change) -> Tensor:
    array = np.ascontiguousarray(states.numpy(force=True)).reshape(shape)
    return torch.from_numpy(change(array).reshape(states.shape))


@kernel
def _sums_and_differences(rows: np.ndarray) -> None:
    """Replace the rows j and h + j by their sum and their difference, in each matrix."""
    levels = rows.shape[1]
    half = (levels + 1) // 2
    for matrix in rows:
        for index in range(levels // 2):
            first = matrix[index]
            second = matrix[half + index]
            for at in range(len(first)):
                total = first[at] + second[at]
                second[at] = first[at] - second[at]
                first[at] = total


@kernel
def _exchange_indices(states: np.ndarray, out: np.ndarray) -> None:
    """Write the states (b, q, q, stride) to `out`, with their row and column index exchanged."""
    count, levels, _, stride = states.shape
    for index in range(count):
        for later in range(stride):
            for row in range(levels):
                for column in range(levels):
                    out[index, row, column, later] = states[index, column, row, later]
