"""`SteadyTones`: the protection that consists of tones which are always on.

Its main job is to choose which master equation of the device is solved:

- Normally it is the full model (`qecnet.devices.full`).
- If the tones have a common frame, as those of a cat qubit do, the full model is solved in that
  frame, where it is constant in time.
- The averaged model (`qecnet.devices.averaged`) takes over where the full one would need hours and
  crosstalk is too weak to matter. A copy from `smoothed` uses it more readily.
- Between the two, the full model's far-detuned terms may be eliminated (see `far_terms`).
- During training the knobs make the choice, and pass it in a `TrainedTones`.

Methods without a docstring are described in `qecnet.protection.interface` and `abilities`.

These terms are used below:

- The *full model* keeps every oscillating term of the master equation. The *averaged model* is a
  quicker approximation that is constant in time. Its small parameter g/Δ, a tone's rate on another
  transition over its detuning, is called `mixing`.
- A *common frame* is a rotating frame in which all the tones are constant in time.
- A drive is *resolved* if a tone can address a single one of its transitions. It is *unresolved* if
  its transitions overlap, as a cat qubit's do.
- *Crosstalk* is the action of a tone on transitions that it is not meant for.
- A *smoothed* copy is one that is quick to solve many times, as for derivatives of the fidelity.
  Its model is fixed, and its tolerance is loose. It may or may not keep the ripple.
- The averaged model is `reliable` if its approximation holds for these tones.
- A *protection* is all that corrects errors, and the *knobs* are its trainable values.
- The *ripple* is the fast oscillation of the fidelity at the dispersive shifts.
- The tones of one drive are a *comb*. Combs are *closed* if the tones' frequencies have the same
  sum along parallel paths of transitions, such as the paths that restore two levels of a word after
  a loss. Otherwise they are *open*.
"""

import copy
import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from qecnet.devices import AveragedModel, Device, FullModel, Tone, full, plausibility_warnings
from qecnet.devices import parameters as device_parameters
from qecnet.devices.common_frame import CommonFrame
from qecnet.devices.parts import AnyTone
from qecnet.devices.protection import DeviceProtection
from qecnet.devices.tables import tone_table
from qecnet.devices.term_separation import FAINT_MIXING
from qecnet.devices.tones import (
    checked_tones,
    largest_detunings,
    line_spacing,
    phasors,
    strength,
    tone_rows,
)
from qecnet.errors import InputError
from qecnet.protection import Parameter, Reference
from qecnet.protection.abilities import Beat
from qecnet.protection.drift import Changes, Drift
from qecnet.protection.dynamics import MasterEquation
from qecnet.protection.parameters import Values, real_tensor, with_role
from qecnet.solvers.lindbladian import as_dense
from qecnet.solvers.sparse import SparseLindbladian
from qecnet.tones import far_terms
from qecnet.tones.equation import ModelChoice, ToneTensors, master_equation
from qecnet.tones.loops import with_joined_loops
from qecnet.tones.parameters import (
    tensors_with_values,
    tone_parameters,
    tone_values,
    tones_with_values,
)

if TYPE_CHECKING:
    import qutip

SOLVERS_MAY_DIFFER = 2e-5  # the difference of fidelity that two correct solvers may show
TRAINED = "trained tones"  # the key of a `TrainedTones` among the values of `dynamics`

# Limits on the cost of the full model, in the units of `FullModel.work`.
_MAX_FULL_MODEL_WORK = 2e9  # about a minute to evolve for one duration
_MAX_GRADIENT_WORK = 5e8  # some seconds, if the tones have no common period

_MAX_QUTIP_WORK = 4e6  # the fastest phase times the number of elements of ρ: a few seconds
_SMOOTHED_TOLERANCE = 1e-5
_CAT_SPARE_LEVELS = 6  # a cat's bit flips depend on the far tail of its photon distribution
_LONG_TIME_SOLVE_COST = 1000  # in time steps; that solver's cost does not grow with the time
_ROUNDING = 1e-8  # rad/µs

# The arrays of a scheme file that hold the tones, each with one entry for each tone.
_TONE_ARRAYS = ["tone_drives", "tone_sources", "tone_rates", "tone_frequencies", "tone_phases"]


