"""The steps between a device's averaged model and its full one, before and after training."""

import copy
from typing import Any

import numpy as np
import torch

from qecnet.codes import sparsest_basis
from qecnet.devices import Device, UnresolvedTone
from qecnet.devices.common_frame import CommonFrame
from qecnet.model import AQECModel
from qecnet.training.search.descent import maximise
from qecnet.units import show_time

_TOLERANCE = 3e-4  # the error changes little between neighbouring points
_MOST_WORK = 3e10  # of all evaluations, as `FullModel.work` counts it: a few minutes
_FIRST_STEP = 2**-7  # short, so as to climb the nearest crest of the ripple and no other
_FAINT_AMPLITUDE = 0.02  # of a word
_TIDYING_COST = 1e-4
_SHORT = 0.2  # of the default duration
_INSIDE = 0.98  # of a bound, on which the gradient vanishes
_FEWEST = 5  # evaluations that are of any use


def longer_duration(device: Device, duration: float) -> str:
    """The option that sets the usual duration, if this one is too short to train for lifetime."""
    if not device.loss_rates[list(device.storage)].min():
        return ""
    usual = device.natural_duration()
    return f"--set duration={usual:g}us" if duration < _SHORT * usual else ""


def duration_notes(model: AQECModel) -> list[str]:
    if not (option := longer_duration(model.hardware, model.duration)):
        return []
    return [
        f"the duration, {show_time(model.duration)}, is far below the storage's T₁, and the tones "
        f"that do best by then may not last. For a long life, train with {option}"
    ]


def close_combs(model: AQECModel) -> list[str]:
    """Move the tones on to the nearest closed combs, if the averaged model then holds them.

    Open combs dephase the code, so that training seldom finds its way from them.
    """
    if model.tones.is_averaged or model.averaged is False:
        return []
    trial, before = model.variant(averaged=True), copy.deepcopy(model.state_dict())
    notes = trial.set_tones(model.to_scheme().tones)
    model.set_tones(trial.to_scheme().tones)
    if model.tones.is_averaged:
        return notes
    model.load_state_dict(before)
    return ["the averaged model cannot hold these tones: training on the full one is slower"]


def free_every_drive(model: AQECModel) -> list[str]:
    """Give each idle drive a tone of no amplitude in the common frame, and leave the bounds."""
    device, tones = model.hardware, list(model.knobs.protection().tones)  # type: ignore[attr-defined]
    detunings, used = CommonFrame(device, tones).detunings, {tone.drive for tone in tones}
    idle = [name for name in device.transitions if name not in used]
    for name, quanta in zip(idle, device.quanta_added(idle), strict=True):
        tones.append(UnresolvedTone(name, 0.0, device.bare_frequency(name) + quanta @ detunings))
    model.set_tones(tones)
    values, most = model.amplitudes().numpy(force=True), _INSIDE * model.tones.bounds
    model.amplitudes.set(values * np.minimum(1, most / np.maximum(abs(values), 1e-300)))
    return [f"{name} has no tone, so it starts from one of no amplitude" for name in idle]


def refine(model: AQECModel, start: dict[str, Any], evaluations: int) -> tuple[float, int]:
    """Polish a trained device on its full model, from `start` if that is better there.

    Returns:
        The objective in the full model, and the gradient evaluations used.
    """
    if evaluations and model.words.raw.requires_grad:
        tidy_words(model)
    exact, used = model.variant(keep=True, solver="auto"), 0
    exact.tones.exact = True
    evaluations = min(evaluations, int(_MOST_WORK / exact.tones.plan().full.work(model.duration)))
    if exact.tones.is_averaged and evaluations >= _FEWEST:
        exact.tolerance = max(_TOLERANCE, model.tolerance)
        used = maximise(exact.fidelity, exact.parameters(), evaluations, _FIRST_STEP)[1]
        exact.tolerance = model.tolerance

    @torch.no_grad()
    def value_at(state: dict[str, Any]) -> float:
        exact.load_state_dict(state)
        return exact.fidelity().item()

    states = [copy.deepcopy(exact.state_dict()), start]
    values = [value_at(state) for state in states]
    model.load_state_dict(states[values.index(max(values))])
    return max(values), used


@torch.no_grad()
def tidy_words(model: AQECModel) -> float:
    """Take the sparsest basis, and drop faint amplitudes, unless F falls. Returns the objective.

    Words without them are easier to prepare, and touch fewer sectors of the master equation.
    """
    code, before = model.code().numpy(), model.fidelity().item()
    sparse = sparsest_basis(code)
    for trial in (sparse * (abs(sparse) > _FAINT_AMPLITUDE), sparse):
        model.set_code(trial)
        if (value := model.fidelity().item()) > before - _TIDYING_COST:
            return value
    model.set_code(code)
    return before
