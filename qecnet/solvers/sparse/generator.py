"""A Lindbladian given by its elements, and its matrix on some sectors."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.solvers.sparse.pattern import Pattern, Selection

LARGEST_SECTOR = 1500  # of which a propagator is made

_POWER_STEPS = 8


class Block(NamedTuple):
    """dx[row]/dt = diagonal[row]·x[row] + Σ amplitude · exp(i·frequency·t) · x[column].

    `rows`, `columns`, `amplitudes` and `frequencies` have one entry for each term. The sectors lie
    between the `edges`.
    """

    diagonal: Tensor
    rows: np.ndarray  # sorted
    columns: np.ndarray
    amplitudes: Tensor
    frequencies: Tensor | None  # None if the block is constant
    edges: np.ndarray  # of the sectors

    def in_interaction_picture(self) -> "Block":
        """The equation for exp(−i·Im(diagonal)·t)·x, in which only the couplings oscillate."""
        turning = self.diagonal.imag
        frequencies = turning[self.columns] - turning[self.rows]
        if self.frequencies is not None:
            frequencies = frequencies + self.frequencies
        return self._replace(diagonal=self.diagonal.real + 0j, frequencies=frequencies)

    def phases(self, times: np.ndarray) -> Tensor:
        """The factors, shape (times, 1, m), that lead back from the interaction picture."""
        instants = torch.as_tensor(times, device=self.diagonal.device)
        return torch.exp(1j * instants[:, None, None] * self.diagonal.imag)

    def fastest_oscillation(self) -> float:
        if self.frequencies is None:
            return 0.0
        return float(abs(self.frequencies.numpy(force=True)).max(initial=0))

    def norm(self) -> float:
        """A bound on the modulus of the eigenvalues, at any time."""
        sizes, size = abs(self.amplitudes.numpy(force=True)), len(self.diagonal)
        sums = [np.bincount(index, sizes, size) for index in (self.rows, self.columns)]
        return min(float((abs(self.diagonal.numpy(force=True)) + s).max()) for s in sums)

    def radius(self) -> float:
        """The same, but tighter: a cascade of jumps adds to the norm, and not to this."""
        sizes, own = (abs(x.numpy(force=True)) for x in (self.amplitudes, self.diagonal))
        weights, bound = np.ones(len(own)), self.norm()
        for _ in range(_POWER_STEPS if 0 < bound < np.inf else 0):  # Collatz and Wielandt's bound
            images = own * weights + np.bincount(self.rows, sizes * weights[self.columns], len(own))
            bound = min(bound, float((images / weights).max()))
            weights = images / images.max() + weights / 100
        return bound


class SparseLindbladian(NamedTuple):
    """H(t) = diag(energies) + Σ amplitude · exp(i·frequency·t) |row⟩⟨column|, and constant jumps.

    `pattern` has the rows and the columns, of the terms with these `amplitudes` and `frequencies`
    and of the `jumps`. Each term of H is listed with its conjugate. If `rough` is set, an estimate
    that ignores the tolerance is allowed.
    """

    pattern: Pattern
    energies: Tensor
    amplitudes: Tensor
    frequencies: Tensor | None  # None if H is constant
    jumps: Tensor  # √rate included
    rough: bool = False  # see `implicit.rough_estimate`

    def tensors(self) -> list[Any]:
        return [self.energies, self.amplitudes, self.frequencies, self.jumps]

    def later(self, time: float) -> "SparseLindbladian":
        """The same equation, with its clock started at `time`."""
        if self.frequencies is None or not time:
            return self
        return self._replace(amplitudes=self.amplitudes * torch.exp(1j * time * self.frequencies))

    def block(self, selection: Selection) -> Block:
        pattern, (first, second) = self.pattern, self.pattern.decay_pairs
        parts = torch.cat([-1j * self.energies, -self.jumps[first].conj() * self.jumps[second] / 2])
        rest = add_up(parts, pattern.rest_of, len(pattern.rest))
        values = torch.cat([-1j * self.amplitudes, rest, self.jumps, rest.new_ones(1)])
        constant, entries = selection.constant, selection.entries
        diagonal = values[constant.left] * values[constant.right].conj()
        frequencies = self.frequencies
        if frequencies is not None:
            padded = torch.nn.functional.pad(frequencies, (0, len(values) - len(frequencies)))
            frequencies = padded[entries.left] - padded[entries.right]
        return Block(
            add_up(diagonal, constant.rows, len(selection.elements)),
            entries.rows,
            entries.columns,
            values[entries.left] * values[entries.right].conj(),
            frequencies,
            selection.edges,
        )


def side_by_side(columns: Sequence[np.ndarray]) -> np.ndarray:
    """Each sector's columns in its own rows. Sectors do not mix, so one vector serves them all."""
    width = max(part.shape[1] for part in columns)
    return np.vstack([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in columns])


def sector_matrices(act: Callable[[np.ndarray], np.ndarray], edges: np.ndarray) -> list[np.ndarray]:
    """A linear map's matrix on each sector. It acts on columns, and on all sectors at once."""
    images = act(side_by_side([np.eye(size) for size in np.diff(edges)]))
    return [part[..., : part.shape[-2]].copy() for part in np.split(images, edges[1:-1], axis=-2)]


def add_up(values: Tensor, places: np.ndarray, size: int) -> Tensor:
    """For each of `size` places, the sum of the values there."""
    index = torch.as_tensor(places, device=values.device)
    return values.new_zeros(size).index_add(0, index, values)
