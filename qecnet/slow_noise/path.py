"""`AveragedPath`: evolved states that are averaged over the drifts, at any time and in any order.

A fixed set of nodes would bring the coherence back at long times. So the nodes are chosen anew for
each time, by `sparse_grid`. Each node keeps its own states, so a further time costs little.

A *node* is one value of the drifting parameters, and a *grid* is a product of rules with certain
`Levels`. If a drift has a correlation time, the states *hop* between the nodes of a grid.
"""

import copy
import math
from collections.abc import Callable, Iterator, Sequence

import torch
from torch import Tensor

from qecnet.protection import Dynamics
from qecnet.protection.state_cache import StateCache
from qecnet.slow_noise.hopping import Hops, joint_propagator
from qecnet.slow_noise.nodes import Node, Nodes
from qecnet.slow_noise.sparse_grid import Combination, Levels, converge

_CACHE_BYTES_PER_NODE = 2**23
_STEP_SHARE = 0.4  # the error of the time steps between hops may be this share of the tolerance
_MIN_TOLERANCE = 1e-9
_REFINEMENT = 2  # the steps that are used are half as long as those that they are checked against


class AveragedPath:
    """The average of one set of initial states. Times are in µs.

    Args:
        nodes: the dynamics at each node.
        initial: Hermitian matrices, shape (b, n, n).
        tolerance: for the norm of the error of any one averaged matrix.
        is_cautious: whether two grids must also agree at earlier times, and not only by chance.
        exact_factors: gives the factor on each element at a time, from drifts that need no nodes.
    """

    def __init__(
        self,
        nodes: Nodes,
        initial: Tensor,
        tolerance: float,
        is_cautious: bool,
        exact_factors: Callable[[float], Tensor | float],
    ) -> None:
        self._nodes = nodes
        self._centre = nodes.centre
        self._initial = initial
        self._tolerance = tolerance
        self._step_tolerance = _STEP_SHARE * tolerance
        self._is_cautious = is_cautious
        self._exact_factors = exact_factors
        self._max_step = nodes.shortest_correlation_time
        self._node_paths: dict[Node, StateCache] = {}
        self._joint_paths: dict[tuple[Levels, int], tuple[Hops, StateCache]] = {}

    def at(self, time: float) -> Tensor:
        """The averaged states at that `time`, in the frame of the code."""
        return next(self.through([time]))

    def through(self, times: Sequence[float]) -> Iterator[Tensor]:
        """The averaged states at increasing `times`, which are so close that one grid serves."""
        if times[-1] == 0:
            return iter([self._initial] * len(times))
        grid_time = times[0] if times[0] != 0 else times[-1]
        combination = self.combination(grid_time)
        total = self._sum_over_nodes(self._nodes.weights(combination), times)
        for levels, factor in combination.factors.items():
            if self._nodes.grid(levels).hop_generator is not None:
                total = total + factor * self._hopping_average(levels, times, _REFINEMENT)
        factors = [self._exact_factors(self._centre.true_time(time)) for time in times]
        return (states * factor for states, factor in zip(total, factors, strict=True))

    def side_by_side(self, time: float) -> tuple[list[Dynamics], Hops]:
        """One set of nodes, whose joint evolution gives the average up to that `time`."""
        combination = self.combination(time)
        return self._nodes.side_by_side(combination, self._max_step, _REFINEMENT)

    def node_count(self, time: float) -> int:
        """How many nodes the average at that `time` has."""
        nodes, _ = self.side_by_side(time)
        return len(nodes)

    def refined_at(self, time: float) -> "AveragedPath":
        """A copy with a tighter tolerance, which takes more nodes at that `time` if any help."""
        error = self.combination(time).error
        refined = copy.copy(self)
        refined._joint_paths = dict(self._joint_paths)
        refined._step_tolerance = self._step_tolerance / _REFINEMENT**2
        refined._tolerance = max(error / 2, _MIN_TOLERANCE)
        return refined

    def combination(self, time: float) -> Combination:
        """The sparse grid that meets the tolerance at that `time`."""
        times = self._times_to_compare(time)
        self._shorten_steps(times)
        total_count = 0

        def average(levels: Levels) -> Tensor:
            nonlocal total_count
            total_count += len(self._nodes.grid(levels).nodes)
            self._nodes.check_count(total_count // 2)  # many grids share their nodes
            return self._grid_average(levels, times).detach().flatten(-2)

        # Two grids that agree at only one time may do so by chance, and then predict nothing.
        extrapolates = len(times) > 1 or not self._is_cautious
        combination = converge(average, self._nodes.degrees, self._tolerance, extrapolates)
        if combination.error > self._tolerance:
            raise self._nodes.refusal()
        return combination

    def _times_to_compare(self, time: float) -> list[float]:
        """The times at which grids must agree: up to two earlier ones, and then that `time`.

        The earlier ones are the duration times powers of two, so their states can be reused.
        """
        if not self._is_cautious:
            return [time]
        duration = self._centre.period
        exponent = math.floor(math.log2(0.9 * time / duration))
        latest = duration * 2**exponent
        # Rounding to whole cycles may merge the two, or move one to zero or too close to `time`.
        rounded = {self._centre.true_time(each) for each in (latest / 2, latest)}
        earlier = sorted(each for each in rounded if 0 < each < 0.95 * time)
        return [*earlier, time]

    def _shorten_steps(self, times: list[float]) -> None:
        """Shorten the steps between hops until halving them changes little."""
        allowed = self._step_tolerance
        while True:
            error = sum(self._step_error(axis, times) for axis in range(len(self._nodes.noises)))
            if error <= allowed:
                return
            # The error of the splitting falls as the square of the step.
            reduction = max(2, math.sqrt(2 * error / allowed))
            self._max_step = min(self._max_step, times[-1]) / reduction
            self._joint_paths.clear()

    def _step_error(self, axis: int, times: list[float]) -> float:
        """Richardson's estimate of the refined steps' error, on the coarsest rule of one drift."""
        if self._nodes.noises[axis].drift.is_constant:
            return 0.0
        levels = tuple(1 if index == axis else 0 for index in range(len(self._nodes.noises)))
        coarse = self._hopping_average(levels, times, refinement=1)
        fine = self._hopping_average(levels, times, _REFINEMENT)
        difference = torch.linalg.matrix_norm((fine - coarse).detach()).max().item()
        return difference / (_REFINEMENT**2 - 1)

    def _grid_average(self, levels: Levels, times: Sequence[float]) -> Tensor:
        """The average on one grid at each of the `times`, shape (times, b, n, n)."""
        if self._nodes.grid(levels).hop_generator is not None:
            return self._hopping_average(levels, times, _REFINEMENT)
        single_grid = Combination({levels: 1}, error=0.0)
        weights = self._nodes.weights(single_grid)
        return torch.cat([self._sum_over_nodes(weights, [time]) for time in times])

    def _sum_over_nodes(self, weights: dict[Node, float], times: Sequence[float]) -> Tensor:
        total = self._initial.new_zeros(len(times), *self._initial.shape)
        for node, weight in weights.items():
            total = total + weight * self._node_states(node, times)
        return total

    def _node_states(self, node: Node, times: Sequence[float]) -> Tensor:
        dynamics = self._nodes.dynamics_at(node)
        if node not in self._node_paths:
            self._node_paths[node] = StateCache(
                dynamics, self._initial, max_bytes=_CACHE_BYTES_PER_NODE
            )
        # If a duration drifts, every shot still runs the same number of cycles.
        stretch = dynamics.stride / self._centre.stride if dynamics.stride else 1.0
        own_times = [stretch * time for time in times]
        path = self._node_paths[node].through(own_times)
        in_frame_of_code = map(dynamics.in_frame_of_code, path, own_times)
        return torch.stack(list(in_frame_of_code))

    def _hopping_average(self, levels: Levels, times: Sequence[float], refinement: int) -> Tensor:
        if (levels, refinement) not in self._joint_paths:
            grid = self._nodes.grid(levels)
            hops = Hops(
                grid.amplitudes, grid.amplitudes, grid.hop_generator, self._max_step, refinement
            )
            nodes = [self._nodes.dynamics_at(node) for node in grid.nodes]
            path = StateCache(
                self._centre,
                hops.spread(self._initial),
                propagator=joint_propagator(nodes, hops),
                max_bytes=len(nodes) * _CACHE_BYTES_PER_NODE,
            )
            self._joint_paths[levels, refinement] = (hops, path)

        hops, path = self._joint_paths[levels, refinement]
        averages = [hops.averaged(path.at(time)) for time in times]
        # Nodes that hop all have the frame of the central one.
        in_frame_of_code = map(self._centre.in_frame_of_code, averages, times)
        return torch.stack(list(in_frame_of_code))
