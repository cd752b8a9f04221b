"""A Lindbladian that is given by its matrix elements, and its matrix on some sectors.

Devices build a `SparseLindbladian`. `sectors.evolve_in_sectors` turns it into a `Block`, the linear
differential equation that every method of this package solves. Both hold tensors, so that gradients
pass from a solution back to the parameters of the device.

A *device* here is a model of a driven circuit. A *sector* is a set of elements of ρ that 𝓛 couples
only to each other. A `Selection` lists some sectors, and the *entries* of 𝓛 on them. Each entry is
a product v[left]·conj(v[right]) of two numbers from one list v of *values*. That is because each
term of 𝓛ρ = Gρ + ρG† + Σ LρL†, with G = −iH − ½ΣL†L, multiplies ρ by one matrix element from the
left and one from the right. So v holds the elements of G and of the L, and a 1 for the side of ρ
on which G does not act.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.solvers.sparse.pattern import Pattern, Selection

MAX_PROPAGATOR_SIZE = 1500  # elements in the largest sector for which a propagator is computed

_POWER_ITERATIONS = 8


class Block(NamedTuple):
    """The equation dx/dt = A(t)·x for the m elements of ρ in some sectors.

    Written out, with a sum over the terms in that row:

        dx[row]/dt = diagonal[row]·x[row] + Σ amplitude·exp(i·frequency·t)·x[column].

    Attributes:
        diagonal: the constant diagonal of A, shape (m,).
        rows: the row of each term. They are sorted.
        columns: the column of each term.
        amplitudes: the complex amplitude of each term.
        frequencies: the angular frequency of each term, or None if the block is constant.
        edges: where each sector starts, and where the last one ends.
    """

    diagonal: Tensor
    rows: np.ndarray
    columns: np.ndarray
    amplitudes: Tensor
    frequencies: Tensor | None
    edges: np.ndarray

    def in_interaction_picture(self) -> "Block":
        """The equation for exp(−i·Im(diagonal)·t)·x, in which only the couplings oscillate."""
        element_frequencies = self.diagonal.imag
        frequencies = element_frequencies[self.columns] - element_frequencies[self.rows]
        if self.frequencies is not None:
            frequencies = frequencies + self.frequencies
        return self._replace(diagonal=self.diagonal.real + 0j, frequencies=frequencies)

    def adjoint_from(self, end_time: float) -> "Block":
        """The equation dy/ds = A†(end_time − s)·y, which carries a gradient back from that time."""
        amplitudes = self.amplitudes
        if self.frequencies is not None:
            amplitudes = amplitudes * torch.exp(1j * end_time * self.frequencies)
        # Conjugating a term and reversing time each flip the sign of its frequency, so that stays.
        order = np.argsort(self.columns, kind="stable")
        return Block(
            diagonal=self.diagonal.conj().resolve_conj(),
            rows=self.columns[order],
            columns=self.rows[order],
            amplitudes=amplitudes[order].conj().resolve_conj(),
            frequencies=None if self.frequencies is None else self.frequencies[order],
            edges=self.edges,
        )

    def phases(self, times: np.ndarray) -> Tensor:
        """The factors that lead back from the interaction picture, shape (len(`times`), 1, m)."""
        instants = torch.as_tensor(times, device=self.diagonal.device)
        return torch.exp(1j * instants[:, None, None] * self.diagonal.imag)

    def fastest_oscillation(self) -> float:
        """The largest absolute frequency of a term."""
        if self.frequencies is None:
            return 0.0
        return float(abs(self.frequencies.numpy(force=True)).max(initial=0))

    def norm(self) -> float:
        """A bound on the modulus of the eigenvalues of A, at any time.

        It is the largest row sum or the largest column sum of |A|, whichever is smaller.
        """
        couplings = abs(self.amplitudes.numpy(force=True))
        diagonal = abs(self.diagonal.numpy(force=True))
        row_sums = diagonal + np.bincount(self.rows, couplings, len(diagonal))
        column_sums = diagonal + np.bincount(self.columns, couplings, len(diagonal))
        return min(float(row_sums.max()), float(column_sums.max()))

    def radius(self) -> float:
        """A tighter bound than `norm`, which overestimates the effect of a cascade of jumps.

        By the Collatz–Wielandt formula, max(|A|·w / w) bounds the spectral radius for any positive
        vector w. A few power iterations find a good w.
        """
        bound = self.norm()
        if not 0 < bound < np.inf:
            return bound
        couplings = abs(self.amplitudes.numpy(force=True))
        diagonal = abs(self.diagonal.numpy(force=True))
        weights = np.ones(len(diagonal))
        for _ in range(_POWER_ITERATIONS):
            coupled = np.bincount(self.rows, couplings * weights[self.columns], len(diagonal))
            image = diagonal * weights + coupled
            bound = min(bound, float((image / weights).max()))
            weights = image / image.max() + weights / 100  # the second part keeps them positive
        return bound


class SparseLindbladian(NamedTuple):
    """A master equation with constant jump operators and the Hamiltonian

        H(t) = diag(energies) + Σ amplitude·exp(i·frequency·t) |row⟩⟨column|.

    Attributes:
        pattern: the rows and columns of the terms of H and of the elements of the jump operators.
        energies: the constant diagonal of H, shape (n,).
        amplitudes: the amplitude of each term of H. A term's conjugate is listed as well.
        frequencies: the angular frequency of each term, or None if H is constant.
        jumps: the elements of the jump operators, including the square roots of their rates.
        rough: whether an estimate that ignores the tolerance is allowed. See `implicit`.
    """

    pattern: Pattern
    energies: Tensor
    amplitudes: Tensor
    frequencies: Tensor | None
    jumps: Tensor
    rough: bool = False

    def tensors(self) -> list[Tensor | None]:
        """The fields through which a gradient can pass. The frequencies may be None."""
        return [self.energies, self.amplitudes, self.frequencies, self.jumps]

    def later(self, time: float) -> "SparseLindbladian":
        """The same equation, with its clock started at `time`."""
        if self.frequencies is None or not time:
            return self
        return self._replace(amplitudes=self.amplitudes * torch.exp(1j * time * self.frequencies))

    def block(self, selection: Selection) -> Block:
        """The matrix of 𝓛 on the sectors of that `selection`."""
        values = self._values()
        constant = selection.constant  # the entries on the diagonal that do not oscillate
        entries = selection.entries  # all the others
        diagonal_parts = values[constant.left] * values[constant.right].conj()

        frequencies = None
        if self.frequencies is not None:
            # The terms of H come first among the values, and all the others are static.
            static_count = len(values) - len(self.frequencies)
            value_frequencies = torch.nn.functional.pad(self.frequencies, (0, static_count))
            frequencies = value_frequencies[entries.left] - value_frequencies[entries.right]

        return Block(
            diagonal=add_up(diagonal_parts, constant.rows, len(selection.elements)),
            rows=entries.rows,
            columns=entries.columns,
            amplitudes=values[entries.left] * values[entries.right].conj(),
            frequencies=frequencies,
            edges=selection.edges,
        )

    def _values(self) -> Tensor:
        """The list of values to which the entries refer.

        In this order: the terms of −iH, the static part of G, the elements of the L, and 1.
        """
        # The static part is −i·diag(energies) − ½ΣL†L, and L†L multiplies pairs of jump elements.
        # `static_index` says to which non-zero element of it each energy and each pair adds.
        first, second = self.pattern.decay_pairs
        energy_parts = -1j * self.energies
        decay_parts = -self.jumps[first].conj() * self.jumps[second] / 2
        static = add_up(
            torch.cat([energy_parts, decay_parts]),
            self.pattern.static_index,
            len(self.pattern.static_places),
        )
        return torch.cat([-1j * self.amplitudes, static, self.jumps, static.new_ones(1)])


def sector_slices(edges: np.ndarray) -> list[slice]:
    """The range of each sector among the elements of a block with these `edges`."""
    return [slice(start, end) for start, end in itertools.pairwise(edges)]


def stack_sectors(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Join column vectors of the single sectors into column vectors of the whole block.

    Sectors do not mix, so one vector of the block can carry a vector of each of them. The arrays
    have shapes (sector size, k), and those with a smaller k are padded with zeros.
    """
    width = max(part.shape[1] for part in columns)
    padded = [np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in columns]
    return np.vstack(padded)


def sector_matrices(
    linear_map: Callable[[np.ndarray], np.ndarray], edges: np.ndarray
) -> list[np.ndarray]:
    """The square matrix of a linear map on each sector, from a single call of the map.

    The map takes columns of shape (m, k), and gives their images, of shape (..., m, k).
    """
    identities = [np.eye(size) for size in np.diff(edges)]
    images = linear_map(stack_sectors(identities))
    matrices = []
    for sector in sector_slices(edges):
        size = sector.stop - sector.start
        matrices.append(images[..., sector, :size].copy())
    return matrices


def add_up(values: Tensor, places: np.ndarray, size: int) -> Tensor:
    """A vector of length `size`, to which each of the `values` adds at its index in `places`."""
    index = torch.as_tensor(places, device=values.device)
    return values.new_zeros(size).index_add(0, index, values)
