"""One cycle as a linear map of density matrices: ρ → Mₖ(… M₂(M₁(ρ))), with one M for each step.

`Repetition` applies a `CycleMap` again and again. The map of a step is found in one of these ways:

- An instantaneous step acts on a single mode, as `qecnet.cycles.layout` describes.
- A wait has an exact sparse map (`qecnet.cycles.waits`).
- An `ecd` (echoed conditional displacement) is split into its displacement and its noise
  (`qecnet.cycles.split_ecd`).
- A pulse is constant within each of its *slices*. A slice is cut into *substeps* of length τ, and
  each of those is approximated by Strang splitting,

      exp(τ(𝓛₀ + 𝓗)) ≈ exp(τ(𝓗₀ + 𝓗)/2) exp(−τ𝓗₀/2) exp(τ𝓛₀) exp(−τ𝓗₀/2) exp(τ(𝓗₀ + 𝓗)/2).

  Here 𝓗₀ and 𝓗 generate the evolution under the static Hamiltonian and under the drives, and 𝓛₀
  is 𝓗₀ plus the noise. This is exact without noise, and also without drives. See G. Strang, SIAM
  J. Numer. Anal. 5, 506 (1968).
- Where none of these applies, a general solver integrates the step's master equation.

`qecnet.cycles.outcomes` chains these maps, and follows the outcomes of the measurements.

Every map is linear over the complex numbers, so A + iB can carry two Hermitian matrices at once.
`paired` packs them in that way, and `unpaired` separates them.

A *flat state* is a density matrix as a vector, in the order of `Layout`. In the shapes, b counts
the states, n is the dimension of the space, and s counts the substeps.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles import operators, readout
from qecnet.cycles.branching import program_of
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.gate_chain import apply_chain
from qecnet.cycles.layout import Layout, Map, layout_of
from qecnet.cycles.operators import Operators
from qecnet.cycles.outcomes import BranchingMap, MeasurementMaps, Tally
from qecnet.cycles.split_ecd import ecd_maps
from qecnet.cycles.steps import (
    ECD,
    SNAP,
    Displace,
    Instant,
    Measure,
    Pulse,
    Reset,
    Step,
    Timed,
    Turn,
    Wait,
    drives_of,
)
from qecnet.cycles.waits import FreeEvolution
from qecnet.inputs import limits
from qecnet.inputs.tensors import is_transformed
from qecnet.protection.parameters import Values, real_tensor
from qecnet.solvers import Lindbladian, Support, get_solver
from qecnet.solvers.adjoint import paired, unpaired
from qecnet.solvers.sparse_map import SparseMap

# As a `refinement` or as a number of substeps, this means that a step is integrated by a solver.
NO_SPLITTING = 0

# Splitting the noise from a drive is accurate only while both do little within one substep.
_MAX_DECAY_PER_SUBSTEP = 0.005  # the decay rate of a mode's first level, times the time
_MAX_ROTATION_PER_SUBSTEP = 1.1  # in rad, for a drive at its bound
_MAX_SUBSTEPS = 16  # a step that needs more is integrated
_MIN_SUBSTEP_RATE = 1e-9  # per µs; it gives a step without noise or drives one substep

# Rough times on one core, for `estimated_seconds`.
_SECONDS_PER_CALL = 1e-4
_SECONDS_PER_ELEMENT = 1e-8  # of ρ
_SECONDS_PER_PULSE_PRODUCT = 1e-9  # for each of the n³ terms of a matrix product
_SECONDS_PER_GATE_PRODUCT = 1.5e-9  # for each term of a product with an operator of one mode


class Method(NamedTuple):
    """How the steps that have a duration are solved.

    Attributes:
        solver: the name of the solver that integrates each slice. With "auto", the exact maps
            and the splitting are used wherever they apply.
        tolerance: the error that is allowed in one cycle.
        verifies: whether `Repetition` checks the splitting against integration on the first cycle.
    """

    solver: str
    tolerance: float
    verifies: bool


class PulseRecord(NamedTuple):
    """What the states did during one pulse.

    Attributes:
        pulse: the pulse.
        diagonals: the diagonal of each state after each substep, shape (s, b, n). If the pulse
            follows only some outcomes, they are those of the part that gave these outcomes.
        traces: those of the whole states, shape (b,).
    """

    pulse: Pulse
    diagonals: Tensor
    traces: Tensor


def estimated_seconds(cycle: Cycle) -> float:
    """Estimate the time that one core needs for one cycle, without a gradient."""
    size = cycle.device.size
    total = 0.0
    for step in cycle.every_step():
        if isinstance(step, Pulse):
            total += step.slices * (_SECONDS_PER_CALL + _SECONDS_PER_PULSE_PRODUCT * size**3)
        per_element = _SECONDS_PER_ELEMENT
        if isinstance(step, ECD | Displace):
            per_element += _SECONDS_PER_GATE_PRODUCT * max(cycle.device.dims)
        total += _SECONDS_PER_CALL + size**2 * per_element
    return total


class CycleMap:
    """Takes flat states, shape (b, n²), through one cycle, and averages over all outcomes.

    Args:
        cycle: the cycle, whose values may be tensors.
        hardware: tensors that replace values of the device's modes and shifts.
        method: how the steps that have a duration are solved.
        refinement: a factor on the number of substeps of each pulse and `ecd`. With
            `NO_SPLITTING` they are integrated instead.
    """

    def __init__(self, cycle: Cycle, hardware: Values, method: Method, refinement: int = 1) -> None:
        self.cycle = cycle
        self.method = method
        self.refinement = refinement
        self.layout = layout_of(cycle.device.dims)
        self.operators = Operators(cycle, hardware)
        self._runner = _StepRunner(self.layout)
        self.uses_solver = False  # whether any step is integrated
        self._whole_map = BranchingMap(program_of(cycle.steps), self.map_of)

    def __call__(self, states: Tensor, tally: Tally | None = None) -> Tensor:
        """Apply the cycle. A `tally` counts the outcomes, and may discard some of them."""
        return self._whole_map(states, tally)

    def apply_and_record(self, states: Tensor) -> tuple[Tensor, list[PulseRecord]]:
        """Apply the cycle, and also return a record of each pulse, for the training penalties."""
        recorded: list[tuple[Pulse, Tensor]] = []
        self._runner.recorded = recorded
        final = self(states)
        self._runner.recorded = None
        traces = self.layout.traces(states.detach())
        return final, [PulseRecord(pulse, diagonals, traces) for pulse, diagonals in recorded]

    def map_of(self, step: Step) -> Map | MeasurementMaps:
        """Return the map of one step on this device, whatever its condition."""
        if isinstance(step, Instant):
            return self._instant_map(step)
        assert isinstance(step, Timed)
        fast_map = self._fast_map(step)
        if fast_map is None:
            self.uses_solver = True
            return self._integrated_map(step)
        return fast_map

    def _instant_map(self, step: Instant) -> Map | MeasurementMaps:
        layout = self.layout
        mode = self.cycle.index(step.mode)
        levels = self.operators.levels(step.mode)
        if isinstance(step, Turn | SNAP):
            return layout.phase_map(operators.phases(step, levels), mode)
        if isinstance(step, Reset):
            return layout.population_map(operators.reset_probabilities(step, levels), mode)
        if isinstance(step, Measure):
            return self._measurement_maps(step)
        if isinstance(step, Displace) and _is_constant_zero(step.alpha):
            return partial(_apply_in_order, [])  # it is there only to be trained
        return layout.unitary_map(operators.gate(step, levels), mode)

    def _measurement_maps(self, step: Measure) -> MeasurementMaps:
        dephasing_maps = []
        for name, strength in (step.dephasing or {}).items():
            factors = operators.dephasing_factors(strength, self.operators.levels(name))
            dephasing_maps.append(self.layout.elementwise_map(factors, self.cycle.index(name)))

        def weighted_by(probabilities: Tensor) -> Map:
            # The mode stays in its level, whose population is weighted by the chance of the report.
            projection = self.layout.population_map(
                probabilities.diag(), self.cycle.index(step.mode)
            )
            return partial(_apply_in_order, [projection, *dephasing_maps])

        reports = readout.report_probabilities(step.error, self.operators.levels(step.mode))
        return MeasurementMaps(
            by_outcome=[weighted_by(row) for row in reports], summed=weighted_by(reports.sum(0))
        )

    def _fast_map(self, step: Timed) -> Map | None:
        """Return the exact or split map of a step, or None if the step must be integrated."""
        # These maps are built with SciPy, which passes no gradients. So the step is integrated if
        # a tensor replaces a value of the device, or the step's factor on the noise.
        energies = self.operators.energies
        has_varied_noise = bool(self.operators.hardware) or isinstance(step.noise, Tensor)
        if self.method.solver != "auto" or has_varied_noise:
            return None

        if isinstance(step, ECD):  # the energies do not act in it, so they may have gradients
            # Each half of the gate is cut into this many panels of Simpson's rule.
            panels = self._substep_count(step, step.duration / 2)
            if panels == NO_SPLITTING:
                return None
            return partial(_apply_in_order, ecd_maps(self.cycle, step, panels))

        if energies.requires_grad:
            return None
        # The energies are passed as bytes, so that they can be part of the key of a cache.
        free_evolution = FreeEvolution(
            self.cycle.device, energies.numpy().tobytes(), driven=False, noise=step.noise
        )
        if isinstance(step, Wait):
            return free_evolution.over(step.duration)

        assert isinstance(step, Pulse)
        substeps = self._substep_count(step, step.duration / step.slices)
        if substeps == NO_SPLITTING:
            return None
        # A pulse has the thermal occupations of a driven device, and acts on ordinary matrices.
        during_pulse = free_evolution._replace(driven=True, is_flat=False)
        return self._split_pulse_map(step, substeps, during_pulse)

    def _substep_count(self, step: Timed, duration: float | Tensor) -> int:
        """Return into how many substeps a `duration` is split, or else `NO_SPLITTING`."""
        device = self.cycle.device
        # `levels` has the shape (modes, n), so this marks the first excited state of each mode.
        has_one_quantum = device.levels.sum(0) == 1
        decay_rate = step.noise * device.decay_rates[has_one_quantum].max()
        rabi_rate = max((2 * device.drive(name).bound for name in drives_of(step)), default=0)
        # The stricter of the two limits decides.
        substeps_per_us = max(
            decay_rate / _MAX_DECAY_PER_SUBSTEP,
            rabi_rate / _MAX_ROTATION_PER_SUBSTEP,
            _MIN_SUBSTEP_RATE,
        )
        count = math.ceil(real_tensor(duration).item() * substeps_per_us)
        if count > _MAX_SUBSTEPS or self.refinement == NO_SPLITTING:
            return NO_SPLITTING
        return count * self.refinement

    def _split_pulse_map(self, pulse: Pulse, substeps: int, free_evolution: FreeEvolution) -> Map:
        """Build the Strang splitting in the module's docstring, with `substeps` in each slice."""
        half_time = pulse.duration / (2 * pulse.slices * substeps)
        half_steps = self.operators.unitaries(pulse, half_time)
        if substeps > 1:
            half_steps = half_steps.repeat_interleave(substeps, 0)

        # The end of one substep and the start of the next merge into a single unitary.
        identity = torch.eye(self.layout.size, dtype=half_steps.dtype)[None]
        gates = torch.cat([half_steps, identity]) @ torch.cat([identity, half_steps])

        # The exact wait also applies the static Hamiltonian, so the unitaries must undo that.
        # These are the factors exp(−τ𝓗₀/2) of the formula, and the wait is its exp(τ𝓛₀).
        undo_static = torch.exp(1j * half_time * self.operators.energies)
        factors = (undo_static[:, None] * undo_static).repeat(len(gates), 1, 1)
        factors[0] = undo_static[:, None]  # no wait comes before the first gate,
        factors[-1] = undo_static  # and none after the last
        wait = free_evolution.over(2 * half_time)
        return partial(self._runner.apply_split_pulse, pulse, factors * gates, wait)

    def _integrated_map(self, step: Timed) -> Map:
        """Return a map that integrates the master equation of each slice of a step."""
        hamiltonians = self.operators.hamiltonians(step)
        jumps = self.operators.jumps(step)
        slice_time = real_tensor(step.duration) / len(hamiltonians)

        # Solvers take a plain time. Scaling the generator by this factor of exactly 1 lets
        # gradients reach the duration all the same.
        stretch = slice_time / slice_time.detach()
        hamiltonians = hamiltonians * stretch
        jumps = jumps * stretch.sqrt()

        # The solver computes gradients only for the matrix elements that are marked here. The `&`
        # with `requires_grad` clears the whole mask of a tensor that needs none.
        hamiltonian_mask = self.operators.support(step) & hamiltonians.requires_grad
        jump_mask = (jumps != 0).numpy() & jumps.requires_grad
        support = Support.from_masks(hamiltonian_mask, jump_mask)

        # The cycle's tolerance is shared equally among its steps, and then among their slices.
        tolerance = self.method.tolerance / (len(hamiltonians) * len(self.cycle.every_step()))
        tolerance = max(tolerance, limits.MIN_TOLERANCE)
        solve = get_solver(self.method.solver)

        def integrate(hamiltonian: Tensor, matrices: Tensor) -> Tensor:
            # Solvers take Hermitian matrices, so the pairs are separated. Both `unpaired` and
            # `solve` work with a first axis of times, which here has the length one.
            hermitian = unpaired(matrices[None], 2 * len(matrices))[0]
            generator = Lindbladian(hamiltonian, jumps, support)
            final = solve(generator, hermitian, np.array([slice_time.item()]), tolerance)[0]
            return paired(final)

        slice_maps: list[Map] = [partial(integrate, each) for each in hamiltonians.unbind()]
        if isinstance(step, ECD):
            slice_maps.insert(1, self._echo_map(step))  # between its two halves
        return partial(self._runner.apply_to_matrices, step, slice_maps)

    def _echo_map(self, step: ECD) -> Map:
        """Return the swap of the qubit's levels 0 and 1, as a permutation of rows and columns."""
        permutation = self.operators.echo(step).real.argmax(1)
        return lambda matrices: matrices[:, permutation[:, None], permutation]


