"""`CycleKnobs`: a cycle's angles, displacements, waveforms and durations as trainable parameters.

`AQECModel` builds these knobs when its hardware is a `Cycle`. The numbers themselves are in a
`Settings` module. This class turns them into values for `RepeatedCycle.dynamics`, and answers
what the trainer asks of every kind of protection; `qecnet.model.Knobs` describes each method.

A *written* value is one that the user gave in the `Cycle`, before any training. A part of the model
is *stock* if the user has not replaced it or put a hook on it. The model's *horizon* is a time near
the code's half-life, at which the objective "lifetime" is evaluated.

A *protection* is hardware with its controls set, which here is a `RepeatedCycle`. A *scheme* is a
protection with its code words. Values go by *keys* such as "cycle.steps.0.angle".
"""

import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from qecnet.cycles import transfer
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.maps import CycleMap, Method, estimated_seconds
from qecnet.cycles.parameters import DETUNING_PREFIX, StepKey, cycle_parameters, with_values
from qecnet.cycles.penalties import truncated_modes
from qecnet.cycles.positions import step_at
from qecnet.cycles.protection import RepeatedCycle, cycle_of
from qecnet.cycles.repetition import SPLITTING_MARGIN
from qecnet.cycles.settings import Settings
from qecnet.cycles.steps import Pulse
from qecnet.devices import Device
from qecnet.errors import InputError
from qecnet.inputs import arrays, limits
from qecnet.model import Knobs
from qecnet.model.knobs import Seconds
from qecnet.model.values import Error, checked_values, double_tensor, is_detuned, plain
from qecnet.objectives import Objective, needs_of
from qecnet.objectives.after_decoder import lasting_fidelity
from qecnet.objectives.worst_axis import stored_worst_axis_fidelity, worst_axis_fidelity
from qecnet.protection import Protection
from qecnet.protection.parameters import Value, Values
from qecnet.scheme import Scheme

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A trained pulse is judged with this many more levels, in case it has exploited the cutoff.
SPARE_LEVELS = 4

_MAX_ADJOINT_WORK = 2e8  # time steps × elements of ρ, for a check of one cycle by integration

# Rough figures for estimates of the running time.
_GRADIENT_COST = 4  # a value with its gradient, relative to the value alone
_CYCLES_BEFORE_SKIPPING = 20  # later cycles are extrapolated from these, at almost no cost
_CYCLES_IN_FINAL_CHECKS = 1500


