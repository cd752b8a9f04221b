"""`RepeatedCycle`: a cycle of gates, pulses and resets as the protection of a scheme.

This class connects a `Cycle` to the rest of qecnet. Analysis and training ask it for its
`parameters` and its `dynamics`, and the base class `Protection` describes each method.

A *knob* is a value that a laboratory sets, such as an angle or a waveform. The *calibration sheet*
is the table that says how far each knob may be off.
"""

import copy
import math
from collections.abc import Iterable, Mapping
from typing import Any, NoReturn, Self

import numpy as np
from torch import Tensor

from qecnet.cycles import storing
from qecnet.cycles.by_qutip import QutipCycles
from qecnet.cycles.counting import CountingRepetition
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.ecd_photons import ecd_warnings
from qecnet.cycles.maps import Method, estimated_seconds
from qecnet.cycles.parameters import DETUNING_PREFIX, checked, cycle_parameters, with_values
from qecnet.cycles.positions import STEP_PREFIX, all_steps, key_of, step_location
from qecnet.cycles.repetition import SPLITTING_MARGIN, Repetition
from qecnet.cycles.steps import ECD, Measure, Pulse, Timed, Wait, condition_of
from qecnet.cycles.tables import step_table
from qecnet.devices import Device, plausibility_warnings
from qecnet.devices import parameters as device_parameters
from qecnet.devices.protection import DeviceProtection
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.protection import Dynamics, Parameter, Reference
from qecnet.protection.drift import Change, Changes, Drift, frequency_key
from qecnet.protection.parameters import Value, Values, grouped
from qecnet.scheme import Scheme

# Limits on the `work` of one cycle in the cross-check. QuTiP needs about a minute for 3e8.
_MAX_QUTIP_WORK = 9e8
_MAX_QUTIP_WORK_FOR_TWO_CYCLES = 3e7
_SETUP_STEPS = 100  # starting the solver for a step costs about as much as this many time steps

_CYCLES_PER_CALIBRATED_KNOB = 1e3  # roughly, to find how far that knob may be off
_COST_PER_SECOND = 1e6  # in the units of `estimated_cost`
_SMOOTHED_TOLERANCE = 1e-5
_NO_CONDITION = -1  # stands for `when=None` among numbers


