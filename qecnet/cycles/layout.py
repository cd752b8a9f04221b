"""Density matrices with the two indices of each mode side by side, and maps of single modes.

The largest mode comes last. A map of a small mode is then one product with long rows, and a map
of the largest is two products of whole matrices.
"""

import math
from collections.abc import Callable
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]  # of flat states, shape (b, n²)

_SMALL = 6  # levels, up to which a superoperator is quicker than two products


class Layout:
    def __init__(self, dims: tuple[int, ...]) -> None:
        self.dims, self.size = dims, math.prod(dims)
        self.order = sorted(range(len(dims)), key=dims.__getitem__)
        self._axes = [0, *(1 + mode + side for mode in self.order for side in (0, len(dims)))]
        self._shape = [dims[mode] for mode in self.order for _ in range(2)]

    def flat(self, matrices: Tensor) -> Tensor:
        paired = matrices.reshape(-1, *self.dims, *self.dims).permute(self._axes)
        return paired.reshape(len(matrices), -1)

    def matrices(self, states: Tensor) -> Tensor:
        plain = states.reshape(-1, *self._shape).permute(np.argsort(self._axes).tolist())
        return plain.reshape(-1, self.size, self.size)

    @cached_property
    def elements(self) -> np.ndarray:
        """For each place in a flat state, its place in the matrix, counted by rows."""
        return self.flat(torch.arange(self.size**2)[None])[0].numpy()

    def around(self, mode: int) -> tuple[int, int]:
        """The levels of a mode, and the number of elements that come after its two indices."""
        later = self.order[self.order.index(mode) + 1 :]
        return self.dims[mode], math.prod(self.dims[each] for each in later) ** 2

    def superoperator(self, matrix: Tensor, mode: int) -> Map:
        """A `matrix` that acts on the pair of indices of one mode."""
        levels, after = self.around(mode)
        if after == 1:
            return lambda x: (x.reshape(-1, levels**2) @ matrix.T).view(x.shape)
        return lambda x: (matrix @ x.reshape(-1, levels**2, after)).reshape(x.shape)

    def sandwich(self, operator: Tensor, mode: int) -> Map:
        """ρ → UρU†."""
        levels, after = self.around(mode)
        if levels <= _SMALL:
            operator = operator.contiguous()
            return self.superoperator(torch.kron(operator, operator.conj()), mode)
        conjugate = operator.conj().resolve_conj()

        def apply(x: Tensor) -> Tensor:
            left = operator @ x.reshape(-1, levels, levels * after)
            if after == 1:
                return (left.reshape(-1, levels) @ conjugate.T).view(x.shape)
            return (conjugate @ left.reshape(-1, levels, after)).reshape(x.shape)

        return apply

    def diagonal(self, phases: Tensor, mode: int) -> Map:
        """ρ → UρU†, for a diagonal U."""
        levels, after = self.around(mode)
        factors = (phases[:, None] * phases.conj()).view(-1, 1)
        return lambda x: (x.reshape(-1, levels**2, after) * factors).view(x.shape)

    def populations(self, matrix: Tensor, mode: int) -> Map:
        """Coherences of the mode are dropped, and the `matrix` acts on its populations."""
        levels, after = self.around(mode)
        matrix = matrix + 0j

        def apply(x: Tensor) -> Tensor:
            before = x.reshape(-1, levels**2, after)
            result = torch.zeros_like(before)
            result[:, :: levels + 1] = matrix @ before[:, :: levels + 1]
            return result.view(x.shape)

        return apply

    def transposed_basis(self, basis: Tensor, mode: int) -> Map:
        """ρ → VρVᵀ for a real V, with the mode's two indices exchanged, which saves a copy."""
        levels, after = self.around(mode)

        def left(x: Tensor) -> Tensor:
            parts = torch.view_as_real(x.resolve_conj()).reshape(-1, levels, 2 * levels * after)
            product = torch.bmm(basis.expand(len(parts), -1, -1), parts)
            return torch.view_as_complex(product.view(-1, levels, levels, after, 2))

        return lambda x: left(left(x).transpose(1, 2).contiguous()).view(x.shape)


layout_of = cache(Layout)
