"""An operator as a list of oscillating matrix elements."""

from typing import Any, NamedTuple

import numpy as np


class Terms(NamedTuple):
    """Σ amplitude · exp(i·frequency·t) |row⟩⟨column|. Conjugate terms are listed too.

    Amplitudes and frequencies are arrays, or tensors where they need gradients.
    """

    rows: np.ndarray
    columns: np.ndarray
    amplitudes: Any
    frequencies: Any

    def where(self, mask: np.ndarray) -> "Terms":
        return Terms(*(part[mask] for part in self))

    def mean(self, size: int, start: float, end: float) -> np.ndarray:
        """The matrix, averaged over a span of time."""
        phases = np.exp(0.5j * self.frequencies * (start + end))
        values = self.amplitudes * phases * np.sinc(self.frequencies * (end - start) / (2 * np.pi))
        matrix = np.zeros((size, size), complex)
        np.add.at(matrix, (self.rows, self.columns), values)
        return matrix


def join(*parts: Terms) -> Terms:
    return Terms(*map(np.concatenate, zip(*parts, strict=True)))


def matches(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of indices (i, j) with left[i] == right[j]."""
    order = np.argsort(right, kind="stable")
    low, high = (np.searchsorted(right[order], left, side) for side in ("left", "right"))
    first = np.repeat(np.arange(len(left)), high - low)
    return first, order[np.arange(len(first)) + np.repeat(high - np.cumsum(high - low), high - low)]