class RepeatedCycle(DeviceProtection):
    """A `Cycle` that repeats. Its fidelity is read at the ends of cycles.

    Its parameters have the keys of its TOML file, such as "modes.cavity.t1" and
    "cycle.steps.1.beta". The waveform of a drive is "cycle.steps.1.waveform.DRIVE".

    Args:
        cycle: the device and its steps.

    Example:
        A qubit that is flipped every 0.5 µs decays toward the centre of the Bloch sphere.

        >>> import math
        >>> from qecnet import Device, Mode, Scheme, analysis
        >>> from qecnet.cycles import Cycle, RepeatedCycle, Rotate, Wait
        >>> qubit = Device([Mode("q", 2, 30000.0, t1=10.0)])
        >>> echo = RepeatedCycle(Cycle(qubit, [Wait(0.5), Rotate("q", math.pi)]))
        >>> results = analysis.assess(Scheme.of(echo, 1.0, [[1, 0], [0, 1]]))
        >>> [round(time) for time in results.decay_times_us]
        [10, 20, 20]
    """

    long_time = 8.0  # how many durations a plot shows
    _is_training = False

    def __init__(self, cycle: Cycle) -> None:
        super().__init__(cycle.device, driven=False)
        self.cycle = cycle
        # How far `with_values` has moved each storage mode, while its frame stayed.
        self._moves_from_frames = np.zeros(len(self.storage))
        self.format_version = max(storing.format_version(cycle.steps), self.device.format_version)
        # The check of the cutoff adds four levels, or an eighth more for a large oscillator.
        self.spare_levels = max(4, max(self.dims) // 8)

    def replace(self, **changes: Any) -> Self:
        """Return a copy with `changes`, which may be another `device` or another `cycle`."""
        refused = sorted(changes.keys() - {"device", "cycle"})
        if refused:
            raise InputError(f"a cycle sets its scheme's {refused[0]}: change device or cycle")
        cycle = changes.get("cycle", self.cycle)
        if "device" in changes:
            cycle = cycle.on_device(changes["device"])
        changed = type(self)(cycle)
        changed.tolerance = self.tolerance
        if changed.storage == self.storage:
            changed._moves_from_frames = self._moves_from_frames
        return changed

    def idle(self) -> Self:
        """Return the same device with a cycle that only waits."""
        return type(self)(Cycle(self.device, [Wait(self.cycle.duration)]))

    def parameters(self) -> dict[str, Parameter]:
        """Return the parameters of the device, and then those of the cycle."""
        while_idle = device_parameters.hardware_parameters(self.device, driven=False)
        while_driven = device_parameters.hardware_parameters(self.device, driven=True)
        # Both have the same keys and values. They differ only in `error_source`, a parameter's
        # name in the error budget, which is None if its channel is off. For example, a mode may be
        # heated only while it is driven. A cycle has both idle and driven steps, so a parameter is
        # in its budget if it is in either one.
        hardware = {}
        for key, parameter in while_idle.items():
            is_error_while_idle = bool(parameter.error_source)
            hardware[key] = parameter if is_error_while_idle else while_driven[key]
        return hardware | cycle_parameters(self.cycle)

    def with_values(self, values: Values, retune: bool = False) -> Self:
        """Return a copy with other `values`. With `retune`, frames follow their modes."""
        hardware = self._hardware_values(values)
        cycle = with_values(self.cycle, values)
        if hardware:
            cycle = _on_changed_device(cycle, hardware, retune)
        changed = self.replace(cycle=checked(cycle))
        if not retune:
            moves = changed.frame_frequencies() - self.frame_frequencies()
            changed._moves_from_frames = self._moves_from_frames + moves
        return changed

    def whole_duration(self, duration: float) -> float:
        """Round a `duration`, in µs, to a whole number of cycles."""
        rounded = self.cycle.count(duration) * self.cycle.duration
        if math.isclose(rounded, duration):
            return duration
        return float(f"{rounded:.14g}")  # without the rounding error in the last digits

    def dynamics(self, duration: float, solver: str, tolerance: float, values: Values) -> Dynamics:
        """Return the evolution over the `duration`, to that `tolerance`, with other `values`.

        If a value of the device is a tensor, every step is integrated by the `solver`.
        """
        plain_hardware = {}
        tensor_hardware = {}
        for key, value in self._hardware_values(values).items():
            if isinstance(value, Tensor):
                tensor_hardware[key] = value
            else:
                plain_hardware[key] = value

        cycle = with_values(self.cycle, values)
        if plain_hardware:
            cycle = _on_changed_device(cycle, plain_hardware, retune=False)

        # Training checks the splitting of drives from noise only if asked for extra accuracy.
        is_tighter_than_default = tolerance < RepeatedCycle.tolerance
        verifies = not self._is_training or is_tighter_than_default
        method = Method(solver, tolerance, verifies)
        has_pulses = any(isinstance(step, Pulse) for step in cycle.every_step())
        penalised = self._is_training and has_pulses
        sources = {key: value for key, value in values.items() if isinstance(value, Tensor)}
        return Repetition(cycle, duration, method, tensor_hardware, penalised, sources)

    def drifted(self, values: Values, changes: Changes) -> Values:
        """Return the `values` after the `changes`. A mode that moves is detuned from its frame."""
        moves = self._frequency_moves(changes)
        others = {key: change for key, change in changes.items() if key not in moves}
        detunings = {
            DETUNING_PREFIX + mode.name: Change(shift=moves[frequency_key(mode.name)])
            for mode in self.device.modes
            if frequency_key(mode.name) in moves
        }
        return super().drifted(super().drifted(values, others), detunings)

    def drifts_while_idle(self, drifts: Iterable[Drift]) -> list[Drift]:
        """Return those of the `drifts` that belong to no step."""
        return [drift for drift in drifts if not drift.of.startswith(STEP_PREFIX)]

    def free_levels(self, key: str, values: Values) -> np.ndarray | None:
        """Return the levels of the mode with that `key`, if the cycle only waits."""
        if all(isinstance(step, Wait) for step in self.cycle.steps):
            return self._levels_by_key[key]
        return None

    def drift_caveats(self, drifts: Iterable[Drift]) -> list[str]:
        """Warn if some of the `drifts` do not act during the cycle's `ecd` gates."""
        ecd_time = sum(step.duration for step in self.cycle.steps if isinstance(step, ECD))
        has_ecd = any(isinstance(step, ECD) for step in self.cycle.every_step())
        storage_keys = [frequency_key(self.device.modes[mode].name) for mode in self.storage]
        if not has_ecd or not any(drift.of in storage_keys and drift.sigma for drift in drifts):
            return []
        return [
            "an ecd leaves out the static Hamiltonian, so the drift of the storage's frequency "
            f"does not act during these gates, which take {ecd_time / self.cycle.duration:.0%} of "
            "the cycle. Its real effect is larger"
        ]

    def counting_dynamics(self, duration: float, keep: Mapping[str, int]) -> CountingRepetition:
        """Return the evolution over a `duration` that counts outcomes, and can `keep` only some."""
        method = Method("auto", self.tolerance, verifies=True)
        return CountingRepetition(self.cycle, duration, method, keep)

    def frame_frequencies(self) -> np.ndarray:
        """Return the storage modes' frequencies, as they were before `with_values` moved any."""
        return super().frame_frequencies() - self._moves_from_frames

    def for_training(self) -> Self:
        """Return a copy whose `dynamics` are quicker, and include the penalties on its pulses."""
        training = copy.copy(self)
        training._is_training = True
        return training

    def plausibility_warnings(self) -> list[str]:
        """Warn of values that look mistaken, of scaled noise, and of impossible gates."""
        without_drives = Device(self.device.modes, self.device.shifts)
        warnings = list(plausibility_warnings(without_drives))
        for position, step in all_steps(self.cycle.steps):
            if isinstance(step, Timed | Measure) and step.noise != 1:
                warnings.append(f"the noise of {key_of(position)} is scaled by {step.noise:g}")
        return warnings + ecd_warnings(self.cycle)

    def caveats(self, duration: float) -> list[str]:
        """Warn of each pulse that has no waveform yet. The `duration` does not matter."""
        return [
            f"{step_location(position, step)} has no waveform, so nothing is played: train it first"
            for position, step in all_steps(self.cycle.steps)
            if isinstance(step, Pulse) and step.waveform is None
        ]

    def estimated_cost(self, time: float) -> float:
        """Estimate the cost of a calibration sheet.

        It does not depend on the `time`, since later cycles are extrapolated and not simulated.
        """
        # The field `tone` of a parameter labels its row on the sheet, for a gate as for a tone.
        knob_count = len(grouped(self.parameters(), "tone"))
        cycle_count = _CYCLES_PER_CALIBRATED_KNOB * knob_count
        return _COST_PER_SECOND * cycle_count * estimated_seconds(self.cycle)

    def smoothed(self, duration: float, ripple: bool = False) -> Self:
        """Return a copy that is quicker to solve many times, because its tolerance is looser.

        The `duration` is ignored. So is `ripple`, which asks to keep the fast oscillation that the
        fidelity has under steady tones; a cycle's fidelity is read only at the ends of cycles.
        """
        smooth = copy.copy(self)
        smooth.tolerance = _SMOOTHED_TOLERANCE
        return smooth

    def work(self) -> float:
        """Estimate the cost of integrating one cycle, as time steps × elements of ρ."""
        fastest_rate = np.ptp(self.device.nonlinear_energies) + self.device.decay_rates.max()
        step_count = len(self.cycle.every_step())
        time_steps = fastest_rate * self.cycle.duration + _SETUP_STEPS * step_count
        return float(time_steps) * self.size**2

    def reference(self, duration: float, words: int) -> Reference | None:
        """Return QuTiP's evolution over one or two cycles, or None if even one takes too long.

        Args:
            duration: the scheme's duration, in µs.
            words: the number of code words.
        """
        work = self.work() * words**2 / 4  # relative to the four operators of a qubit
        if work > _MAX_QUTIP_WORK:
            return None
        affordable_cycles = 2 if work < _MAX_QUTIP_WORK_FOR_TWO_CYCLES else 1
        cycle_count = min(affordable_cycles, self.cycle.count(duration))
        dynamics = self.by_qutip(self.whole_duration(cycle_count * self.cycle.duration))
        allowed_difference = cycle_count * SPLITTING_MARGIN * self.tolerance
        return Reference("QuTiP", dynamics, allowed_difference)

    def by_qutip(self, duration: float) -> Dynamics:
        """Return the evolution over a `duration` in µs, as QuTiP computes it."""
        return QutipCycles(self.cycle, duration)

    def to_qutip(self, duration: float, exact: bool = False) -> NoReturn:
        """Raise `InputError` for any `duration` and `exact`, and say what to use instead."""
        raise InputError(
            "a cycle is not one master equation: its steps are in scheme.protection.cycle, and "
            "analysis.qutip_fidelity integrates them in QuTiP"
        )

    def knob_values(self) -> list[Value]:
        """Return the numbers by which two cycles are compared: values, and then conditions."""
        values = [parameter.value for parameter in cycle_parameters(self.cycle).values()]
        conditions = []
        for step in self.cycle.every_step():
            condition = condition_of(step)
            conditions.append(_NO_CONDITION if condition is None else condition)
        return [*values, conditions]

    def notebook_tables(self) -> dict[str, list[dict[str, str]]]:
        """Return the table of steps that a scheme shows in a notebook."""
        return {"Cycle": step_table(self.cycle)}

    def to_arrays(self) -> dict[str, Any]:
        """Return the entries of a scheme's file."""
        stored = super().to_arrays() | {"cycle": self.cycle.to_json()}
        if self._moves_from_frames.any():
            stored["moves_from_frames"] = self._moves_from_frames
        return stored

    @classmethod
    def from_arrays(cls, stored: dict[str, Any]) -> Self:
        """Rebuild the protection from the entries that `to_arrays` has `stored`."""
        missing = sorted({"device", "cycle"} - stored.keys())
        if missing:
            raise InputError(f"it lacks its {missing[0]}")
        device = Device.from_json(str(stored["device"]))
        cycle = Cycle.from_json(device, str(stored["cycle"]))
        protection = cls(cycle)._checked_against(stored)
        if "moves_from_frames" in stored:
            moves = arrays.to_numpy(stored["moves_from_frames"], "moves_from_frames").real
            if moves.shape != protection._moves_from_frames.shape:
                raise InputError("moves_from_frames must have one value for each storage mode")
            protection._moves_from_frames = moves
        return protection


def cycle_of(scheme: Scheme) -> Cycle:
    """Return the cycle of a scheme whose protection is known to be a `RepeatedCycle`."""
    assert isinstance(scheme.protection, RepeatedCycle)
    return scheme.protection.cycle


def _on_changed_device(cycle: Cycle, hardware: Values, retune: bool) -> Cycle:
    """Change values of the device. Without `retune`, a mode that moves becomes detuned."""
    device = device_parameters.with_values(cycle.device, hardware)
    detunings = dict(cycle.detunings)
    for old_mode, new_mode in zip(cycle.device.modes, device.modes, strict=True):
        frequency_change = new_mode.frequency - old_mode.frequency
        if frequency_change and not retune:
            detunings[old_mode.name] = detunings.get(old_mode.name, 0.0) + frequency_change
    return cycle.changed(device=device, detunings=detunings)
