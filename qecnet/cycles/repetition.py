"""The evolution over many cycles, ρₖ₊₁ = M(ρₖ), where M is a `CycleMap`.

`RepeatedCycle.dynamics` returns a `Repetition`. Besides applying M, it does four things:

- It checks the operator splitting in M against a full integration of the first cycle.
- It skips most cycles. It looks for a small Krylov space that holds the states of all of them
  (`in_krylov_space`). Where there is none, it goes on cycle by cycle until the rest can be
  predicted (`qecnet.solvers.skipping`).
- In training, it records the pulses of one cycle, for `qecnet.cycles.penalties`.
- It limits the memory that a gradient needs, by checkpointing.

`Dynamics` names two times. The `stride` is the length of one cycle, and the `period` is the
scheme's whole duration, which usually spans many cycles.

M acts on *flat* states, which are density matrices as vectors. To halve the work, `paired` packs
two Hermitian matrices A and B into the one matrix A + iB, and `unpaired` separates them again.
"""

import copy
from collections.abc import Callable, Sequence
from typing import Self, cast

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qecnet.cycles import penalties
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.in_krylov_space import KrylovCycles, RealCycleMap
from qecnet.cycles.joint_map import JointCycleMap
from qecnet.cycles.maps import NO_SPLITTING, CycleMap, Method, PulseRecord
from qecnet.cycles.parameters import with_values
from qecnet.cycles.steps import ECD, Pulse, slice_count
from qecnet.errors import LimitError
from qecnet.inputs import limits
from qecnet.inputs.tensors import is_transformed
from qecnet.protection import Dynamics
from qecnet.protection.evolution import Evolution
from qecnet.protection.parameters import Values, real_tensor
from qecnet.slow_noise.hopping import Hops
from qecnet.solvers.adjoint import paired, unpaired
from qecnet.solvers.skipping import History

# The splitting is accurate if the norm of its error in one cycle is below this many tolerances.
SPLITTING_MARGIN = 5

_REFINEMENTS = (2, 4)  # if it is not, the number of substeps is multiplied by these in turn
# The pulses are recorded in this cycle, by which the states are typical of the later ones.
_RECORDED_CYCLE = 3

# A gradient keeps every intermediate state. If the states are large, then beyond some total only
# the state at the start of each cycle is kept, and the backward pass recomputes the others.
_MIN_CHECKPOINTED_STATE_BYTES = 2**19
_MAX_SAVED_BYTES = 2**29
_SAVED_STATES_PER_SLICE = 2


