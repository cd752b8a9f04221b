"""Adiabatic elimination of the elements of ρ that only far-detuned terms reach.

A tone on a transmon also acts on its next transition, hundreds of MHz away. The effect is tiny, but
the steps would have to follow that oscillation. Call such terms *fast*, and the elements that they
drive *slaved*. In the interaction picture a slaved element follows its sources at once,

    x[s] = Σ_c a·exp(i·f·t)·x[c] / (i·f + d[c] − d[s]),

where a and f are the amplitude and the frequency of the term from c to s, and d is the diagonal.
Putting that into the equations of the other elements, which are *kept*, leaves only slow terms.
See Brion, Pedersen and Mølmer, J. Phys. A 40, 1033 (2007). The trace is still conserved exactly.

The quotient a/f is the *mixing*. What is left out changes each slow coupling by a fraction of about
mixing². No tolerance controls that, so it is the model that asks for the elimination, and states
its size (see `FullModel.far_mixing`).

A *block* is the equation dx/dt = A(t)·x for m elements of ρ (see `generator.Block`). The elements
fall into *sectors*, which A does not mix, and `block.edges` holds the boundaries between those.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
import torch

from qecnet.solvers.sparse.generator import Block, sector_slices
from qecnet.solvers.terms import Terms, join, matches

_MIN_GAP = 4  # the ratio of the slowest fast term's frequency to the rate of all slow motion


class Elimination(NamedTuple):
    """A block without its slaved elements.

    Attributes:
        block: the equation of the kept elements, in the interaction picture.
        is_kept: a mask over the m elements of the original block.
        slaving: the terms that give each slaved element from the kept ones. Their rows and columns
            are those of the original block.
        mixing_squared: the largest sum of mixing² over the terms that leave one element.
    """

    block: Block
    is_kept: np.ndarray
    slaving: Terms
    mixing_squared: float

    def holds_for(self, vectors: np.ndarray, time: float) -> bool:
        """Whether the slaved elements of these vectors (b, m) follow their sources at that `time`.

        Any deviation from that would oscillate freely, and the elimination would lose it.
        """
        free_part = vectors - self.restore(vectors[:, self.is_kept], time)
        return bool(abs(free_part).max() <= self.mixing_squared * abs(vectors).max())

    def restore(self, kept_vectors: np.ndarray, time: float) -> np.ndarray:
        """The whole vectors (b, m) at that `time`, from their kept elements."""
        vectors = np.zeros((len(kept_vectors), len(self.is_kept)), complex)
        vectors[:, self.is_kept] = kept_vectors
        rows, columns, amplitudes, frequencies = self.slaving
        values = amplitudes * np.exp(1j * frequencies * time)
        np.add.at(vectors.T, rows, values[:, None] * vectors.T[columns])
        return vectors


def eliminate_fast_terms(block: Block, vectors: np.ndarray) -> Elimination | None:
    """Eliminate the fast terms of a block in the interaction picture; None if there are none.

    The `vectors`, shape (b, m), tell which elements are to be kept: those that slow terms connect
    to the largest element of each sector, and those that rotate with them.
    """
    assert block.frequencies is not None
    terms = Terms(block.rows, block.columns, block.amplitudes.numpy(), block.frequencies.numpy())
    # The couplings and the decay make the elements move too, so they count as a slow frequency.
    is_fast = above_gap(terms.frequencies, slow_rate=block.norm())
    if not is_fast.any():
        return None

    is_kept = _kept_elements(block, terms, is_fast, vectors)
    from_kept = is_kept[terms.columns]
    to_kept = is_kept[terms.rows]
    if (is_fast & from_kept & to_kept).any():
        return None  # the steps would have to follow these terms anyway

    decay = block.diagonal.real.numpy()
    outward = terms.where(from_kept & ~to_kept)
    denominators = 1j * outward.frequencies + decay[outward.columns] - decay[outward.rows]
    slaving = outward._replace(amplitudes=outward.amplitudes / denominators)
    mixing_squared_by_source = np.bincount(
        slaving.columns, weights=abs(slaving.amplitudes) ** 2, minlength=len(decay)
    )
    mixing_squared = float(mixing_squared_by_source.max())

    # The kept elements act on each other directly, and to second order through a slaved element.
    direct = terms.where(from_kept & to_kept)
    inward = terms.where(~from_kept & to_kept)
    second_order = _products(inward, slaving)
    slow = join(direct, second_order)
    return Elimination(_block_of_kept(block, slow, is_kept), is_kept, slaving, mixing_squared)


def above_gap(frequencies: np.ndarray, slow_rate: float) -> np.ndarray:
    """Mark the frequencies above the widest gap between them, if that gap is wide enough.

    Any that are below the `slow_rate` count as that rate.
    """
    if not len(frequencies):
        return np.zeros(0, bool)
    floor = max(slow_rate, 1e-100)  # positive, since the gaps are ratios
    # The zero is raised to the floor, so the widest gap may also lie below all the frequencies.
    with_zero = np.append(abs(frequencies), 0.0)
    ascending = np.sort(with_zero.clip(min=floor))
    gaps = ascending[1:] / ascending[:-1]
    widest = gaps.argmax()
    is_above = abs(frequencies) > ascending[widest]
    return is_above & (gaps[widest] >= _MIN_GAP)


def _kept_elements(
    block: Block, terms: Terms, is_fast: np.ndarray, vectors: np.ndarray
) -> np.ndarray:
    """Mark the elements that do not rotate fast against the largest one of their sector."""
    # A group is a set of elements that slow terms connect.
    size = len(block.diagonal)
    slow = terms.where(~is_fast)
    links = np.ones(len(slow.rows), bool)
    graph = scipy.sparse.coo_array((links, (slow.rows, slow.columns)), (size, size))
    group_count, group_of = scipy.sparse.csgraph.connected_components(graph, directed=False)

    # The frequency at which each group is driven. It spreads from the largest elements along the
    # fast terms, in both directions. Two opposite terms lead back to about zero.
    driven_at = np.full(group_count, np.nan)
    magnitudes = abs(vectors).max(axis=0)
    for sector in sector_slices(block.edges):
        largest_element = sector.start + magnitudes[sector].argmax()
        driven_at[group_of[largest_element]] = 0.0
    fast = terms.where(is_fast)
    sources = group_of[np.append(fast.columns, fast.rows)]
    targets = group_of[np.append(fast.rows, fast.columns)]
    changes = np.append(fast.frequencies, -fast.frequencies)
    while True:
        spreads = ~np.isnan(driven_at[sources]) & np.isnan(driven_at[targets])
        if not spreads.any():
            break
        driven_at[targets[spreads]] = driven_at[sources[spreads]] + changes[spreads]

    # A group that was never reached still has NaN, and is not kept.
    slowest_fast_frequency = abs(fast.frequencies).min()
    return abs(driven_at[group_of]) < slowest_fast_frequency / 2


def _products(later: Terms, earlier: Terms) -> Terms:
    """The terms of the matrix product later·earlier."""
    second, first = matches(later.columns, earlier.rows)
    return Terms(
        rows=later.rows[second],
        columns=earlier.columns[first],
        amplitudes=later.amplitudes[second] * earlier.amplitudes[first],
        frequencies=later.frequencies[second] + earlier.frequencies[first],
    )


def _block_of_kept(block: Block, terms: Terms, is_kept: np.ndarray) -> Block:
    """The block of these `terms`, with the kept elements numbered anew."""
    kept_before = np.append(0, np.cumsum(is_kept))  # for a kept element, this is its new index
    by_row = terms.where(np.argsort(terms.rows, kind="stable"))
    return Block(
        diagonal=block.diagonal[torch.from_numpy(is_kept)],
        rows=kept_before[by_row.rows],
        columns=kept_before[by_row.columns],
        amplitudes=torch.from_numpy(by_row.amplitudes),
        frequencies=torch.from_numpy(by_row.frequencies),
        edges=kept_before[block.edges],
    )
