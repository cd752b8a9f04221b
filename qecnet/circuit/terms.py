"""A Hamiltonian as a list of oscillating matrix elements, and the averaging of fast ones."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

_NEGLIGIBLE = 1e-7  # of the strongest slow term


class Terms(NamedTuple):
    """Σ amplitude · exp(i·frequency·t) |row⟩⟨column|. Conjugate terms are listed too."""

    rows: np.ndarray
    columns: np.ndarray
    amplitudes: np.ndarray
    frequencies: np.ndarray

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


def in_frame(matrix: np.ndarray, frame: np.ndarray, frequency: float = 0.0) -> Terms:
    """matrix · exp(i·frequency·t), seen from where state k rotates at frame[k]."""
    rows, columns = np.nonzero(abs(matrix) > 1e-9 * abs(matrix).max())
    return Terms(
        rows, columns, matrix[rows, columns] + 0j, frame[rows] - frame[columns] + frequency
    )


def second_order(fast: Terms, window: float) -> Terms:
    """What fast terms leave on average: Stark shifts, and Raman couplings slower than `window`.

    Two terms that lead to one state, from i at ω₁ and from j at ω₂, give
    −½(1/ω₁ + 1/ω₂) conj(a₁) a₂ exp(i(ω₂ − ω₁)t) |i⟩⟨j|.
    """
    found = [fast.where(np.zeros(0, int))]
    for state in np.unique(fast.rows):
        into = fast.where(fast.rows == state)
        _, sources, amplitudes, omegas = into.where(np.argsort(into.frequencies))
        low, high = np.searchsorted(omegas, [omegas - window, omegas + window])
        first = np.repeat(np.arange(len(omegas)), high - low)
        second = np.concatenate([np.arange(*span) for span in zip(low, high, strict=True)])
        inverse = (1 / omegas[first] + 1 / omegas[second]) / 2
        strengths = -inverse * amplitudes[first].conj() * amplitudes[second]
        found.append(
            Terms(sources[first], sources[second], strengths, omegas[second] - omegas[first])
        )
    return join(*found)


def average(terms: Terms, cutoff: float, linewidth: float) -> Terms:
    """Keep the terms slower than `cutoff`, and replace the rest by their second-order effect."""
    slow = abs(terms.frequencies) <= cutoff
    # A faint term is left out at once; its pairs would be most of the work.
    shifts = abs(terms.amplitudes) ** 2 / np.maximum(abs(terms.frequencies), cutoff)
    fast = terms.where(~slow & (shifts > 1e-12 * linewidth))
    merged = merge(join(terms.where(slow), second_order(fast, cutoff)))
    sizes = abs(merged.amplitudes)
    effects = sizes * np.minimum(1, sizes / np.maximum(abs(merged.frequencies) - linewidth, 1e-300))
    return merged.where(effects > _NEGLIGIBLE * effects.max(initial=0))


def micromotion(terms: Terms, cutoff: float, size: int, time: float) -> np.ndarray:
    """The unitary that adds, to a state of the averaged model, the quiver that fast terms cause."""
    fast = terms.where(abs(terms.frequencies) > cutoff)
    kick = fast._replace(amplitudes=-fast.amplitudes / fast.frequencies)
    return scipy.linalg.expm(kick.mean(size, time, time))


def merge(terms: Terms) -> Terms:
    """Add up the terms of one element whose frequencies differ only by rounding."""
    keys = np.column_stack([terms.rows, terms.columns, np.round(terms.frequencies * 1e7) + 0.0])
    _, first, group = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    amplitudes = np.zeros(len(first), complex)
    np.add.at(amplitudes, group.ravel(), terms.amplitudes)
    return terms.where(first)._replace(amplitudes=amplitudes)


def _strongest(line: Terms) -> float:
    return line.frequencies[abs(line.amplitudes).argmax()]


def split_by_frequency(terms: Terms, gap: float) -> list[Terms]:
    """A jump operator's lines. The bath tells apart those more than `gap` apart."""
    ordered = terms.where(np.argsort(terms.frequencies))
    edges = np.flatnonzero(np.diff(ordered.frequencies) > gap) + 1
    lines = [ordered.where(part) for part in np.split(np.arange(len(ordered.rows)), edges)]
    return [
        line._replace(frequencies=line.frequencies - _strongest(line))
        for line in lines
        if len(line.rows)
    ]
