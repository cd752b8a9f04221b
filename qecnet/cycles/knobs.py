"""A cycle's angles, displacements, waveforms and durations, as trainable parameters."""

import math
from typing import Any

import numpy as np
import torch

from qecnet.cycles import parameters, transfer
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.maps import Method, seconds_of_one
from qecnet.cycles.penalties import truncated_modes
from qecnet.cycles.protection import RepeatedCycle
from qecnet.cycles.repetition import MAY_DIFFER, Repetition
from qecnet.cycles.settings import Settings
from qecnet.cycles.steps import Pulse
from qecnet.errors import InputError
from qecnet.inputs import arrays, limits
from qecnet.model import Knobs
from qecnet.model.knobs import Error, Seconds
from qecnet.objectives import Evolution, Objective, decoded_fidelity, needs, needs_of
from qecnet.objectives.worst_axis import stored_worst_axis_fidelity, worst_axis_fidelity
from qecnet.scheme import Scheme

SPARE_LEVELS = 4  # that a trained pulse is judged with

_MOST_ADJOINT_WORK = 2e8  # as `RepeatedCycle.work` counts it


@needs(lengthens=True, reads_operators=True, reported=decoded_fidelity)
def lasting_fidelity(evolution: Evolution) -> torch.Tensor:
    """The objective "lifetime" of a cycle: the decoded fidelity, taken at the model's horizon."""
    return decoded_fidelity(evolution)


class CycleKnobs(Knobs):
    """`amplitudes` has all the trained values of the steps."""

    check_margin = MAY_DIFFER
    amplitudes: Any

    def __init__(
        self, cycle: Cycle, duration: float | None, schedule: Any, averaged: bool | None
    ) -> None:
        if schedule or averaged is not None:
            key = "a schedule: a pulse has slices" if schedule else "an averaged model"
            raise InputError(f"a cycle cannot have {key}")
        self.cycle, device = cycle, cycle.device
        self.system = device.system()
        self.duration = RepeatedCycle(cycle).whole_duration(duration or device.natural_duration())
        self.word_states = arrays.storage_states(device.dims, device.storage)
        self.amplitudes = Settings(cycle)

    def objective_for(self, objective: Objective) -> Objective:
        if objective is worst_axis_fidelity:
            return stored_worst_axis_fidelity
        return lasting_fidelity if needs_of(objective).lengthens else objective

    def missing_waveforms(self) -> list[str]:
        """The keys of those that are trained, and that the cycle does not give."""
        steps, keys = self.cycle.steps, self.amplitudes.waveforms
        return [key for key in keys if steps[int(key.split(".")[2])].waveform is None]

    def randomise(self, rng: np.random.Generator) -> None:
        self.amplitudes.draw(rng, self.missing_waveforms())

    def played(self, error: Error = (None, 0.0)) -> Cycle:
        """The cycle with the knobs as tensors, and miscalibrated by an `error`."""
        values, (gains, detuning) = self.amplitudes(), error
        if gains is not None or detuning:
            given = {key: p.value for key, p in parameters.cycle_parameters(self.cycle).items()}
            for key, gain in zip(
                self.amplitudes.strengths, [] if gains is None else gains, strict=False
            ):
                values[key] = values.get(key, given[key]) * float(gain)
            for mode in (self.cycle.device.modes[index] for index in self.system.storage):
                key = f"cycle.detunings.{mode.name}"
                values[key] = given[key] + detuning
        return parameters.with_values(self.cycle, values)

    def dynamics(self, duration: float, solver: str, tolerance: float, error: Error) -> Repetition:
        has_pulses = any(isinstance(step, Pulse) for step in self.cycle.steps)
        method = Method(solver, tolerance, verifies=tolerance < RepeatedCycle.tolerance)
        return Repetition(self.played(error), duration, method, penalised=has_pulses)

    def protection(self) -> RepeatedCycle:
        values = {key: value.numpy(force=True)[()] for key, value in self.amplitudes().items()}
        return RepeatedCycle(parameters.checked(parameters.with_values(self.cycle, values)))

    def aligned(self, scheme: Scheme) -> tuple[Scheme, list[str]]:
        return transfer.aligned(scheme, self.cycle.device)

    def start_from(self, protection: RepeatedCycle) -> list[str]:
        values, notes = transfer.carried(protection.cycle, self.cycle)
        return notes + self.set(values)

    def set(self, values: dict[str, Any]) -> list[str]:
        """Returns a note on each of the `values` that could not be taken as it is."""
        return [
            f"brought {key} within its bound or bandwidth" for key in self.amplitudes.set(values)
        ]

    @staticmethod
    def seconds(scheme: Scheme) -> Seconds:
        cycle = transfer.cycle_of(scheme)
        once = seconds_of_one(cycle)
        return Seconds(4 * min(cycle.count(scheme.duration), 60) * once, 1500 * once)

    def adjoint_span(self, duration: float, words: int) -> float:
        protection = self.protection()
        is_quick = protection.work() * words**2 / 4 < _MOST_ADJOINT_WORK
        return protection.cycle.duration * is_quick

    def reported(self, scheme: Scheme) -> Scheme:
        """With more levels in each storage mode whose cutoff a trained pulse could have used."""
        device, dims = self.cycle.device, list(self.system.dims)
        drives = {key.split(".", 4)[4] for key in self.amplitudes.waveforms}
        for mode in {mode for drive in drives for mode in truncated_modes(device, drive)}:
            dims[mode] += SPARE_LEVELS * (mode in device.storage)
        if tuple(dims) == device.dims or math.prod(dims) > limits.MAX_DEVICE_DIMENSION:
            return scheme
        larger: Any = scheme.protection.resized(tuple(dims))
        return scheme.moved_to(larger)

    def pictures(self) -> dict[str, Any]:
        from qecnet.cycles.plots import waveform_figures

        return waveform_figures(self.protection().cycle)
