"""An equation that is solved often and without gradients, by steps or by stored propagators.

The search for a lifetime asks for the states of one equation at ever longer times. The propagators
of `doubling` make long times cheap, but they are expensive to build, and we do not know in advance
how far the search will go.

So a `Flow` takes steps until they have cost as much as the propagators would, and only then builds
those. The total cost is at most about twice that of the better choice. This is the usual answer to
the ski-rental problem. The steps that are still to come count too, up to the *horizon*, the time
that the caller expects to reach. `protection.dynamics` is the caller.

A *sector* is a set of elements of ρ that 𝓛 couples only to each other. A *block* is the matrix of 𝓛
on the sectors that the states occupy, which have m elements in all. Its *beats* are the frequencies
that no rotating frame removes, and they are integer combinations of a few *generators* (see
`beats`).
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs import limits
from qecnet.solvers.jit.simd import LANES
from qecnet.solvers.sparse.beats import find_beats
from qecnet.solvers.sparse.doubling import Doubling, lattice, period_of
from qecnet.solvers.sparse.elimination import Elimination, eliminate_fast_terms
from qecnet.solvers.sparse.generator import MAX_PROPAGATOR_SIZE, Block, SparseLindbladian
from qecnet.solvers.sparse.kernel_inputs import with_step
from qecnet.solvers.sparse.pattern import Selection
from qecnet.solvers.sparse.runs import take_steps
from qecnet.solvers.sparse.sectors import to_matrices
from qecnet.solvers.sparse.step_control import StepControl
from qecnet.solvers.threads import one_blas_thread

_MAX_GENERATORS = 3  # with more, the lattice of phases costs more than any stepping
_TYPICAL_DEGREE = 6  # of a propagator's Fourier series; used only to estimate its cost
# A series of a higher degree needs more samples, up to this many times the cost of the steps.
_MAX_OVERSPENDING = 2
_DELAY_OF_RETRY = 4  # after a failure, the steps must go this many times as far
# The propagators are this much more accurate than asked, so that they also serve for longer times.
_ACCURACY_MARGIN = 8
_FREQUENCY_ROUNDING = 1e-10  # rad/µs; the rounding error of a tone's frequency
_ROUNDING_PER_PERIOD = 1e-14
# The steps for a propagator must suit any state, and serve for longer times. With the checks and
# the squarings, they cost this many times as much as others.
_TIGHT_STEP_COST = 4

# A long evolution by steps is divided into *legs*, and the times between them are its *waypoints*.
_MAX_LEGS = 24
_MIN_PHASE_PER_LEG = 1500  # rad, of the fastest oscillation: some hundred steps


class Goal(NamedTuple):
    """The `tolerance` for the whole evolution from time zero to the `horizon`."""

    tolerance: float
    horizon: float

    @property
    def error_rate(self) -> float:
        """The error that is allowed in each unit of time."""
        return self.tolerance / self.horizon

    def tolerance_for(self, span: float) -> float:
        """The share of the tolerance that a `span` of time gets."""
        return max(self.tolerance * span / self.horizon, limits.MIN_TOLERANCE)


class Flow:
    """Evolves states under one equation, and keeps what serves more than one call.

    Args:
        lindbladian: the equation, which must oscillate.
        eliminates_far_terms: whether to use the approximation of `elimination`, where it applies.
    """

    def __init__(self, lindbladian: SparseLindbladian, eliminates_far_terms: bool = False) -> None:
        self._lindbladian = lindbladian
        self._eliminates_far_terms = eliminates_far_terms
        self._sector_flows: dict[tuple[int, ...], _SectorFlow] = {}

    @one_blas_thread()
    def through(self, states: Tensor, times: Sequence[float], goal: Goal) -> Tensor | None:
        """Evolve states from the first of the times to each of the others.

        Args:
            states: the states at times[0], shape (b, n, n).
            times: increasing times.
            goal: how far the whole evolution goes, and how accurately.

        Returns:
            The states, shape (len(times) − 1, b, n, n). None means that the states are zero or not
            finite, which is for the ordinary solver to deal with.
        """
        occupied = self._occupied_part(states)
        if occupied is None:
            return None
        path = occupied.flow.evolve(occupied.vectors, np.array(times, float), goal)
        size = self._lindbladian.pattern.size
        return to_matrices(torch.from_numpy(path), occupied.selection, size)

    @one_blas_thread()
    def waypoints(self, states: Tensor, start: float, end: float, goal: Goal) -> list[float]:
        """Times between `start` and `end` that `through` would pass anyway, in its steps."""
        occupied = self._occupied_part(states)
        if occupied is None:
            return []
        leg_count = occupied.flow.leg_count(start, end, goal)
        return np.linspace(start, end, leg_count + 1)[1:-1].tolist()

    def _occupied_part(self, states: Tensor) -> "_OccupiedPart | None":
        pattern = self._lindbladian.pattern
        flat_states = states.numpy().reshape(len(states), -1)
        # The sectors in which any of the states has a non-zero element.
        sectors = pattern.sectors_of(flat_states.any(axis=0).ravel())
        if not sectors or not np.isfinite(flat_states).all():
            return None

        selection = pattern.select(sectors)
        vectors = flat_states[:, selection.elements]
        if sectors not in self._sector_flows:
            block = self._lindbladian.block(selection)
            self._sector_flows[sectors] = _SectorFlow(block, vectors, self._eliminates_far_terms)
        return _OccupiedPart(selection, vectors, self._sector_flows[sectors])


class _OccupiedPart(NamedTuple):
    """The sectors that some states occupy, the states' elements there (b, m), and their flow."""

    selection: Selection
    vectors: np.ndarray
    flow: "_SectorFlow"