class TrainedTones(NamedTuple):
    """The tones as a model's modules produce them. Named parameters may then replace parts.

    Attributes:
        tensors: the tones' amplitudes, and the changes of their frequencies.
        gains: a factor on each tone's amplitude, also on one that was replaced.
        choice: the model to solve, if training has chosen one.
    """

    tensors: ToneTensors
    gains: Tensor | None = None
    choice: ModelChoice | None = None


class SteadyTones(DeviceProtection):
    """Tones that each act on every transition of their drive's process.

    Its `hamiltonian` is the static part alone, in the lab frame. Its parameters have the keys of
    the device's TOML file, such as "modes.cavity.t1" and "drives.pump.tones.0.frequency".

    Args:
        device: the hardware.
        tones: what is played on it.

    Example:
        When χ changes, a retuned tone follows its transition.

        >>> from qecnet import Device, Drive, Mode, Shift, Tone
        >>> device = Device(
        ...     [Mode("cavity", 3, 500.0, t1=100.0), Mode("qubit", 2, 300.0, t1=1.0)],
        ...     [Shift(("cavity", "qubit"), chi=-20.0)],
        ...     [Drive("add", raises=["cavity", "qubit"], max_rate=1.0, max_tones=2)],
        ... )
        >>> from qecnet.tones import SteadyTones
        >>> tones = SteadyTones(device, [Tone("add", source=(0, 0), rate=0.5)])
        >>> changed = tones.with_values({"shifts.0.chi": -21.0}, retune=True)
        >>> tones.tones[0].frequency, changed.tones[0].frequency
        (780.0, 779.0)
    """

    long_time = 4.0  # how many durations a plot shows; one is already near the lifetime
    format_version = 3

    # Only the copies that `smoothed` and `without_each_error` make have other values of these.
    _forced_model: Literal["averaged", "full"] | None = None
    _has_ripple = True
    _has_crosstalk = True

    def __init__(self, device: Device, tones: Iterable[AnyTone] = ()) -> None:
        self.tones = checked_tones(device, tones)
        super().__init__(device, driven=bool(self.tones))
        self.frame = CommonFrame(device, self.tones)
        has_unresolved_drive = not all(drive.is_resolved for drive in device.drives)
        if has_unresolved_drive:
            self.spare_levels = _CAT_SPARE_LEVELS  # added to a mode, to check its cutoff
        if has_unresolved_drive or device.has_stark:
            self.format_version = 4  # version 3 cannot describe such a device
        self.format_version = max(self.format_version, device.format_version)

    @property
    def is_still(self) -> bool:
        """Whether the full model is solved in a frame in which it is constant."""
        return bool(self.tones) and self.frame.exists and self._has_crosstalk

    @property
    def is_unresolved(self) -> bool:
        """Whether it has tones, and all of them belong to unresolved drives."""
        has_resolved_tone = any(self.device.drive(tone.drive).is_resolved for tone in self.tones)
        return bool(self.tones) and not has_resolved_tone

    @property
    def _is_cat_like(self) -> bool:
        """Whether its tones are unresolved, and constant in a common frame."""
        return self.is_unresolved and self.is_still

    @cached_property
    def averaged(self) -> AveragedModel:
        """The averaged model of these tones, whether or not it is accurate for them."""
        return AveragedModel(self.device, self.tones, interference=True)

    @cached_property
    def _full(self) -> FullModel:
        return FullModel(self.device, self.tones)

    # Copies and parameters

    def replace(self, **changes: Any) -> Self:
        unknown = sorted(changes.keys() - {"device", "tones"})
        if unknown:
            raise InputError(f"a device sets its scheme's {unknown[0]}: change device or tones")
        changed = type(self)(changes.get("device", self.device), changes.get("tones", self.tones))
        changed.tolerance = self.tolerance
        changed._forced_model = self._forced_model
        changed._has_ripple = self._has_ripple
        return changed

    def idle(self) -> Self:
        return self.replace(tones=())

    def parameters(self) -> dict[str, Parameter]:
        hardware = device_parameters.hardware_parameters(self.device, driven=bool(self.tones))
        return hardware | tone_parameters(self.device, self.tones, self._max_detuning())

    def _max_detuning(self) -> float:
        """How far a tone may be detuned, in rad/µs. Only a smoothed copy has a limit."""
        if self._forced_model is None or not self.tones:
            return math.inf
        spacing = min(line_spacing(self.device, tone) for tone in self.tones)
        limit = min(2 * self.device.linewidth, spacing / 3)
        if self._forced_model == "averaged":
            # `clearance` is the smallest detuning of a term that is averaged away. It must stay
            # large.
            limit = min(limit, self.averaged.clearance / 3)
        return limit

    def with_values(self, values: Values, retune: bool = False) -> Self:
        device = self.device
        if self._hardware_values(values):
            device = device_parameters.with_values(device, values)
        tones = tones_with_values(self.tones, values, old=self.device, new=device, retune=retune)
        return self.replace(device=device, tones=tones)

    def without_each_error(self) -> Iterator[tuple[str, Self]]:
        yield from super().without_each_error()
        if self.tones and not self.is_unresolved:
            selective = copy.copy(self)
            selective._has_crosstalk = False
            yield "crosstalk", selective

    def beats(self) -> list[Beat]:
        keys = with_role(self.parameters(), "frequency")
        return [
            Beat(dict(zip(keys, loop.weights.tolist(), strict=True)), loop.mismatch)
            for loop in with_joined_loops(self.averaged.loops)
        ]

    # The choice of model

    def smoothed(self, duration: float, ripple: bool = False) -> Self:
        """A copy that is quick to solve many times. It is averaged where that is accurate."""
        smooth = copy.copy(self)
        smooth.tolerance = _SMOOTHED_TOLERANCE
        smooth._has_ripple = ripple
        smooth._forced_model = self._model_for_many_solves(duration, ripple)
        return smooth

    def _model_for_many_solves(self, duration: float, ripple: bool) -> Literal["averaged", "full"]:
        if self._is_cat_like or not self.averaged.reliable:
            return "full"
        # With errors of the frequencies the averaged model oscillates too, and may be no quicker.
        max_work = self.averaged.work(duration)
        if ripple:  # this is more accurate in the full model, which is kept if it is cheap enough
            max_work = max(max_work, far_terms.MAX_QUICK_WORK)
        return "full" if self.full_work(duration) < max_work else "averaged"

    def _eliminates_far_terms(self, duration: float, tolerance: float | None = None) -> bool:
        """Whether the full model's far-detuned terms are eliminated, and not followed."""
        if not self.tones or self.is_still:
            return False
        return far_terms.should_eliminate(self._full, duration, tolerance or self.tolerance)

    def full_work(self, duration: float) -> float:
        """The cost of the full model without a gradient, in the units of `FullModel.work`."""
        return self._full.work(duration, with_far_terms=not self._eliminates_far_terms(duration))

    def has_quick_gradient(self, time: float) -> bool:
        return self._is_cat_like or self._full.work(time) < _MAX_GRADIENT_WORK

    def model_used(self, duration: float) -> str:
        """Which model gives the results: "full" or "averaged".

        The averaged one is used only if the full one would take hours, and crosstalk is weak.
        """
        if self._forced_model is not None:
            return self._forced_model
        # In these cases the full model is cheap, or it is the only one that applies.
        if not self.tones or not self._has_crosstalk or self.is_still:
            return "full"
        if self.full_work(duration) < _MAX_FULL_MODEL_WORK:
            return "full"
        # `mixing` is computed at the drives' bounds, so it says nothing of tones far above them.
        is_within_bounds = all(
            strength(self.device, tone) <= 1.1 * self.device.drive(tone.drive).bound
            for tone in self.tones
        )
        if is_within_bounds and self.averaged.mixing < FAINT_MIXING:
            return "averaged"
        return "full"

    def plausibility_warnings(self) -> list[str]:
        return plausibility_warnings(self.device)

    def caveats(self, duration: float) -> list[str]:
        if self.is_unresolved and not self.frame.exists:
            obstacle = self.frame.obstacle()
            return [f"{obstacle}. A decay time far beyond the lifetime is then unknown"]
        if self._forced_model is not None:
            return []
        if self.model_used(duration) == "averaged":
            return [
                "these results come from the averaged model, because the full one would take "
                "hours. Crosstalk is weak: a tone's rate on any other transition is at most "
                f"{self.averaged.mixing:.1%} of its detuning from that transition"
            ]
        if self._eliminates_far_terms(duration):
            return far_terms.elimination_caveats(self._full, self.tolerance)
        return []

    # Dynamics

    def dynamics(
        self, duration: float, solver: str, tolerance: float, values: Values
    ) -> MasterEquation:
        """The master equation. If `values` change the device itself, it is the full model."""
        named_values = dict(values)
        trained = named_values.pop(TRAINED, None)
        if trained is None:
            trained = TrainedTones(self._own_tensors())
        hardware = self._hardware_values(named_values)

        tensors = tensors_with_values(self.device, self.tones, trained.tensors, named_values)
        if trained.gains is not None:
            tensors = tensors._replace(amplitudes=tensors.amplitudes * trained.gains)

        choice = trained.choice
        if choice is None:
            choice = self._choose_model(
                duration, tolerance, tensors, changes_hardware=bool(hardware)
            )
            if isinstance(choice.model, AveragedModel):
                tensors = _without_closing_combs(tensors, choice.model)
        return master_equation(choice, tensors, duration, solver, tolerance, hardware)

    def drifted(self, values: Values, changes: Changes) -> Values:
        trained = values.get(TRAINED) or TrainedTones(self._own_tensors())
        moves = self._frequency_moves(changes)
        others = {key: change for key, change in changes.items() if key not in moves}

        # A new value of a mode's frequency would take the frame along. A shift of energy does not.
        shifts = trained.tensors.energy_shifts
        for key, move in moves.items():
            own_shifts = move * real_tensor(self._levels_by_key[key])
            shifts = own_shifts if shifts is None else shifts + own_shifts
        trained = trained._replace(tensors=trained.tensors._replace(energy_shifts=shifts))

        present = {}
        if any(".tones." in key for key in others):
            of_tones = tone_values(self.device, self.tones, trained.tensors)
            present = {key: value for key, value in of_tones.items() if key in others}
            # The averaged model's frame follows the Stark shifts. Naming them rules it out.
            parameters = self.parameters()
            present |= {key: parameters[key].value for key in parameters if ".stark." in key}
        return super().drifted({**present, **values, TRAINED: trained}, others)

    def check_drift(self, drift: Drift) -> None:
        super().check_drift(drift)
        is_tone_frequency = drift.of in with_role(self.parameters(), "frequency")
        if is_tone_frequency and not drift.is_constant:
            raise InputError(
                f"the drift of {drift.of} must be constant within a shot, since the phase that a "
                "wandering tone gathers is not followed. Let the frequency of a mode wander instead"
            )

    def drift_caveats(self, drifts: Iterable[Drift]) -> list[str]:
        if self._is_cat_like and not all(drift.is_constant for drift in drifts):
            return [
                "the flip times assume that the cat follows the drift. They leave out the flips "
                "from noise at the frequency of its confinement, which the lifetime does include"
            ]
        return []

    def free_levels(self, key: str, values: Values) -> np.ndarray | None:
        is_driven = bool(self.tones) or TRAINED in values
        return None if is_driven else self._levels_by_key[key]

    def _own_tensors(self) -> ToneTensors:
        return ToneTensors(torch.from_numpy(phasors(self.device, self.tones)))

    def _choose_model(
        self, duration: float, tolerance: float, tensors: ToneTensors, changes_hardware: bool
    ) -> ModelChoice:
        if not changes_hardware and self.model_used(duration) == "averaged":
            return ModelChoice(self.averaged, ripple=self._has_ripple)
        eliminates_far_terms = self._eliminates_far_terms(duration, tolerance)
        if not self._has_crosstalk:  # the jumps still have far terms
            selective = FullModel(self.device, self.tones, crosstalk=False)
            return ModelChoice(selective, eliminates_far_terms=eliminates_far_terms)
        # `errors` are arbitrary changes of the frequencies, which may destroy the common frame.
        frame_survives = tensors.errors is None or self.frame.fits_any_frequencies
        return ModelChoice(
            self._full,
            in_common_frame=self.is_still and frame_survives,
            eliminates_far_terms=eliminates_far_terms,
        )

    def full_lindbladian(self, values: Values) -> SparseLindbladian:
        """The generator of the full model, with other `values` of some parameters."""
        tensors = tensors_with_values(self.device, self.tones, self._own_tensors(), values)
        return self._full.lindbladian(
            tensors.amplitudes, tensors.errors, self._hardware_values(values)
        )

    # Estimates and checks

    def max_decay_rate(self, code: np.ndarray) -> float:
        """About the highest rate at which the jumps and the tones can lower the fidelity.

        The static Hamiltonian is left out, since a decoder undoes it.
        """
        jump_rate = np.linalg.norm(self.jump_ops @ code.T) ** 2
        if not self._is_cat_like:
            return float(jump_rate + sum(tone.rate for tone in self.tones))

        # A cat's tones are strong, but they cancel on the words that they stabilise.
        generator, _ = self._full.in_common_frame(self._own_tensors().amplitudes)
        tones_alone = generator._replace(energies=torch.zeros_like(generator.energies))
        hamiltonian = as_dense(tones_alone).hamiltonian.numpy()
        return float(jump_rate + np.linalg.norm(hamiltonian @ code.T))

    def estimated_cost(self, time: float) -> float:
        steps = time * self.device.linewidth
        if self._is_cat_like:
            steps = min(steps, _LONG_TIME_SOLVE_COST)
        return len(self.tones) * steps * self.size**2

    def reference(self, duration: float, words: int) -> Reference:
        """QuTiP's solution, over as much of the `duration` as it can follow in a few seconds."""
        max_levels = max(self.dims)
        detunings = largest_detunings(self.device, self.tones)
        shifts = [np.abs(shift.chi).max() * max_levels for shift in self.device.shifts]
        fastest_rate = max([*detunings, *shifts], default=0) + self.device.linewidth * max_levels
        work_per_time = fastest_rate * self.size**2 + 1e-9  # never quite zero
        # This is rounded to two digits, because it is shown to the user.
        affordable_time = float(f"{_MAX_QUTIP_WORK / work_per_time:.2g}")

        allowed_difference = SOLVERS_MAY_DIFFER
        if self.model_used(duration) == "averaged":
            allowed_difference += self.averaged.mixing**2  # the population excited virtually
        elif self._eliminates_far_terms(duration):
            allowed_difference += far_terms.far_error(self._full)
        return Reference("QuTiP", self.by_qutip(min(duration, affordable_time)), allowed_difference)

    # Conversions

    def to_qutip(
        self, duration: float, exact: bool = False
    ) -> tuple["qutip.Qobj | qutip.QobjEvo", list["qutip.Qobj"]]:
        return full.to_qutip(self.device, self.tones)

    def knob_values(self) -> list[tuple[complex | None, ...]]:
        return [
            (*tone.source, tone.rate * np.exp(1j * tone.phase), tone.frequency)
            for tone in self.tones
        ]

    def notebook_tables(self) -> dict[str, list[dict[str, str]]]:
        return {"Tones": tone_table(tone_rows(self.device, self.tones), self.device.drives)}

    def to_arrays(self) -> dict[str, Any]:
        drive_names = [drive.name for drive in self.device.drives]
        return super().to_arrays() | {
            "tone_drives": np.array([drive_names.index(tone.drive) for tone in self.tones]),
            "tone_sources": np.array([tone.source for tone in self.tones]),
            "tone_rates": np.array([tone.rate for tone in self.tones]),
            "tone_frequencies": np.array([tone.frequency for tone in self.tones]),
            "tone_phases": np.array([tone.phase for tone in self.tones]),
        }

    @classmethod
    def from_arrays(cls, stored: dict[str, Any]) -> Self:
        device = Device.from_json(str(stored["device"]))
        try:
            columns = [stored[key].tolist() for key in _TONE_ARRAYS]
            tones = [
                Tone(device.drives[drive_index].name, source, rate, frequency, phase)
                for drive_index, source, rate, frequency, phase in zip(*columns, strict=True)
            ]
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(f"its tones are incomplete or damaged: {error}") from None
        return cls(device, tones)._checked_against(stored)


def _without_closing_combs(tensors: ToneTensors, model: AveragedModel) -> ToneTensors:
    """Make the averaged model describe the tones as they are played, even if their combs are open.

    The model moves the tones by its `offsets`, on to closed combs. Errors of the opposite sign
    move them back.
    """
    errors = tensors.frequency_changes()
    if abs(model.offsets).max(initial=0) > _ROUNDING:
        undoing = real_tensor(-model.offsets)
        errors = undoing if errors is None else errors + undoing
    return tensors._replace(offsets=None, errors=errors)