class Repetition(Dynamics):
    """The dynamics of a repeated cycle. Each time is rounded to the nearest end of a cycle.

    Args:
        cycle: the cycle, whose values may be tensors.
        period: the scheme's duration, in µs.
        method: how a cycle is solved. Its tolerance also bounds the error of skipping cycles.
        hardware: tensors that replace values of the device's modes and shifts.
        penalised: whether `evolution_for` also computes the training penalties of the pulses.
        sources: the cycle's values that are tensors, by their keys. A gradient through a Krylov
            space needs them; with None it takes the cycles one by one.
    """

    def __init__(
        self,
        cycle: Cycle,
        period: float,
        method: Method,
        hardware: Values | None = None,
        penalised: bool = False,
        sources: dict[str, Tensor] | None = None,
    ) -> None:
        self.cycle = cycle
        self.period = period
        self.storage = cycle.device.storage
        self._method = method
        self._hardware = hardware or {}
        self._sources = None if hardware else sources
        self._krylov = KrylovCycles()
        # Only a copy from `joined` has these two.
        self._nodes: Sequence[Repetition] = ()
        self._hops: Hops | None = None
        self._refinement = 1
        self._cycle_map = self._build_map(self._refinement)

        has_drives = any(isinstance(step, Pulse | ECD) for step in cycle.every_step())
        # Only the solver "auto" uses the splitting, and only for steps with drives.
        self._needs_verifying = method.verifies and method.solver == "auto" and has_drives
        self._must_verify = self._needs_verifying

        self._penalised = penalised
        self._pulse_records: list[PulseRecord] = []
        # This counts down to the cycle whose pulses are recorded. It is None if none is due.
        self._cycles_until_record: int | None = None

        total_slices = sum(slice_count(step) for step in cycle.every_step())
        self._saved_states_per_cycle = _SAVED_STATES_PER_SLICE * total_slices
        self._saved_bytes = 0

    def _own_map(self, refinement: int) -> CycleMap:
        return CycleMap(self.cycle, self._hardware, self._method, refinement)

    def _build_map(self, refinement: int) -> CycleMap | JointCycleMap:
        if self._hops is None:
            return self._own_map(refinement)
        return JointCycleMap([node._own_map(refinement) for node in self._nodes], self._hops)

    def joined(self, nodes: Sequence[Dynamics], hops: Hops) -> Self:
        """Return a copy for the joint states of several `nodes`, shape (b, k, n, n).

        The nodes are this cycle with other values of its drifting parameters, and the states move
        between them by the `hops`. See `qecnet.slow_noise`.
        """
        joint = copy.copy(self)
        joint._nodes = cast(Sequence[Repetition], nodes)
        joint._hops = hops
        joint._sources = None
        joint._krylov = KrylovCycles()
        joint._refinement = 1
        joint._cycle_map = joint._build_map(joint._refinement)
        joint._must_verify = self._needs_verifying
        joint._cycles_until_record = None
        return joint

    def _flat(self, states: Tensor) -> Tensor:
        """Pack Hermitian matrices in pairs, and flatten them."""
        return self._cycle_map.layout.flat(paired(states).flatten(0, -3))

    def _matrices(self, flat: Tensor, like: Tensor) -> Tensor:
        """Undo `_flat`, for states with the shape of `like`."""
        pairs = self._cycle_map.layout.matrices(flat).reshape(-1, *like.shape[1:])
        return unpaired(pairs[None], len(like))[0]  # it expects a first axis of times

    @property
    def stride(self) -> float:
        """The length of one cycle, in µs."""
        return real_tensor(self.cycle.duration).item()

    def true_time(self, time: float) -> float:
        return self.stride * round(time / self.stride)

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        """Apply the cycles between `start` and `end` to Hermitian `states`, shape (b, n, n)."""
        cycle_count = round(end / self.stride) - round(start / self.stride)
        if cycle_count <= 0:
            return states
        self._verify_once(states)

        # The cycle whose pulses are recorded must not be skipped.
        recorded_count = min(self._cycles_until_record or 0, cycle_count)
        states = self._one_by_one(states, recorded_count)
        remaining = cycle_count - recorded_count
        skipped = self._in_krylov_space(states, remaining)
        if skipped is not None:
            return skipped
        return self._one_by_one(states, remaining)

    def _in_krylov_space(self, states: Tensor, cycle_count: int) -> Tensor | None:
        """The states after so many cycles; or None if no affordable space holds them."""
        with_gradient = self._needs_gradient(states)
        if not cycle_count or is_transformed(states) or (with_gradient and self._sources is None):
            return None
        cycle = self._as_real_map(states.shape[1:])
        tolerance = self._method.tolerance
        return self._krylov.advance(cycle, states, cycle_count, tolerance, with_gradient)

    def _as_real_map(self, shape: torch.Size) -> RealCycleMap:
        def rebuild(sources: Sequence[Tensor]) -> RealCycleMap:
            return self._with_sources(sources)._as_real_map(shape)

        sources = list((self._sources or {}).values())
        return RealCycleMap(self._cycle_map, shape, sources, rebuild, self._one_by_one)

    def _needs_gradient(self, states: Tensor) -> bool:
        if not torch.is_grad_enabled():
            return False
        if self._nodes:
            return any(node._needs_gradient(states) for node in self._nodes)
        if self._sources is None:  # nothing is known of the values
            return True
        return any(tensor.requires_grad for tensor in [states, *self._sources.values()])

    def _with_sources(self, sources: Sequence[Tensor]) -> "Repetition":
        """The same dynamics, built from other tensors of the same values."""
        assert self._sources is not None
        twin = copy.copy(self)
        twin._sources = dict(zip(self._sources, sources, strict=True))
        twin.cycle = with_values(self.cycle, twin._sources)
        twin._cycle_map = twin._build_map(self._refinement)
        return twin

    def _one_by_one(self, states: Tensor, cycle_count: int) -> Tensor:
        """Apply one cycle after another, until the rest of them can be predicted."""
        if not cycle_count:
            return states
        flat = self._flat(states)
        history = History(states)
        for completed in range(1, cycle_count + 1):
            if completed > limits.MAX_CYCLES:
                raise LimitError(f"the states have not settled after {limits.MAX_CYCLES} cycles")
            flat = self._apply_one_cycle(flat)
            states = self._matrices(flat, like=states)
            history.append(states)

            remaining = cycle_count - completed
            is_record_due = self._cycles_until_record is not None  # that cycle must not be skipped
            if remaining > 1 and not is_record_due:
                predicted = history.predict(remaining, self._method.tolerance)
                if predicted is not None:
                    return predicted
        return states

    def _verify_once(self, states: Tensor) -> None:
        if self._must_verify:
            self._must_verify = False
            self._refine_until_accurate(self._flat(states.detach()))

    def _refine_until_accurate(self, flat: Tensor) -> None:
        """Take the coarsest splitting that agrees with integration, or else the integration."""
        integrated = self._build_map(refinement=NO_SPLITTING)
        with torch.no_grad():
            exact = integrated(flat)
        for next_refinement in (*_REFINEMENTS, NO_SPLITTING):
            with torch.no_grad():
                error = (self._cycle_map(flat) - exact).norm().item()
            if error < SPLITTING_MARGIN * self._method.tolerance:
                return
            self._refinement = next_refinement
            if next_refinement == NO_SPLITTING:
                self._cycle_map = integrated
            else:
                self._cycle_map = self._build_map(next_refinement)

    def _apply_one_cycle(self, flat: Tensor) -> Tensor:
        """Apply M, with a record of the pulses or a checkpoint if one is needed."""
        if self._cycles_until_record is not None:
            self._cycles_until_record -= 1
        if self._cycles_until_record == 0 and isinstance(self._cycle_map, CycleMap):
            self._cycles_until_record = None
            flat, self._pulse_records = self._cycle_map.apply_and_record(flat)
            return flat

        is_large = flat.nbytes >= _MIN_CHECKPOINTED_STATE_BYTES
        if is_large and self._needs_gradient(flat):
            self._saved_bytes += flat.nbytes * self._saved_states_per_cycle
            if self._saved_bytes > _MAX_SAVED_BYTES:
                return checkpoint(
                    self._cycle_map, flat, use_reentrant=False, preserve_rng_state=False
                )
        return self._cycle_map(flat)

    def evolution_for(
        self, objective: Callable, code: Tensor, dims: tuple[int, ...], until: float | None = None
    ) -> Evolution:
        """Evolve the code over whole cycles, as `Dynamics.evolution_for` describes."""
        requested_time = until or self.period
        cycle_count = max(1, round(requested_time / self.stride))
        rounded_time = cycle_count * self.stride
        if self._penalised:
            self._cycles_until_record = min(cycle_count, _RECORDED_CYCLE)
        evolution = super().evolution_for(objective, code, dims, rounded_time)

        # If the cycles do not end at the requested time, the objective is told when they do end. It
        # then rescales its value to the requested time, so a cycle gains nothing by ending early.
        is_duration_trained = isinstance(self.cycle.duration, Tensor)
        was_rounded = abs(rounded_time / requested_time - 1) > 1e-9
        if is_duration_trained or was_rounded:
            evolution.time = cycle_count * real_tensor(self.cycle.duration)

        if self._penalised:
            cycles_per_period = self.period / self.cycle.duration
            penalty = penalties.cycle_penalty(self.cycle, self._pulse_records)
            evolution.penalty = cycles_per_period * penalty
        return evolution
