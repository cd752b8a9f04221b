"""The frequencies that no rotating frame removes from a block, and the few that generate them."""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qecnet.solvers.sparse.generator import Block

_MOST_HARMONIC = 12  # the largest ratio of the slowest beat to the fundamental
_LONG_PERIOD = 40  # oscillations of the fastest beat, beyond which more generators are cheaper
_MOST_MULTIPLE = 4  # of one generator in a beat, if there are several


class Beats(NamedTuple):
    """In the `frame`, each term of the block oscillates at `multiples @ generators`."""

    frame: np.ndarray  # the frequency at which each element turns
    generators: np.ndarray  # the fastest first
    multiples: np.ndarray  # [term, generator], integers


def find_beats(block: Block, allowed: float, most: int) -> Beats | None:
    """For a block in the interaction picture. None if that takes over `most` generators.

    A frequency may be off by `allowed`.
    """
    assert block.frequencies is not None
    frequencies, sizes = (
        block.frequencies.numpy(force=True),
        abs(block.amplitudes.numpy(force=True)),
    )
    frame = _frame(block, frequencies, sizes / (abs(frequencies) + sizes + 1e-300) * sizes)
    beats = frequencies + frame[block.columns] - frame[block.rows]
    if not (moving := abs(beats) > allowed).any():
        return Beats(frame, np.zeros(0), np.zeros((len(beats), 0), int))
    fundamental = _fundamental(abs(beats[moving]), allowed)
    if fundamental and (most == 1 or abs(beats).max() < _LONG_PERIOD * fundamental):
        return Beats(
            frame, np.array([fundamental]), np.round(beats / fundamental).astype(int)[:, None]
        )
    # The terms that matter most should be generators, unless slower beats need fewer.
    orders = np.argsort(-sizes / np.maximum(abs(beats), allowed)), np.argsort(abs(beats))
    tried = [_generated(beats, order, allowed, most) for order in orders if most > 1]
    if not (found := [each for each in tried if each]):
        return None
    generators, multiples = min(found, key=lambda each: len(each[0]))
    order = np.argsort(-generators)
    return Beats(frame, generators[order], multiples[:, order])


def _frame(block: Block, frequencies: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Frequencies of the elements that stop the terms of a spanning tree with large `effects`."""
    size, order = len(block.diagonal), np.argsort(-effects, kind="stable")
    low, high = np.sort([block.rows, block.columns], axis=0)[:, order]
    ranks = np.unique(low * size + high, return_index=True)[1]
    ranks = ranks[low[ranks] != high[ranks]]
    ends = low[ranks].astype(np.int32), high[ranks].astype(np.int32)
    graph = scipy.sparse.csr_array((ranks + 1.0, ends), (size, size))
    tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
    terms = order[tree.data.astype(int) - 1]
    links = zip(block.rows[terms].tolist(), block.columns[terms].tolist(), strict=True)
    steps, frame = dict(zip(links, frequencies[terms].tolist(), strict=True)), np.zeros(size)
    for root in block.edges[:-1]:
        nodes, parents = scipy.sparse.csgraph.breadth_first_order(tree, root, directed=False)
        for node, parent in zip(nodes[1:].tolist(), parents[nodes[1:]].tolist(), strict=True):
            step = steps[node, parent] if (node, parent) in steps else -steps[parent, node]
            frame[node] = frame[parent] + step
    return frame


def _fundamental(beats: np.ndarray, allowed: float) -> float | None:
    """The frequency of which all these positive ones are small multiples, if there is one."""
    for harmonic in range(1, _MOST_HARMONIC + 1):
        multiples = np.round(beats / beats.min() * harmonic)
        fundamental = (beats @ multiples) / (multiples @ multiples)
        if abs(beats - multiples * fundamental).max() <= allowed:
            return float(fundamental)
    return None


def _generated(
    beats: np.ndarray, order: np.ndarray, allowed: float, most: int
) -> tuple[np.ndarray, np.ndarray] | None:
    """Each beat, in that order, becomes a generator unless the earlier ones give it."""
    generators, steps = np.zeros(0), range(-_MOST_MULTIPLE, _MOST_MULTIPLE + 1)
    while len(generators) <= most:
        sums = np.array(list(itertools.product(steps, repeat=len(generators))), int)
        sums = sums[np.argsort(sums @ generators)]
        values = sums @ generators
        nearest = np.searchsorted((values[1:] + values[:-1]) / 2, beats)
        if not (missed := (abs(beats - values[nearest]) > allowed)[order]).any():
            return generators, sums[nearest]
        generators = np.append(generators, abs(beats[order[missed.argmax()]]))
    return None