class _StepRunner:
    """Applies the steps that act on ordinary matrices, and records the pulses among them.

    The steps' maps refer to this and not to their `CycleMap`. A circular reference would keep
    their large arrays until the next garbage collection.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        # While recording, this collects each pulse with the diagonals of the states during it.
        self.recorded: list[tuple[Pulse, Tensor]] | None = None

    def apply_split_pulse(
        self, pulse: Pulse, gates: Tensor, wait: SparseMap, states: Tensor
    ) -> Tensor:
        matrices, diagonals = apply_chain(gates, wait, self.layout.matrices(states))
        if self.recorded is not None:
            self.recorded.append((pulse, diagonals))
        return self.layout.flat(matrices)

    def apply_to_matrices(self, step: Timed, substep_maps: list[Map], states: Tensor) -> Tensor:
        """Apply maps of matrices, shape (b, n, n), to flat states, and record a pulse if asked."""
        matrices = self.layout.matrices(states)
        diagonals = []
        for substep_map in substep_maps:
            matrices = substep_map(matrices)
            if self.recorded is not None:
                diagonals.append(matrices.diagonal(dim1=1, dim2=2))
        if self.recorded is not None and isinstance(step, Pulse):
            self.recorded.append((step, torch.stack(diagonals)))
        return self.layout.flat(matrices)


def _apply_in_order(maps: Sequence[Map], states: Tensor) -> Tensor:
    for apply in maps:
        states = apply(states)
    return states


def _is_constant_zero(value: complex | Tensor) -> bool:
    is_trained = isinstance(value, Tensor) and (value.requires_grad or is_transformed(value))
    return not is_trained and bool(value == 0)
