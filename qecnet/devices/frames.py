"""Rotating frames, and the averaging of fast terms: Stark shifts, Raman couplings and lines.

The training model of a device and the circuit's simulations are both made with these.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from qecnet.solvers.terms import Terms, join

_NEGLIGIBLE = 1e-7  # of the strongest slow term


@dataclass(frozen=True)
class View:
    """The factor on each element of ρ at a time, if the states turn at these frequencies."""

    turning: Tensor
    kept: Tensor | None = None  # 0 for the elements that are dropped

    def __call__(self, time: float) -> Tensor:
        phases = torch.exp(-1j * time * self.turning)
        factors = torch.outer(phases, phases.conj())
        return factors if self.kept is None else factors * self.kept


def in_frame(matrix: np.ndarray, frame: np.ndarray, frequency: float = 0.0) -> Terms:
    """matrix · exp(i·frequency·t), seen from where state k rotates at frame[k]."""
    rows, columns = np.nonzero(abs(matrix) > 1e-9 * abs(matrix).max())
    frequencies = frame[rows] - frame[columns] + frequency
    return Terms(rows, columns, matrix[rows, columns] + 0j, frequencies)


def slow_pairs(fast: Terms, window: float) -> tuple[np.ndarray, np.ndarray]:
    """Every pair of terms that lead to one state, at frequencies within `window` of each other."""
    pairs = [np.zeros((2, 0), int)]
    for state in np.unique(fast.rows):
        into = np.flatnonzero(fast.rows == state)
        into = into[np.argsort(fast.frequencies[into])]
        omegas = fast.frequencies[into]
        low, high = np.searchsorted(omegas, [omegas - window, omegas + window])
        counts = high - low
        second = into[np.arange(counts.sum()) + np.repeat(high - np.cumsum(counts), counts)]
        pairs.append(np.array([np.repeat(into, counts), second]))
    first, second = np.hstack(pairs)
    return first, second


def pair_terms(fast: Terms, first: np.ndarray, second: np.ndarray, inverse: Any) -> Terms:
    """The average effect of pairs of fast terms. `inverse` is 1/ω of each, or a damped form.

    Two terms that lead to one state, from i at ω₁ and from j at ω₂, give
    −½(1/ω₁ + 1/ω₂) conj(a₁) a₂ exp(i(ω₂ − ω₁)t) |i⟩⟨j|.
    """
    _, sources, amplitudes, omegas = fast
    mean = (inverse[first].conj() + inverse[second]) / 2
    strengths = -mean * amplitudes[first].conj() * amplitudes[second]
    return Terms(sources[first], sources[second], strengths, omegas[second] - omegas[first])


def second_order(fast: Terms, window: float) -> Terms:
    """Stark shifts, and the Raman couplings that are slower than `window`."""
    return pair_terms(fast, *slow_pairs(fast, window), 1 / fast.frequencies)


def average(
    terms: Terms, cutoff: float, linewidth: float, among: np.ndarray | None = None
) -> Terms:
    """Keep the terms slower than `cutoff`, and replace the rest by their second-order effect.

    If the mask `among` is given, a term that leads beyond those states is kept only on resonance.
    """
    slow = abs(terms.frequencies) <= cutoff
    if among is not None:
        slow &= (among[terms.rows] & among[terms.columns]) | (abs(terms.frequencies) <= linewidth)
    # A faint term is left out at once; its pairs would be most of the work.
    shifts = abs(terms.amplitudes) ** 2 / np.maximum(abs(terms.frequencies), linewidth)
    fast = terms.where(~slow & (shifts > 1e-11 * linewidth))

    def effects(terms: Terms) -> np.ndarray:
        sizes = abs(terms.amplitudes)
        return sizes * sizes / np.maximum(abs(terms.frequencies) - linewidth, sizes + 1e-300)

    pairs = second_order(fast, cutoff)
    faint = _NEGLIGIBLE * effects(terms.where(slow)).max(initial=0)
    merged = merge(join(terms.where(slow), pairs.where(effects(pairs) > faint / 100)))
    return merged.where(effects(merged) > faint)


def micromotion(terms: Terms, cutoff: float, size: int, time: float) -> np.ndarray:
    """The unitary that adds the small, fast oscillations to a state of the averaged model."""
    fast = terms.where(abs(terms.frequencies) > cutoff)
    kick = fast._replace(amplitudes=-fast.amplitudes / fast.frequencies)
    return scipy.linalg.expm(kick.mean(size, time, time))


def merge(terms: Terms) -> Terms:
    """Add up the terms of one element whose frequencies differ only by rounding."""
    keys = np.array([np.round(terms.frequencies * 1e7), terms.columns, terms.rows])
    order = np.lexsort(keys)
    starts = np.flatnonzero(np.diff(keys[:, order], prepend=np.nan).any(0))
    amplitudes = np.add.reduceat(terms.amplitudes[order], starts, dtype=complex)
    return terms.where(order[starts])._replace(amplitudes=amplitudes)


def line_labels(frequencies: np.ndarray, gaps: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each term's spectral line. A line ends with its group, or at a step wider than `gaps`."""
    order = np.lexsort([frequencies, groups])
    apart = np.diff(frequencies[order], prepend=np.inf) > gaps[order]
    labels = np.empty(len(order), int)
    labels[order] = np.cumsum(apart | (np.diff(groups[order], prepend=groups[order[:1]]) != 0))
    return labels


def split_by_frequency(terms: Terms, gap: float) -> list[Terms]:
    """Split a jump operator into spectral lines more than `gap` apart, which the bath resolves.

    Each line's frequencies are counted from that of its strongest term.
    """
    ordered = terms.where(np.argsort(terms.frequencies))
    labels = line_labels(ordered.frequencies, np.full(len(terms.rows), gap), 0 * terms.rows)
    lines = [ordered.where(labels == label) for label in np.unique(labels)]
    for line in lines:  # these are copies
        line.frequencies[:] -= line.frequencies[abs(line.amplitudes).argmax()]
    return lines
