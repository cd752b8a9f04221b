"""How fast an equation oscillates and decays in each panel, from its non-zero elements alone."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
import torch

from qecnet.inputs import tensors
from qecnet.solvers.varying.expansion import Part
from qecnet.solvers.varying.panels import Panels, basis_at

_CHUNK_ELEMENTS = 2**17  # that are looked at together
_LOOKS = 7  # in a panel


class _Operator:
    """The elements that may be non-zero, and their transposes."""

    def __init__(self, part: Part) -> None:
        self.size = n = len(part.constant)
        given = [part.constant[None], *([] if part.operators is None else [part.operators])]
        matrices = np.concatenate([each.numpy(force=True) for each in given]).reshape(-1, n * n)
        used = matrices.any(0) | np.eye(n, dtype=bool).ravel()
        used[part.places] = True
        places = np.flatnonzero(used.reshape(n, n) | used.reshape(n, n).T)
        self.rows, self.columns = np.divmod(places, n)
        self.transposes = np.searchsorted(places, self.columns * n + self.rows)
        self._starts = np.searchsorted(self.rows, np.arange(n))
        self._constant, self._scaled = matrices[0, places], matrices[1:, places]
        count, filled = len(part.places), np.searchsorted(places, part.places)
        self.functions = len(self._scaled) + count
        self._filling = count and scipy.sparse.csr_array(
            (np.ones(count), (np.arange(count), filled)), (count, len(places))
        )

    def at(self, values: np.ndarray) -> np.ndarray:
        """[look, element], for the `values` of its functions. If it has none, there is one look."""
        if not self.functions:
            return self._constant[None]
        elements = self._constant + values[:, : len(self._scaled)] @ self._scaled
        if self.functions > len(self._scaled):
            elements += values[:, len(self._scaled) :] @ self._filling
        return elements

    def row_sums(self, sizes: np.ndarray) -> np.ndarray:
        return np.add.reduceat(sizes, self._starts, axis=1)


def checked_rates(parts: Sequence[Part], panels: Panels) -> np.ndarray:
    """Bounds on the fastest oscillation and decay, shape (panels, 2). H must be Hermitian."""
    operators, series = list(map(_Operator, parts)), panels.series.numpy(force=True)
    basis = basis_at(np.linspace(0, 1, min(_LOOKS, series.shape[1])), series.shape[1] - 1)
    count = max(1, _CHUNK_ELEMENTS // len(basis) // max(len(op.rows) for op in operators))
    ends, rates = np.cumsum([op.functions for op in operators]), np.zeros((len(series), 2))
    for first in range(0, len(series), count):
        values = (basis @ series[first : first + count]).reshape(-1, series.shape[2])
        pairs = zip(operators, np.split(values, ends[:-1], axis=1), strict=True)
        (hamiltonian, h), *jumps = ((op, op.at(own)) for op, own in pairs)
        _check_hermitian(hamiltonian, h, np.repeat(panels.edges[first : first + count], len(basis)))
        found = np.zeros((len(values), 2))
        found[:, 0], found[:, 1] = _spread(hamiltonian, h), sum(_decay(*jump) for jump in jumps)
        rates[first : first + count] = 2 * found.reshape(-1, len(basis), 2).max(1)
    return rates


def _check_hermitian(op: _Operator, elements: np.ndarray, times: np.ndarray) -> None:
    skew, size = (abs(x).max(1) for x in (elements - elements[:, op.transposes].conj(), elements))
    for look in np.flatnonzero(skew > 1e-6 * size + 1e-12) if op.functions else [0]:
        matrix = np.zeros((op.size, op.size), complex)
        matrix[op.rows, op.columns] = elements[look]
        near = f" near t = {times[look]:g}" * bool(op.functions)
        tensors.check_hermitian(torch.from_numpy(matrix), f"hamiltonian{near}")


def _spread(op: _Operator, elements: np.ndarray) -> np.ndarray:
    is_diagonal = op.rows == op.columns
    centred = elements - elements[:, is_diagonal].mean(1, keepdims=True) * is_diagonal
    return op.row_sums(abs(centred)).max(1)


def _decay(op: _Operator, elements: np.ndarray) -> np.ndarray:
    """The largest row sum of |L|ᵀ|L|."""
    sizes = abs(elements)
    return op.row_sums((sizes * op.row_sums(sizes)[:, op.rows])[:, op.transposes]).max(1)
