"""The same system, or its arrays, with another number of levels in each mode."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from qecnet.inputs import limits
from qecnet.systems.system import Dissipator, EngineeredDissipator, System


class Cropped(NamedTuple):
    system: System
    states: np.ndarray  # the original index of each basis state that is left
    controls: np.ndarray  # the original index of each control that is left
    elements: np.ndarray  # and of each element of an engineered dissipator


def shared_states(dims: Sequence[int], within: Sequence[int]) -> np.ndarray:
    """Where the basis states of the space `dims` lie in the larger space `within`."""
    return np.ravel_multi_index(np.unravel_index(np.arange(math.prod(dims)), dims), within)


def resized(array: np.ndarray, old: Sequence[int], new: Sequence[int], axes: int) -> np.ndarray:
    """Kets (one of the `axes`) or operators (two), cut to the `new` dims or padded with zeros."""
    limits.check_dimension(size := math.prod(new), f"dims {tuple(new)}")
    common = np.minimum(old, new).tolist()
    places: Any = [(..., *np.ix_(*[shared_states(common, dims)] * axes)) for dims in (old, new)]
    result = np.zeros((*array.shape[:-axes], *[size] * axes), complex)
    result[places[1]] = array[places[0]]
    return result


def crop(system: System, max_levels: int) -> Cropped:
    """Keep the lowest `max_levels` levels of each mode, and the controls that act on them."""
    dims = tuple(min(size, max_levels) for size in system.dims)
    states = shared_states(dims, system.dims)
    if dims == system.dims:
        counts = len(system.controls), len(system.engineered_elements)
        return Cropped(system, states, *map(np.arange, counts))
    new_index = np.full(system.size, -1)
    new_index[states] = np.arange(len(states))

    def cut(op: scipy.sparse.coo_array) -> scipy.sparse.coo_array:
        rows, columns = new_index[op.row], new_index[op.col]
        inside = (rows >= 0) & (columns >= 0)
        entries = op.data[inside], (rows[inside], columns[inside])
        return scipy.sparse.coo_array(entries, shape=(len(states),) * 2)

    controls = {
        index: control.on(op)
        for index, control in enumerate(system.controls)
        if (op := cut(control.op)).nnz
    }
    dissipators = [
        Dissipator(cut(d.op), d.rate, d.bounds, d.name, engineered=d.engineered)
        for d in system.dissipators
    ]
    engineered = [EngineeredDissipator(cut(e.op), e.max_rate, e.name) for e in system.engineered]
    drift = system.drift[np.ix_(states, states)]
    small = System(
        dims, drift, controls.values(), dissipators, engineered=engineered, storage=system.storage
    )
    elements = np.flatnonzero((new_index[system.engineered_elements[:, 1:]] >= 0).all(1))
    return Cropped(small, states, np.array(list(controls), int), elements)
