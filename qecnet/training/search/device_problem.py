"""A search on a device. It also chooses the transitions, and ranks finalists by the full model."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from qecnet.analysis.resizing import rebuilt
from qecnet.analysis.survival import Trajectory
from qecnet.codes import sparsest_basis
from qecnet.devices import Device
from qecnet.inputs import limits
from qecnet.model import AQECModel
from qecnet.objectives import needs_of
from qecnet.systems.cropping import Cropped, shared_states
from qecnet.training.search.routes import Routes, protect
from qecnet.training.search.settings import SearchSettings
from qecnet.training.search.starts import WORDS, Anatomy
from qecnet.training.search.tasks import Problem, Task

_FAINT_AMPLITUDE = 0.02  # of a word
_SLIGHT = 1e-3  # a loss with a spare level that is not held against a scheme
_TIDYING_COST = 1e-4


class DeviceProblem(Problem):
    """The cheap version has fewer levels in its storage modes. Both take rough steps."""

    def __init__(self, model: AQECModel, settings: SearchSettings, seed: int) -> None:
        self.model, self.settings, self.seed = model, settings, seed
        assert model.device
        device, most = model.device, max(settings.levels, model.logical_dim)
        frozen = not all(parameter.requires_grad for parameter in model.parameters())
        dims = [
            min(levels, most)
            if mode in device.storage and device.can_grow(mode) and not frozen
            else levels
            for mode, levels in enumerate(device.dims)
        ]
        self.devices = {True: device, False: device.with_dims(dims)}
        self.whole, self.cheap = (self._cropped(self.devices[full]) for full in (True, False))
        self.cheap_tolerance = max(settings.cheap_tolerance, model.tolerance)

    def _cropped(self, device: Device) -> Cropped:
        states, none = shared_states(device.dims, self.model.system.dims), np.zeros(0, int)
        return Cropped(device.system(driven=True), states, none, none)

    @cached_property
    def routes(self) -> Routes:
        return Routes(self.devices[False])

    def build(self, full: bool) -> AQECModel:
        original = self.model
        model = original.variant(
            self.devices[full],
            solver=self.settings.solver,
            tolerance=original.tolerance if full else self.cheap_tolerance,
            averaged=original.averaged is not False or not full,
        )
        assert model.tones
        model.tones.rough = True
        if not original.words.raw.requires_grad:
            model.set_code(original.code())
        if not original.amplitudes.raw.requires_grad:
            model.set_tones(original.to_scheme().tones)
        return model

    def start(self, model: AQECModel, task: Task, rng: np.random.Generator) -> None:
        free_words, free_tones = model.words.raw.requires_grad, model.amplitudes.raw.requires_grad
        if task.parent:
            task.parent.apply_to(model, self.whole if task.full else self.cheap)
        if task.kind == "continued":
            return
        if free_words and task.parent:
            noise = rng.normal(size=model.words.raw.shape) * rng.choice([0.02, 0.15])
            model.words.raw.detach().add_(torch.from_numpy(noise))
        elif free_words:
            anatomy = Anatomy(model.system, _corner(self.routes.device, model.logical_dim, rng))
            code = np.zeros((model.logical_dim, model.system.size), complex)
            code[:, anatomy.storage] = WORDS.get(task.kind, WORDS["knill_laflamme"])(
                anatomy, model.logical_dim, rng
            )
            model.set_code(code)
        if free_tones:
            # A perturbation draws some tones anew, and most often those that do little.
            tones = model.to_scheme().tones if task.parent else ()
            shares = [tone.rate / self.routes.device.drive(tone.drive).max_rate for tone in tones]
            kept = [t for t, share in zip(tones, shares, strict=True) if rng.random() < 0.7 * share]
            model.set_tones(protect(self.routes, model.code().numpy(force=True), kept, rng))

    def climb(self, model: AQECModel, task: Task, rng: np.random.Generator) -> tuple[float, int]:
        return self._climb_plainly(model, task)

    def finish(
        self, model: AQECModel, task: Task, value: float, rng: np.random.Generator
    ) -> dict[str, Any]:
        assert model.tones
        value = tidy_words(model) if model.words.raw.requires_grad else value
        value = min(value, _with_a_spare_level(model))
        if task.full and model.tones.is_averaged:
            value += _full_less_averaged(model)
        code = np.zeros((model.logical_dim, self.model.system.size), complex)
        code[:, (self.whole if task.full else self.cheap).states] = model.code().numpy(force=True)
        return {
            "fidelity": value,
            "code": code,
            "amplitudes": model.amplitudes().numpy(force=True),
            "rates": np.zeros(0),
            "engineered": np.zeros(0),
            "tones": model.tones.frequencies(),
        }


def _corner(device: Device, words: int, rng: np.random.Generator) -> np.ndarray:
    """The states on which to draw words: often one mode's alone, and mostly not the top levels."""
    at_rest = device.at_rest == np.arange(device.size)
    allowed = at_rest.copy()
    if rng.random() < 0.7:
        allowed &= device.levels.sum(0) == device.levels[rng.choice(device.storage)]
    if rng.random() < 0.7:
        allowed &= (np.array(device.dims) - 1 > device.levels.T).all(1)
    return allowed if allowed.sum() > words else at_rest


@torch.no_grad()
def tidy_words(model: AQECModel) -> float:
    """Take the sparsest basis, and drop faint amplitudes, unless that costs. Returns the objective.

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


@torch.no_grad()
def _with_a_spare_level(model: AQECModel) -> float:
    """The top level has no transition upward, and so no crosstalk. A code must not live on that."""
    device, scheme = model.device, model.to_scheme()
    assert device
    dims = tuple(
        levels
        + (
            mode in device.storage
            and device.can_grow(mode)
            and device.modes[mode].oscillator is not False
        )
        for mode, levels in enumerate(device.dims)
    )
    if dims == device.dims or math.prod(dims) > limits.MAX_DEVICE_DIMENSION:
        return math.inf
    larger = rebuilt(scheme, dims)
    assert larger
    spare = model.variant(larger.device)
    assert spare.tones
    spare.tones.rough = True
    spare.set_code(larger.code)
    spare.set_tones(larger.tones)
    return spare.fidelity().item() + _SLIGHT


@torch.no_grad()
def _full_less_averaged(model: AQECModel) -> float:
    """At the crest of the full model's ripple, to which a slight retuning can bring any scheme."""
    measure = needs_of(model.objective).reported
    crest = Trajectory(model.to_scheme(), measure, 1e-5).ripple(model.duration).max()
    return float(crest - measure(model()))
