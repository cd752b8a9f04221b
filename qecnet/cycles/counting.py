"""The evolution over many cycles, with a record of every measurement and with post-selection.

Unlike a plain `Repetition`, it simulates every cycle and skips none. Each step that measures goes
by its *label*, such as "4", or "6.1.0" within a `choose`; see `qecnet.cycles.positions`.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.maps import Method
from qecnet.cycles.outcomes import Tally
from qecnet.cycles.positions import Position, all_steps, label_of
from qecnet.cycles.repetition import Repetition
from qecnet.cycles.steps import Measure
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.protection.evolution import Evolution
from qecnet.protection.measuring import CountingDynamics, Counts
from qecnet.solvers.adjoint import unpaired

# If a cycle keeps less than this share of the shots, what is left is only rounding error.
_MIN_KEPT_SHARE = 1e-13


class CountingRepetition(Repetition, CountingDynamics):
    """A repeated cycle that counts its outcomes.

    Args:
        cycle, period, method: as for `Repetition`.
        keep: the only outcome that is kept, by the label of each post-selected step.
    """

    def __init__(
        self, cycle: Cycle, period: float, method: Method, keep: Mapping[str, int]
    ) -> None:
        super().__init__(cycle, period, method)
        self.counts = []
        self._measurements = {
            position: step for position, step in all_steps(cycle.steps) if isinstance(step, Measure)
        }
        self._keep = {self._position_of(label, kept): kept for label, kept in keep.items()}

    def _position_of(self, label: str, outcome: int) -> Position:
        """Find the step with that `label`, and check that it can report the `outcome`."""
        positions = {label_of(position): position for position in self._measurements}
        if label not in positions:
            measuring_steps = ", ".join(positions) or "none"
            raise InputError(
                f"keep names step {label}, which is not a measurement. The steps that measure "
                f"are: {measuring_steps}"
            )
        measure = self._measurements[positions[label]]
        outcome_count = self.cycle.outcome_count(measure)
        arrays.to_count(outcome, f"the outcome that step {label} keeps", least=0)
        if outcome >= outcome_count:
            raise InputError(
                f"keep asks for the outcome {outcome} of step {label}, but its measurement of "
                f"{measure.mode} reports 0 to {outcome_count - 1}"
            )
        return positions[label]

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        """Apply the cycles between `start` and `end` to the `hermitian_states` of a code."""
        if self._hops is not None and start == 0:
            states = self._hops.spread(states)
        for _ in range(round(start / self.stride), round(end / self.stride)):
            self._verify_once(states)
            flat = self._flat(states)
            tally = Tally(self._cycle_map.layout, self._keep)
            states = self._matrices(self._cycle_map(flat, tally), like=states)
            self.counts.append(self._counts_in(tally, len(states)))
            if self._keep:
                states = self._rescaled(states)
        return states

    def observe(
        self, code: Tensor, states: Tensor, dims: tuple[int, ...], time: float
    ) -> Evolution:
        return super().observe(code, self._averaged(states), dims, time)

    def _averaged(self, states: Tensor) -> Tensor:
        """Average joint states over their nodes. Those before the first cycle are not yet joint."""
        if self._hops is None or states.ndim == 3:
            return states
        return self._hops.averaged(states)

    def _rescaled(self, states: Tensor) -> Tensor:
        """Bring the words back to a mean trace of 1, and record the factor in `scale`."""
        # Of the d² states, only those of the d words have a trace.
        word_count = math.isqrt(len(states))
        total_trace = torch.einsum("bnn->", self._averaged(states)).real.item()
        kept_share = total_trace / word_count
        if kept_share < _MIN_KEPT_SHARE:
            self.scale = 0.0
            return torch.zeros_like(states)
        self.scale *= kept_share
        return states / kept_share

    def _counts_in(self, tally: Tally, state_count: int) -> dict[str, Counts]:
        counts = {}
        for position, measure in self._measurements.items():
            if position in tally.reported:
                reported = self._unpaired_traces(tally.reported[position], state_count)
                remaining = self._unpaired_traces(tally.remaining[position][None], state_count)[0]
            else:  # post-selection has discarded every shot that would reach this step
                outcome_count = self.cycle.outcome_count(measure)
                reported = torch.zeros(outcome_count, state_count, dtype=torch.float64)
                remaining = self._unpaired_traces(tally.total[None], state_count)[0]
            counts[label_of(position)] = Counts(reported, remaining)
        return counts

    def _unpaired_traces(self, traces: Tensor, state_count: int) -> Tensor:
        """Convert traces from shape (r, flat states) to (r, states).

        A flat state holds two Hermitian states, as its Hermitian and its anti-Hermitian part.
        Under drift there is one for each node, so the nodes are averaged first.
        """
        if self._hops is not None:
            by_node = traces.unflatten(1, (-1, len(self._nodes)))
            traces = by_node @ (self._hops.readout + 0j)
        as_matrices = traces[:, :, None, None]
        return unpaired(as_matrices, state_count)[:, :, 0, 0].real
