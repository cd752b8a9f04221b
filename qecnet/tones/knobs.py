"""`ToneKnobs`: the strengths, phases and frequencies of a device's tones, made trainable.

`AQECModel` builds this for a `Device`, and adopts its two modules as `model.amplitudes` and
`model.tones`. Both have one entry for each *slot*, which is a place for one tone; see
`frequencies`. Methods without a docstring are described in `qecnet.model.knobs` and `abilities`.

The *full model* keeps every oscillating term of the master equation. The *averaged model* is a
quicker approximation that is constant in time. The *plan* of `model.tones` says which of them
training solves. Its `keeps_frame` means that the tones stay constant in one rotating frame, their
*common frame*, as a cat qubit's do.

The tones of one drive are a *comb*. Combs are *closed* if the tones' frequencies have the same sum
along parallel paths of transitions, such as the paths that restore two levels of a word after a
loss. Otherwise they are *open*.

The *knobs* are what training sets. A *protection* is the device with its tones, and builds the
master equation from some named `Values`. *Overrides* are such values that a caller gives in place
of the model's own. `self.tones.raw` is the trainable parameter of the frequencies.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import Any, Protocol, cast, runtime_checkable

import numpy as np
from torch import Tensor

from qecnet.devices import AveragedModel, Device, FullModel, Tone
from qecnet.devices.parts import AnyTone
from qecnet.devices.tones import frequencies, largest_detunings, retuned, stark_shifts
from qecnet.errors import InputError, LimitError, SolverError
from qecnet.inputs import arrays, limits
from qecnet.model import Amplitudes, AQECModel, Knobs
from qecnet.model.knobs import Seconds
from qecnet.model.values import Error, checked_amplitudes, double_tensor
from qecnet.objectives import Objective, decoded_fidelity, needs_of, scheme_fidelity
from qecnet.objectives.worst_axis import stored_worst_axis_fidelity, worst_axis_fidelity
from qecnet.protection import Protection
from qecnet.protection.parameters import Values
from qecnet.scheme import Scheme
from qecnet.tones import refinement, transfer
from qecnet.tones.frequencies import Tones
from qecnet.tones.proposal import propose_drives
from qecnet.tones.protection import TRAINED, SteadyTones
from qecnet.training.search.tasks import Candidate
from qecnet.units import show_rate, show_time

# Rough costs, for the estimates of running time. Work is in the units of `FullModel.work`.
_MAX_ADJOINT_WORK = 1e9
_AVERAGED_WORK_FRACTION = 0.1  # of the full model's work, with the adjoint solver
_WORK_PER_SECOND = 1e9
_SOLVES_PER_STEP = 4
_SOLVES_PER_CHECK = 3
_AVERAGED_SECONDS_PER_STATE = 1e-3
_MAX_QUICK_STATES = 500  # above this size the averaged model too is solved in time steps


@runtime_checkable
class _LimitsPhaseFlips(Protocol):
    """An objective that demands a phase-flip time of at least `min_phase_flip`, in µs."""

    min_phase_flip: float


class ToneKnobs(Knobs):
    """The trainable part of steady tones.

    Attributes:
        amplitudes: gives the complex strength of each slot, strength · exp(−i·phase).
        tones: holds the frequency of each slot.
    """

    refines = True  # training ends with `refine`, which takes a few steps on the full model
    check_margin = 10  # the number of tolerances by which two solvers may differ

    def __init__(
        self, device: Device, duration: float | None, schedule: object, averaged: bool | None
    ) -> None:
        if schedule:
            raise InputError("a device's tones are steady: they cannot have a schedule")
        self.device = device
        self.has_own_drifts = any(device.frequency_noise)
        self.system = device.system(driven=True)
        self.duration = duration or device.natural_duration()
        # The basis states that the code words may use: those in which only the storage is excited.
        self.word_states = arrays.storage_states(device.dims, device.storage)
        self.tones = Tones(device, self.duration, averaged)
        is_real = np.zeros(len(self.tones.bounds), bool)  # every tone has a phase
        self.amplitudes = Amplitudes(self.tones.bounds, is_real, basis=None)

        # Building a protection is slow, so the latest one is kept, with the tones it was given.
        self._latest_tones: list[Tone] = []
        self._latest_protection: SteadyTones | None = None

    def objective_for(self, objective: Objective) -> Objective:
        """Replace the objectives that steady tones compute in their own way."""
        needs = needs_of(objective)
        uses_decay_rates = needs.reads_rates
        if uses_decay_rates:
            # Decay rates are defined only for a constant master equation.
            self.tones.keep_common_frame()
        if objective is worst_axis_fidelity:
            return stored_worst_axis_fidelity
        seeks_lifetime = needs.lengthens
        if seeks_lifetime:
            # A device's duration is already near its lifetime, so the fidelity at that time serves.
            return decoded_fidelity
        return objective

    # From the modules to a protection

    def _strengths(self) -> Tensor:
        """The complex strength of each slot."""
        return checked_amplitudes(self.amplitudes(), "amplitudes", (len(self.tones.drives),))

    def _current_tones(self) -> list[Tone]:
        return self.tones.current_tones(self._strengths().numpy(force=True))

    def protection(self) -> SteadyTones:
        return SteadyTones(self.device, self._current_tones())

    def protection_to_solve(self, has_overrides: bool) -> Protection:
        """The protection that gets the result of `values_for`.

        Normally those values include the planned model, so a protection without tones will do.
        Overrides may open that model's combs, so they need a protection with the current tones.
        """
        if not has_overrides:
            return self._without_tones
        tones = self._current_tones()
        if self._latest_protection is None or tones != self._latest_tones:
            self._latest_protection = SteadyTones(self.device, tones)
            self._latest_tones = tones
        return self._latest_protection

    @cached_property
    def _without_tones(self) -> SteadyTones:
        return SteadyTones(self.device)

    def values_for(self, protection: Protection, error: Error, overrides: Values) -> Values:
        """The values from which the `protection` builds the master equation of the trained tones.

        The `error` is a miscalibration: factors on the amplitudes, and a detuning of the storage.
        """
        gains, storage_detuning = error
        strengths = self._strengths()
        tone_gains = None
        if gains is not None:
            slot_gains = double_tensor(gains).to(strengths.device).expand(strengths.shape)
            tone_gains = slot_gains[self.tones.plan().slots]
        energy_shifts = storage_detuning * strengths.real.new_tensor(self.system.quanta)
        if overrides or protection is not self._without_tones:  # see `protection_to_solve`
            trained = self.tones.for_current_tones(strengths, tone_gains, energy_shifts)
            return {TRAINED: trained, **overrides}
        return {TRAINED: self.tones.for_planned_model(strengths, tone_gains, energy_shifts)}

    # Setting and saving the modules

    def hardware_arrays(self) -> dict[str, Any]:
        return {"device": self.device.to_json()}

    @classmethod
    def hardware_from(cls, stored: dict[str, Any] | None, protection: SteadyTones) -> Device:
        if stored is None:
            return protection.device
        return Device.from_json(str(stored["device"]))

    def set_tones(self, tones: Iterable[AnyTone]) -> list[str]:
        amplitudes = self.settable("amplitudes", Amplitudes)  # fails if they cannot be set
        strengths, notes = self.tones.place(tones)
        amplitudes.set(strengths)
        return notes

    def aligned(self, scheme: Scheme) -> tuple[Scheme, list[str]]:
        return transfer.aligned(scheme, self.device)

    def start_from(self, protection: SteadyTones) -> list[str]:
        kept = transfer.transferred_tones(protection.tones, protection.device, self.device)
        notes = []
        dropped_count = len(protection.tones) - len(kept)
        if dropped_count > 0:
            notes.append(f"dropped {dropped_count} tones that this device cannot play")
        return notes + self.set_tones(kept)

    def load(self, candidate: Candidate, cropped: object = None) -> None:
        trains_frequencies = self.tones.raw.requires_grad
        if trains_frequencies:
            assert candidate.tones is not None
            self.set_tones(self.tones.tones_from_slots(candidate.tones, candidate.amplitudes))

    def dump(self) -> dict[str, np.ndarray]:
        return super().dump() | {
            "amplitudes": self.amplitudes().numpy(force=True),
            "tones": self.tones.frequencies(),
        }

    def drop_needless_phases(self) -> None:
        """Remove the part of the tones' phases that only reflects each mode's phase reference."""
        strengths = self.amplitudes().numpy(force=True)
        plan = self.tones.plan()
        needless = plan.full.frame.needless_phases(np.angle(strengths[plan.slots]))
        strengths[plan.slots] *= np.exp(-1j * needless)
        self.amplitudes.set(strengths)

    # Checks before training

    def check_objective(self, objective: Objective) -> None:
        """Refuse a phase-flip time that the storage's loss rules out.

        If every drive keeps the parity of the storage, nothing can undo the loss of a photon, and
        each loss flips the phase.
        """
        if not isinstance(objective, _LimitsPhaseFlips):
            return
        device = self.device
        storage = list(device.storage)
        quanta_added = device.quanta_added(drive.name for drive in device.drives)
        changes_parity = quanta_added[:, storage].sum(axis=1) % 2 == 1
        loss_rate = device.loss_rates[storage].min()
        if not changes_parity.any() and objective.min_phase_flip * loss_rate > 1:
            raise InputError(
                f"min_phase_flip = {show_time(objective.min_phase_flip)} cannot be reached: no "
                "drive changes the parity of the storage, so each lost photon flips the phase, and "
                "even the smallest cat keeps it only for the storage's T₁ of "
                f"{show_time(1 / loss_rate)}"
            )

    def training_warnings(self) -> list[str]:
        if self.device.drives:
            return []
        return [
            "this device has no [drives], so nothing can correct its errors, and only its words "
            f"are trained. {propose_drives(self.device)}"
        ]

    def check_work(self, duration: float, solver: str, tolerance: float) -> None:
        """Refuse a duration over which the full model, on which every run ends, is unsolvable."""
        plan = self.tones.plan()
        largest_detuning = max(largest_detunings(self.device, plan.tones), default=0)
        # `MAX_WORK` limits the phase that the fastest oscillation may gather. In a common frame
        # nothing oscillates.
        if plan.keeps_frame or largest_detuning * duration <= limits.MAX_WORK:
            return
        try:
            # The solver goes further if the tones have a common period, and only a trial tells.
            scheme_fidelity(self._typical_scheme(duration))
        except (LimitError, SolverError):
            max_duration = limits.MAX_WORK / largest_detuning
            raise LimitError(
                f"tones are up to {show_rate(largest_detuning)} from a transition on which they "
                f"act, which can be followed for {show_time(max_duration)} at most. Shorten the "
                "duration: it is usually near the storage's T₁"
            ) from None

    def _typical_scheme(self, duration: float) -> Scheme:
        """A scheme that is as hard to solve as the result of training will be."""
        device = self.device
        tones = list(self.protection().tones)
        trains_frequencies = self.tones.raw.requires_grad
        if trains_frequencies:
            # Round frequencies may have a common period by accident, which training destroys.
            averaged = AveragedModel(device, tones)
            random_numbers = np.random.default_rng(0).random(len(tones))
            # `free` projects on the moves that keep the combs closed, and `offsets` close them.
            random_moves = averaged.free @ random_numbers * self.tones.bounds.min() / 10
            new_frequencies = frequencies(tones) + (averaged.offsets + random_moves)
            shifts = stark_shifts(device, tones)
            tones = [
                retuned(device, tone, frequency, shift)
                for tone, frequency, shift in zip(tones, new_frequencies, shifts, strict=True)
            ]
        lowest_two_states = arrays.storage_states(device.dims, device.storage)[:2]
        words = np.eye(device.size)[lowest_two_states]
        return Scheme.of_device(device, duration, words, tones)

    # Estimates of running time

    @staticmethod
    def seconds(scheme: Scheme) -> Seconds:
        """Rough running times: of one training step, and of the check of the final result."""
        protection = cast(SteadyTones, scheme.protection)
        device = protection.device
        duration = scheme.duration
        constant_seconds = _AVERAGED_SECONDS_PER_STATE * device.size
        is_constant = not scheme.tones or protection.is_still  # in the tones' common frame
        if is_constant or protection.model_used(duration) == "averaged":
            return Seconds(step=constant_seconds, check=_SOLVES_PER_CHECK * constant_seconds)

        full_seconds = FullModel(device, scheme.tones).work(duration) / _WORK_PER_SECOND
        value_seconds = protection.full_work(duration) / _WORK_PER_SECOND
        # Training then takes its steps on the averaged model, and only the check needs the full.
        if protection.averaged.reliable and device.size <= _MAX_QUICK_STATES:
            step_seconds = constant_seconds
        else:
            step_seconds = _SOLVES_PER_STEP * full_seconds

        # The check follows the scheme to its lifetime, which is about the storage's T₁.
        loss_rate = device.loss_rates[list(device.storage)].min()
        durations_followed = max(1, 1 / (loss_rate * duration)) if loss_rate else 1
        check_seconds = _SOLVES_PER_CHECK * durations_followed * value_seconds
        return Seconds(step=step_seconds, check=check_seconds)

    def adjoint_is_quick(self, duration: float, words: int) -> bool:
        plan = self.tones.plan()
        work = plan.full.work(duration)
        if plan.averaged is not None:
            work *= _AVERAGED_WORK_FRACTION
        return work < _MAX_ADJOINT_WORK

    # Before and after training

    def prepare(self, model: AQECModel) -> list[str]:
        """Adjust the starting tones before training, and return notes for the user."""
        if not self.tones.plan().keeps_frame:
            return refinement.close_combs(model) + refinement.duration_notes(model)
        if self.tones.needs_frame:
            # Give a tone to each drive that has none, so that a gradient reaches every drive.
            return refinement.free_every_drive(model)
        return []

    def refine(
        self, model: AQECModel, start: dict[str, Tensor], evaluations: int
    ) -> dict[str, object]:
        value, evaluations_used = refinement.refine(model, start, evaluations)
        return {
            "objective_value": value,
            "evaluations": evaluations_used,
            "trained_on": "averaged" if self.tones.is_averaged else "full",
        }