class _SectorFlow:
    """The flow of one block: in its interaction picture, and without its far terms if allowed."""

    def __init__(self, block: Block, vectors: np.ndarray, eliminates_far_terms: bool) -> None:
        self._element_frequencies = block.diagonal.imag.numpy()
        self._block = block.in_interaction_picture()
        self._elimination: Elimination | None = None
        if eliminates_far_terms:
            self._elimination = eliminate_fast_terms(self._block, vectors)

    @cached_property
    def _exact(self) -> "_BlockFlow":
        return _BlockFlow(self._block)

    @cached_property
    def _reduced(self) -> "_BlockFlow":
        assert self._elimination is not None
        return _BlockFlow(self._elimination.block)

    def leg_count(self, start: float, end: float, goal: Goal) -> int:
        usual_flow = self._exact if self._elimination is None else self._reduced
        return usual_flow.leg_count(start, end, goal)

    def evolve(self, vectors: np.ndarray, times: np.ndarray, goal: Goal) -> np.ndarray:
        """Vectors (b, m) of the first time at each later one, shape (len(times) − 1, b, m)."""
        # These phases lead back from the interaction picture.
        phases = np.exp(1j * times[:, None, None] * self._element_frequencies)
        vectors = vectors / phases[0]
        elimination = self._elimination
        if elimination is None or not elimination.holds_for(vectors, times[0]):
            return self._exact.evolve(vectors, times, goal) * phases[1:]

        kept_path = self._reduced.evolve(vectors[:, elimination.is_kept], times, goal)
        path = [
            elimination.restore(kept_vectors, time)
            for kept_vectors, time in zip(kept_path, times[1:], strict=False)
        ]
        return np.array(path) * phases[1:]


