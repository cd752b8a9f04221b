"""A memory layout for density matrices in which a map of a single mode is cheap to apply.

A density matrix of two modes is usually stored with the indices (i, j, i′, j′), where a
prime marks a column index. A *flat state* has the order (i, i′, j, j′) instead, and is flattened
to a vector. A superoperator of one mode then acts on two neighbouring indices, so it is a plain
matrix product, and the operator on the whole space is never built.

The modes are sorted by size, with the largest last. This keeps the matrix products few and large,
which is quickest. A mode's *stride* is the number of elements that the indices after its own span,
so a flat state can be viewed with the axes (earlier modes, row, column, stride).

`qecnet.cycles.maps` keeps its states in this layout. In the shapes below, b is the number of
states, n is the dimension of the whole space, and q is the number of levels of one mode.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

# A linear map of states. Unless stated otherwise they are flat, with shape (b, n²).
Map = Callable[[Tensor], Tensor]

# Up to this many levels, one product with a superoperator is quicker than U·ρ·U†.
_MAX_SUPEROPERATOR_LEVELS = 6


class Layout:
    """Converts to and from flat states, and builds maps of single modes that act on them.

    Attributes:
        dims: the number of levels of each mode, in the device's order.
        size: the dimension n of the whole space.
        order: the indices of the modes, in the order that they have in a flat state.
    """

    def __init__(self, dims: tuple[int, ...]) -> None:
        self.dims = dims
        self.size = math.prod(dims)
        self.order = sorted(range(len(dims)), key=lambda mode: dims[mode])

        # Matrices are viewed with the axes (state, row of each mode, column of each mode).
        self._permutation = [0]
        self._flat_shape: list[int] = []
        for mode in self.order:
            row_axis = 1 + mode
            column_axis = 1 + len(dims) + mode
            self._permutation += [row_axis, column_axis]
            self._flat_shape += [dims[mode], dims[mode]]

    def flat(self, matrices: Tensor) -> Tensor:
        """Convert matrices, shape (b, n, n), to flat states, shape (b, n²)."""
        by_mode = matrices.reshape(-1, *self.dims, *self.dims)
        return by_mode.permute(self._permutation).reshape(len(matrices), -1)

    def matrices(self, states: Tensor) -> Tensor:
        """Convert flat states, shape (b, n²), to matrices, shape (b, n, n)."""
        inverse_permutation = np.argsort(self._permutation).tolist()
        by_mode = states.reshape(-1, *self._flat_shape).permute(inverse_permutation)
        return by_mode.reshape(-1, self.size, self.size)

    def traces(self, states: Tensor) -> Tensor:
        """Return the trace of each flat state, shape (b,)."""
        return self.matrices(states).diagonal(dim1=1, dim2=2).sum(1)

    @cached_property
    def matrix_indices(self) -> np.ndarray:
        """For each element of a flat state, its index in the matrix that is flattened by rows."""
        indices = torch.arange(self.size**2)
        return self.flat(indices[None])[0].numpy()

    def stride(self, mode: int) -> int:
        """Return the number of elements that the indices after those of `mode` span."""
        later_modes = self.order[self.order.index(mode) + 1 :]
        return math.prod(self.dims[later] for later in later_modes) ** 2

    def superoperator(self, matrix: Tensor, mode: int) -> Map:
        """Return the map that applies a superoperator, shape (q², q²), to one mode."""
        levels = self.dims[mode]
        stride = self.stride(mode)

        def apply(states: Tensor) -> Tensor:
            if stride == 1:  # the mode is last, so one product from the right does it
                return (states.reshape(-1, levels**2) @ matrix.T).view(states.shape)
            return (matrix @ states.reshape(-1, levels**2, stride)).reshape(states.shape)

        return apply

    def unitary_map(self, unitary: Tensor, mode: int) -> Map:
        """Return the map ρ → UρU† for a unitary U of one mode, shape (q, q)."""
        levels = self.dims[mode]
        if levels <= _MAX_SUPEROPERATOR_LEVELS:
            unitary = unitary.contiguous()
            # For a ρ that is flattened by rows, UρU† is the product with U ⊗ U*.
            return self.superoperator(torch.kron(unitary, unitary.conj()), mode)

        stride = self.stride(mode)
        conjugate = unitary.conj().resolve_conj()

        def apply(states: Tensor) -> Tensor:
            # U acts on the mode's row index, and then U* on its column index.
            left_product = unitary @ states.reshape(-1, levels, levels * stride)
            if stride == 1:
                return (left_product.reshape(-1, levels) @ conjugate.T).view(states.shape)
            return (conjugate @ left_product.reshape(-1, levels, stride)).reshape(states.shape)

        return apply

    def phase_map(self, phases: Tensor, mode: int) -> Map:
        """Return the map ρ → UρU† for U = diag(phases) on one mode. `phases` has shape (q,)."""
        return self.elementwise_map(phases[:, None] * phases.conj(), mode)

    def elementwise_map(self, matrix: Tensor, mode: int) -> Map:
        """Return the map that multiplies each element of a mode's state by that of a `matrix`."""
        levels = self.dims[mode]
        stride = self.stride(mode)
        factors = matrix.view(-1, 1)

        def apply(states: Tensor) -> Tensor:
            return (states.reshape(-1, levels**2, stride) * factors).view(states.shape)

        return apply

    def population_map(self, matrix: Tensor, mode: int) -> Map:
        """Return the map that drops a mode's coherences and applies a matrix to its populations.

        The matrix is real, with shape (q, q). Measurements and resets have this form.
        """
        levels = self.dims[mode]
        stride = self.stride(mode)
        complex_matrix = matrix + 0j
        diagonal = slice(None, None, levels + 1)  # of a q × q matrix that is flattened by rows

        def apply(states: Tensor) -> Tensor:
            before = states.reshape(-1, levels**2, stride)
            after = torch.zeros_like(before)
            after[:, diagonal] = complex_matrix @ before[:, diagonal]
            return after.view(states.shape)

        return apply


@cache
def layout_of(dims: tuple[int, ...]) -> Layout:
    """Return the shared `Layout` for modes with these numbers of levels."""
    return Layout(dims)