class CycleKnobs(Knobs):
    """The trainable part of a `Cycle`.

    Attributes:
        cycle: the cycle as the user wrote it. Training does not change this object.
        amplitudes: the `Settings` with all trained values, unless the user has replaced them.
        waveforms: the keys of the trained waveforms.
    """

    check_margin = SPLITTING_MARGIN  # the number of tolerances by which two solvers may differ
    amplitudes: Any  # the base class declares `Amplitudes`, which `Settings` only resembles

    def __init__(
        self, cycle: Cycle, duration: float | None, schedule: object, averaged: bool | None
    ) -> None:
        if schedule:
            raise InputError("a cycle cannot have a schedule: a pulse has slices of its own")
        if averaged is not None:
            raise InputError("a cycle cannot have an averaged model")
        device = cycle.device
        self.cycle = cycle
        self.has_own_drifts = any(device.frequency_noise)
        self.system = device.system()
        self._written = RepeatedCycle(cycle)
        self._for_training = self._written.for_training()  # quicker, and with the pulses' penalties
        self.duration = self._written.whole_duration(duration or device.natural_duration())
        # The words may use only the basis states in which no ancilla is excited.
        self.word_states = arrays.storage_states(device.dims, device.storage)

        settings = Settings(cycle)
        self.amplitudes = settings
        self.waveforms = settings.waveforms
        self._strengths = settings.strengths  # the keys that an error of the amplitudes scales

    def objective_for(self, objective: Objective) -> Objective:
        """Replace the objectives that a cycle computes in its own way."""
        if objective is worst_axis_fidelity:
            return stored_worst_axis_fidelity
        seeks_lifetime = needs_of(objective).lengthens
        if seeks_lifetime:
            return lasting_fidelity
        return objective

    def missing_waveforms(self) -> list[str]:
        """Return the keys of the trained waveforms for which the user gave no samples."""
        missing = []
        for key in self.waveforms:
            step = step_at(self.cycle.steps, StepKey.parse(key).position)
            if isinstance(step, Pulse) and step.waveform is None:
                missing.append(key)
        return missing

    def randomise(self, rng: np.random.Generator) -> None:
        """Draw the missing waveforms. Every other knob starts at its written value."""
        self.amplitudes.draw(rng, self.missing_waveforms())

    def _trained_values(self) -> dict[str, Value]:
        """Run the module `amplitudes`, and check its output if the user has customised it."""
        values = self.amplitudes()
        if self.is_stock("amplitudes"):
            return values
        if not isinstance(values, Mapping):
            raise InputError(
                "model.amplitudes of a cycle must return a dictionary of values by their keys, "
                f'such as "cycle.steps.0.angle", but gave a {type(values).__name__}'
            )
        return checked_values(self._written, values)

    def played(self) -> Cycle:
        """Return the cycle with the present values of its knobs, as tensors with gradients."""
        return with_values(self.cycle, self._trained_values())

    def protection_to_solve(self, has_overrides: bool) -> Protection:
        """Return the written cycle. The trained values reach it separately, from `values_for`."""
        return self._for_training

    def values_for(self, protection: Protection, error: Error, overrides: Values) -> Values:
        """Return the trained values, replaced by `overrides` and then miscalibrated by `error`."""
        gains, detuning = error  # a factor on each amplitude, and a shift of the storage modes
        values = {**self._trained_values(), **overrides}
        if gains is None and not is_detuned(detuning):
            return values

        # Knobs that are not trained are miscalibrated too, starting from their written values.
        written = cycle_parameters(self.cycle)
        if gains is not None:
            for key, gain in zip(self._strengths, double_tensor(gains), strict=False):
                values[key] = double_tensor(values.get(key, written[key].value)) * gain
        for mode in self.system.storage:
            key = DETUNING_PREFIX + self.cycle.device.modes[mode].name
            values[key] = values.get(key, written[key].value) + detuning
        return values

    def protection(self) -> RepeatedCycle:
        """Return the cycle with the present values of its knobs, as numbers without gradients."""
        values = {key: plain(value) for key, value in self._trained_values().items()}
        return self._written.with_values(values)

    def hardware_arrays(self) -> dict[str, Any]:
        """Return the written cycle and its device, as a checkpoint stores them."""
        return {"device": self.cycle.device.to_json(), "cycle": self.cycle.to_json()}

    @classmethod
    def hardware_from(cls, stored: dict[str, Any] | None, protection: RepeatedCycle) -> Cycle:
        """Undo `hardware_arrays`. If nothing was stored, take the cycle of the `protection`."""
        if stored is None:
            return protection.cycle
        device = Device.from_json(str(stored["device"]))
        return Cycle.from_json(device, str(stored["cycle"]))

    def aligned(self, scheme: Scheme) -> tuple[Scheme, list[str]]:
        """Return the scheme with its modes named and ordered as here, and notes for the user."""
        return transfer.aligned(scheme, self.cycle.device)

    def start_from(self, protection: RepeatedCycle) -> list[str]:
        """Take over the knobs of another cycle's matching steps, and return notes for the user."""
        values, notes = transfer.carried_values(protection.cycle, self.cycle)
        return notes + self.set(values)

    def set(self, values: Values) -> list[str]:
        """Set the knobs. Return a note on each of the `values` that had to be altered."""
        settings = self.settable("amplitudes", Settings)  # raises if the user has replaced them
        altered_keys = settings.set(values)
        return [f"brought {key} within its bound or bandwidth" for key in altered_keys]

    @staticmethod
    def seconds(scheme: Scheme) -> Seconds:
        """Estimate the time of one training step, and that of the final checks."""
        cycle = cycle_of(scheme)
        seconds_per_cycle = estimated_seconds(cycle)
        simulated_cycles = min(cycle.count(scheme.duration), _CYCLES_BEFORE_SKIPPING)
        return Seconds(
            step=_GRADIENT_COST * simulated_cycles * seconds_per_cycle,
            check=_CYCLES_IN_FINAL_CHECKS * seconds_per_cycle,
        )

    def checking_solver(self, solver: str) -> str:
        """Return "chebyshev", which is far quicker than "adjoint", unless the `solver` uses it."""
        method = Method(solver, RepeatedCycle.tolerance, verifies=False)
        cycle_map = CycleMap(self.protection().cycle, {}, method)
        return "adjoint" if cycle_map.uses_solver else "chebyshev"

    def adjoint_span(self, duration: float, words: int) -> float:
        """Return how long a time to simulate again with the solver "adjoint", as a cross-check.

        It is one cycle, or 0 to leave the check out if it would be too slow for so many `words`.
        """
        protection = self.protection()
        work = protection.work() * words**2 / 4  # relative to the four operators of a qubit
        if work < _MAX_ADJOINT_WORK:
            return protection.cycle.duration
        return 0.0

    def reported(self, scheme: Scheme) -> Scheme:
        """Add levels to each storage mode whose cutoff a trained pulse could have exploited."""
        device = self.cycle.device
        driven_modes = []
        for key in self.waveforms:
            # These are the oscillators that the drive excites and that really have more levels.
            driven_modes += truncated_modes(device, StepKey.parse(key).entry)

        dims = list(self.system.dims)
        for mode in device.storage:
            if mode in driven_modes:
                dims[mode] += SPARE_LEVELS
        if tuple(dims) == device.dims or math.prod(dims) > limits.MAX_DEVICE_DIMENSION:
            return scheme
        assert isinstance(scheme.protection, RepeatedCycle)
        return scheme.moved_to(scheme.protection.resized(tuple(dims)))

    def pictures(self) -> dict[str, "Figure"]:
        """Draw the present waveforms, for TensorBoard."""
        from qecnet.cycles.plots import waveform_figures  # Matplotlib is slow to import

        return waveform_figures(self.protection().cycle)
