"""The rates, phases and frequencies of a device's tones, as trainable parameters."""

from collections.abc import Iterable
from typing import Any

import torch

from qecnet.devices import Device, Tone
from qecnet.devices.tones import resonance, retuned
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.model import Amplitudes, AQECModel, Knobs
from qecnet.model.knobs import Error
from qecnet.objectives import MasterEquation, Objective, decoded_fidelity, needs_of
from qecnet.objectives.worst_axis import stored_worst_axis_fidelity, worst_axis_fidelity
from qecnet.tones import refinement
from qecnet.tones.frequencies import Tones
from qecnet.tones.protection import SteadyTones

_MOST_ADJOINT_WORK = 1e9  # as `FullModel.work` counts it


class ToneKnobs(Knobs):
    """`amplitudes` has the complex rate of each tone, and `tones` its frequency."""

    refines, check_margin = True, 10

    def __init__(
        self, device: Device, duration: float | None, schedule: Any, averaged: bool | None
    ) -> None:
        if schedule:
            raise InputError("a device's tones are steady: they cannot have a schedule")
        self.device, self.system = device, device.system(driven=True)
        self.duration = duration or device.natural_duration()
        self.word_states = arrays.storage_states(device.dims, device.storage)
        self.tones = Tones(device, self.duration, averaged)
        self.amplitudes = Amplitudes(self.tones.bounds, self.tones.bounds < 0, None)

    def objective_for(self, objective: Objective) -> Objective:
        """A device's duration is already near its lifetime, so it needs no longer horizon."""
        if objective is worst_axis_fidelity:
            return stored_worst_axis_fidelity
        return decoded_fidelity if needs_of(objective).lengthens else objective

    def dynamics(
        self, duration: float, solver: str, tolerance: float, error: Error
    ) -> MasterEquation:
        gains, detuning = error
        rates = self.amplitudes() * torch.as_tensor(1.0 if gains is None else gains)
        shifts = self.tones.raw.new_tensor(detuning * self.system.quanta)
        return self.tones.equation(rates, shifts, (duration, solver, tolerance))

    def protection(self) -> SteadyTones:
        return SteadyTones(self.device, self.tones.listed(self.amplitudes().numpy(force=True)))

    def set_tones(self, tones: Iterable[Tone]) -> list[str]:
        rates, notes = self.tones.place(tones)
        self.amplitudes.set(rates)
        return notes

    def start_from(self, protection: SteadyTones) -> list[str]:
        """Each tone keeps its rate, its phase and its detuning from its own transition."""
        old, new, kept = protection.device, self.device, list[Tone]()
        for tone in sorted(protection.tones, key=lambda tone: -tone.rate):
            drive = next((d for d in new.drives if d.name == tone.drive), None)
            if not drive or _process(drive) != _process(old.drive(tone.drive)):
                continue
            lines = new.transitions[tone.drive]
            exists = list(tone.source) in new.levels[:, lines.sources].T.tolist()
            if exists and sum(other.drive == tone.drive for other in kept) < drive.max_tones:
                assert tone.frequency is not None
                shift = resonance(new, tone) - resonance(old, tone)
                kept.append(retuned(new, tone, tone.frequency + shift))
        dropped = len(protection.tones) - len(kept)
        notes = [f"dropped {dropped} tones that this device cannot play"] * bool(dropped)
        return notes + self.set_tones(sorted(kept, key=lambda tone: tuple(tone.source)))

    def load(self, candidate: Any, cropped: Any = None) -> None:
        if self.tones.raw.requires_grad:
            self.set_tones(self.tones.described(candidate.tones, candidate.amplitudes))

    def adjoint_is_quick(self, duration: float, words: int) -> bool:
        plan = self.tones.plan()
        return plan.full.work(duration) * (0.1 if plan.averaged else 1) < _MOST_ADJOINT_WORK

    def prepare(self, model: AQECModel) -> list[str]:
        return refinement.close_combs(model)

    def refine(self, model: AQECModel, start: dict[str, Any], evaluations: int) -> dict[str, Any]:
        value, used = refinement.refine(model, start, evaluations)
        trained_on = "averaged" if self.tones.is_averaged else "full"
        return {"objective_value": value, "evaluations": used, "trained_on": trained_on}


def _process(drive: Any) -> tuple[list[str], list[str]]:
    return sorted(drive.raises), sorted(drive.lowers)