class _BlockFlow:
    """The steps and the propagators of a block in the interaction picture, and which of them pay.

    Costs are measured as the simulated time through which steps would get for that cost.
    """

    def __init__(self, block: Block) -> None:
        self._block = block
        self._doubling: Doubling | None = None
        self._error_rate = math.inf  # that of `_doubling`
        self._time_stepped = 0.0  # since `_doubling` was built

        # A *run* steps `LANES` = 4 vectors through one period. Building a propagator needs a vector
        # for each element of the largest sector. The count is weighted by the cost of tight steps.
        sector_sizes = np.diff(block.edges)
        largest_sector = sector_sizes.max()
        self._runs_per_propagator = largest_sector / LANES * _TIGHT_STEP_COST

        # The *break-even time* is the cost of the propagators. They are built once the steps have
        # gone that far, so an infinite value means never. Until the beats are known, it is a low
        # guess, which takes half a cycle of the fastest oscillation as the period.
        fastest = block.fastest_oscillation()
        if largest_sector > MAX_PROPAGATOR_SIZE:
            self._break_even_time = math.inf
        elif fastest > _FREQUENCY_ROUNDING:
            self._break_even_time = self._runs_per_propagator * math.pi / fastest
        else:
            self._break_even_time = 0.0

    @cached_property
    def _steps(self) -> StepControl:
        return StepControl(self._block)

    def leg_count(self, start: float, end: float, goal: Goal) -> int:
        """Into how many legs an evolution can be divided at little cost."""
        if self._propagators_if_worthwhile(start, end, goal) is not None:
            return 1
        phase = self._block.fastest_oscillation() * (end - start)
        return int(np.clip(phase / _MIN_PHASE_PER_LEG, 1, _MAX_LEGS))

    def evolve(self, vectors: np.ndarray, times: np.ndarray, goal: Goal) -> np.ndarray:
        """Vectors (b, m) of the first time at each later one, shape (len(times) − 1, b, m)."""
        duration = times[-1] - times[0]
        doubling = self._propagators_if_worthwhile(times[0], times[-1], goal)
        if doubling is None:
            limits.check_work(self._block.fastest_oscillation(), self._block.norm(), duration)
            self._time_stepped += duration
            return self._steps.evolve(vectors, times, goal.tolerance_for(duration))

        path = []
        for start, end in itertools.pairwise(times):
            vectors = _evolve_interval(doubling, vectors, start, end)
            path.append(vectors)
        return np.array(path)

    def _propagators_if_worthwhile(self, start: float, end: float, goal: Goal) -> Doubling | None:
        """Propagators that meet the `goal`; None if steps should go from `start` to `end`."""
        if self._doubling is not None and self._error_rate <= goal.error_rate:
            return self._doubling
        time_to_come = max(end, goal.horizon) - start
        cost_of_steps = self._time_stepped + time_to_come
        if cost_of_steps < self._break_even_time:
            return None
        return self._try_to_build(goal.error_rate / _ACCURACY_MARGIN, cost_of_steps)

    def _try_to_build(self, error_rate: float, cost_of_steps: float) -> Doubling | None:
        frequency_tolerance = max(error_rate / 10, _FREQUENCY_ROUNDING)
        beats = find_beats(self._block, frequency_tolerance, _MAX_GENERATORS)
        if beats is None:
            self._give_up()
            return None
        period = period_of(self._block, beats)
        # With a shorter period, rounding errors alone would add up faster than is allowed.
        min_period = _ROUNDING_PER_PERIOD / error_rate
        if not min_period < period < math.inf:
            self._give_up()
            return None

        # Now that the beats are known, the cost can be estimated properly. The propagator depends
        # on the phases of all generators but the fastest, and is sampled on a lattice of those.
        slow_generator_count = max(0, len(beats.generators) - 1)
        sample_count = len(lattice(slow_generator_count, _TYPICAL_DEGREE).phases)
        # Each further phase also makes the squarings dearer, and their series longer.
        time_per_sample = self._runs_per_propagator * period * max(1, slow_generator_count) ** 2
        self._break_even_time = sample_count * time_per_sample
        if cost_of_steps < self._break_even_time:
            return None

        affordable_samples = _MAX_OVERSPENDING * cost_of_steps / time_per_sample
        doubling = Doubling(self._block, beats, error_rate, affordable_samples)
        if not doubling.is_possible:  # no affordable Fourier series is accurate enough, as yet
            self._break_even_time = _DELAY_OF_RETRY * cost_of_steps
            return None
        self._doubling = doubling
        self._error_rate = error_rate
        self._time_stepped = 0.0
        return doubling

    def _give_up(self) -> None:
        """Never try to build propagators again."""
        self._break_even_time = math.inf


def _evolve_interval(
    doubling: Doubling, vectors: np.ndarray, start: float, end: float
) -> np.ndarray:
    """Step to the start of the next period, skip the whole periods, and step on to the end."""
    first_period = math.ceil(start / doubling.period)
    end_period = math.floor(end / doubling.period)
    if end_period <= first_period:
        return _step(doubling, vectors, start, end)
    vectors = _step(doubling, vectors, start, first_period * doubling.period)
    vectors, reached = doubling.advance(vectors, first_period, end_period - first_period)
    return _step(doubling, vectors, reached * doubling.period, end)


def _step(doubling: Doubling, vectors: np.ndarray, start: float, end: float) -> np.ndarray:
    """Evolve by Runge–Kutta steps that are no longer than those of the propagators."""
    count = math.ceil((end - start) / doubling.stepper.step)
    stepper = with_step(doubling.stepper, (end - start) / max(count, 1))
    return take_steps(stepper, count, vectors, start)
