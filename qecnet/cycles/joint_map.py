"""One cycle for several values of the drifting parameters at once, with hops between them.

`qecnet.slow_noise` describes those values, the *nodes*, and their hops. A drift may change within a
cycle, as it does between the halves of an echo. So a wait or a pulse is cut into parts, and the
states hop before and after each part. An `ecd` is not cut.

The flat states have the shape (b·k, n²), for b matrices at each of k nodes.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles.branching import actions_in, program_of
from qecnet.cycles.layout import Map
from qecnet.cycles.maps import CycleMap
from qecnet.cycles.operators import complex_tensor
from qecnet.cycles.outcomes import BranchingMap, MeasurementMaps, Tally
from qecnet.cycles.steps import Pulse, Step, Timed, Wait
from qecnet.protection.parameters import real_tensor
from qecnet.slow_noise.hopping import Hops, check_step_count


class _Part(NamedTuple):
    """One part of a step: the hops before and after it, and its own map."""

    half_hop: Map
    evolve: Map


class JointCycleMap:
    """A `CycleMap` for the joint states, from the map of each of the `nodes` and their `hops`."""

    def __init__(self, nodes: Sequence[CycleMap], hops: Hops) -> None:
        self.layout = nodes[0].layout
        self._nodes = nodes
        self._hops = hops
        programs = [program_of(node.cycle.steps) for node in nodes]
        # The programs differ only in their values, so the first one is followed. For each of its
        # steps, this holds every node's version of that step.
        self._versions: dict[int, list[Step]] = {}
        actions_by_node = [actions_in(program) for program in programs]
        for same_actions in zip(*actions_by_node, strict=True):
            versions = [action.step for action in same_actions]
            self._versions[id(versions[0])] = versions
        self._whole_map = BranchingMap(programs[0], self._map_of)

    def __call__(self, states: Tensor, tally: Tally | None = None) -> Tensor:
        return self._whole_map(states, tally)

    def _map_of(self, step: Step) -> Map | MeasurementMaps:
        versions = self._versions[id(step)]
        if isinstance(step, Timed):
            return self._timed_map(step, versions)
        maps = [node.map_of(own) for node, own in zip(self._nodes, versions, strict=True)]
        measurements = [each for each in maps if isinstance(each, MeasurementMaps)]
        if not measurements:
            return self._side_by_side(maps)
        by_outcome = zip(*(each.by_outcome for each in measurements), strict=True)
        summed = self._side_by_side([each.summed for each in measurements])
        return MeasurementMaps([self._side_by_side(each) for each in by_outcome], summed)

    def _timed_map(self, step: Timed, versions: list[Step]) -> Map:
        duration = real_tensor(step.duration).item()
        count = self._hops.step_count(duration)
        check_step_count(count, duration)

        part_maps: list[_Part] = []
        parts_by_node = [_parts_of(version, count) for version in versions]
        for parts in zip(*parts_by_node, strict=True):
            maps = [node.map_of(part) for node, part in zip(self._nodes, parts, strict=True)]
            half_hop = self._hops.half_hop(parts[0].duration)
            part_maps.append(_Part(half_hop, self._side_by_side(maps)))
        if isinstance(step, Wait):  # its parts are all alike
            part_maps *= count
        return partial(self._apply_with_hops, part_maps)

    def _side_by_side(self, maps: Sequence[Map | MeasurementMaps]) -> Map:
        """Return the map that applies each node's own map to its states."""

        def apply(states: Tensor) -> Tensor:
            results = []
            for own_map, own_states in zip(maps, self._by_node(states).unbind(1), strict=True):
                assert callable(own_map)
                results.append(own_map(own_states.contiguous()))
            return torch.stack(results, dim=1).flatten(0, 1)

        return apply

    def _apply_with_hops(self, parts: list[_Part], states: Tensor) -> Tensor:
        for half_hop, evolve in parts:
            states = half_hop(self._by_node(states)).flatten(0, 1)
            states = evolve(states)
            states = half_hop(self._by_node(states)).flatten(0, 1)
        return states

    def _by_node(self, states: Tensor) -> Tensor:
        return states.unflatten(0, (-1, len(self._nodes)))


def _parts_of(step: Step, count: int) -> list[Timed]:
    """Cut a step into `count` parts. The parts of a wait are equal, so only one is returned."""
    assert isinstance(step, Timed)
    if isinstance(step, Wait):
        return [step.unchecked(duration=step.duration / count)]
    if not isinstance(step, Pulse) or count == 1:
        return [step]

    # If there are fewer slices than parts, each slice is first cut into equal pieces.
    pieces_per_slice = math.ceil(count / step.slices)
    slice_of_piece = np.repeat(np.arange(step.slices), pieces_per_slice)
    parts: list[Timed] = []
    for slices in np.array_split(slice_of_piece, count):
        waveform = {drive: complex_tensor(each)[slices] for drive, each in step.samples().items()}
        duration = step.duration * len(slices) / len(slice_of_piece)
        parts.append(step.unchecked(duration=duration, slices=len(slices), waveform=waveform))
    return parts
