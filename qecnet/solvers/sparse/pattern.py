"""Which elements of ρ a master equation couples, and the sectors into which they fall."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qecnet.inputs import limits
from qecnet.solvers.terms import matches


class Entries(NamedTuple):
    """𝓛[row, column] += v[left] · conj(v[right]), for the values v of `Pattern`."""

    rows: np.ndarray
    columns: np.ndarray
    left: np.ndarray
    right: np.ndarray

    def where(self, mask: np.ndarray) -> "Entries":
        return Entries(*(part[mask] for part in self))


class Selection(NamedTuple):
    """Some sectors, one after another. Rows and columns count within `elements`."""

    elements: np.ndarray  # of the flattened ρ
    edges: np.ndarray  # where each sector starts, and where the last ends
    mirrored: np.ndarray  # whether an element's transpose lies in a sector that is left out
    constant: Entries  # on the diagonal
    entries: Entries  # all others, sorted by row


class Pattern:
    """The places of the elements of H and of the jump operators, whatever their values.

    With G = −iH − ½ΣL†L, the values v are, in this order: the terms of H times −i; the elements
    of the constant rest of G, at `rest`; the elements of the jump operators; and 1.

    Args:
        size: the dimension n.
        hamiltonian: the rows and columns of the terms of H, shape (2, h).
        jumps: the row, the column and the operator of each element of a jump, shape (3, j).
    """

    def __init__(self, size: int, hamiltonian: np.ndarray, jumps: np.ndarray) -> None:
        self.size, self.hamiltonian, self.jumps = size, hamiltonian, jumps
        rows, columns, operators = jumps
        self.decay_pairs = first, second = matches(*[operators * size + rows] * 2)
        places = np.append(np.arange(size) * (size + 1), columns[first] * size + columns[second])
        self.rest, self.rest_of = np.unique(places, return_inverse=True)
        self._selections: dict[tuple[int, ...], Selection] = {}

    @cached_property
    def entries(self) -> Entries:
        n, (jump_rows, jump_columns, operators) = self.size, self.jumps
        rows, columns = np.hstack([self.hamiltonian, np.divmod(self.rest, n)])
        count = 2 * n * len(rows) + int((np.bincount(operators) ** 2).sum())
        limits.check_array_size(8 * count, "the couplings between the elements of ρ")
        term, other = np.indices((len(rows), n)).reshape(2, -1)
        one = np.full(len(term), len(rows) + len(operators))
        p, q = matches(operators, operators)
        parts = [
            (rows[term] * n + other, columns[term] * n + other, term, one),
            (other * n + rows[term], other * n + columns[term], one, term),
            (
                jump_rows[p] * n + jump_rows[q],
                jump_columns[p] * n + jump_columns[q],
                len(rows) + p,
                len(rows) + q,
            ),
        ]
        return Entries(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def sectors(self) -> np.ndarray:
        """The sector of each element of the flattened ρ. 𝓛 never mixes two sectors."""
        links = self.entries
        graph = scipy.sparse.coo_array(
            (np.ones(len(links.rows), bool), (links.rows, links.columns)), (self.size**2,) * 2
        )
        return scipy.sparse.csgraph.connected_components(graph, directed=False)[1]

    @cached_property
    def mirrors(self) -> np.ndarray:
        """For each element, the sector of its transpose."""
        return self.sectors.reshape(self.size, self.size).T.ravel()

    def sectors_of(self, used: np.ndarray) -> tuple[int, ...]:
        """The sectors of the marked elements; of two that are transposes, only the first."""
        return tuple(np.unique(np.minimum(self.sectors, self.mirrors)[used]).tolist())

    def select(self, sectors: tuple[int, ...]) -> Selection:
        if sectors not in self._selections:
            if len(self._selections) > 8:
                self._selections.clear()
            self._selections[sectors] = self._select(sectors)
        return self._selections[sectors]

    def _select(self, sectors: tuple[int, ...]) -> Selection:
        elements = np.flatnonzero(np.isin(self.sectors, sectors))
        elements = elements[np.argsort(self.sectors[elements], kind="stable")]
        place = np.full(self.size**2, -1)
        place[elements] = np.arange(len(elements))
        inside = self.entries.where(place[self.entries.rows] >= 0)
        inside = inside._replace(rows=place[inside.rows], columns=place[inside.columns])
        inside = inside.where(np.argsort(inside.rows, kind="stable"))
        oscillates = np.minimum(inside.left, inside.right) < self.hamiltonian.shape[1]
        constant = (inside.rows == inside.columns) & ~oscillates
        return Selection(
            elements,
            np.append(np.searchsorted(self.sectors[elements], sectors), len(elements)),
            (self.sectors != self.mirrors)[elements],
            inside.where(constant),
            inside.where(~constant),
        )
