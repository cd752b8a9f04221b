"""A search on a device. It also chooses the transitions, and ranks finalists by the full model."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch

from qecnet.analysis.trajectory import Trajectory
from qecnet.devices.tones import strength
from qecnet.inputs import limits
from qecnet.model import AQECModel
from qecnet.objectives import needs_of, scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.systems.cropping import shared_states
from qecnet.tones.recovery_paths import RecoveryPaths, protect
from qecnet.tones.refinement import tidy_words
from qecnet.training.search import SearchProblem, SearchSettings
from qecnet.training.search.tasks import Candidate, Task

_SLIGHT = 1e-3  # the drop in fidelity with one more level that a scheme is forgiven


class ToneSearch(SearchProblem):
    """The cheap version has fewer levels in its storage modes. Both use a coarse solver."""

    def __init__(self, model: AQECModel, settings: SearchSettings, seed: int) -> None:
        super().__init__(model, settings, seed)
        device, most = model.hardware, max(settings.levels, model.logical_dim)
        frozen = not all(parameter.requires_grad for parameter in model.parameters())
        cut = [mode for mode in device.storage if device.can_grow(mode) and not frozen]
        dims = [min(n, most) if mode in cut else n for mode, n in enumerate(device.dims)]
        self.devices = {True: device, False: device.with_dims(dims)}
        states = shared_states(dims, device.dims)
        self.cheap = self.whole._replace(system=self.devices[False].system(True), states=states)

    @cached_property
    def paths(self) -> RecoveryPaths:
        return RecoveryPaths(self.devices[False])

    def build(self, full: bool) -> AQECModel:
        original = self.model
        averaged = original.averaged is not False or not full
        model = original.variant(self.devices[full], averaged=averaged, **self.solving(full))
        model.tones.rough = True
        if not original.words.raw.requires_grad:
            model.set_code(original.code())
        if not original.amplitudes.raw.requires_grad:
            model.set_tones(original.to_scheme().tones)
        return model

    def _allowed_states(self, rng: np.random.Generator) -> np.ndarray:
        """Often those of one mode alone, and mostly not the top levels."""
        device = self.devices[False]
        at_rest = device.at_rest == np.arange(device.size)
        allowed = at_rest.copy()
        if rng.random() < 0.7:
            allowed &= device.levels.sum(0) == device.levels[rng.choice(device.storage)]
        if rng.random() < 0.7:
            allowed &= (np.array(device.dims) - 1 > device.levels.T).all(1)
        return allowed if allowed.sum() > self.model.logical_dim else at_rest

    def _draw_knobs(self, model: AQECModel, task: Task, rng: np.random.Generator) -> None:
        """A perturbation draws some tones anew, and most often those that do little."""
        tones = model.to_scheme().tones if task.parent else ()
        shares = [strength(model.hardware, t) / model.hardware.drive(t.drive).bound for t in tones]
        kept = [t for t, share in zip(tones, shares, strict=True) if rng.random() < 0.7 * share]
        model.set_tones(protect(self.paths, model.code().numpy(force=True), kept, rng))

    def finish(
        self, model: AQECModel, task: Task, value: float, rng: np.random.Generator
    ) -> dict[str, Any]:
        value = tidy_words(model) if model.words.raw.requires_grad else value
        value = min(value, _with_a_spare_level(model))
        if task.full and model.tones.is_averaged:
            value += _full_less_averaged(model)
        return super().finish(model, task, value, rng)

    def listed_value(self, scheme: Scheme, candidate: Candidate) -> float:
        return scheme_fidelity(scheme, self.model.objective)


@torch.no_grad()
def _with_a_spare_level(model: AQECModel) -> float:
    """The top level has no transition upward, and so no crosstalk. A code must not rely on it."""
    device, scheme = model.hardware, model.to_scheme()
    growing = [m for m in device.storage if device.modes[m].oscillator is not False]
    dims = tuple(n + (m in growing and device.can_grow(m)) for m, n in enumerate(device.dims))
    if dims == device.dims or math.prod(dims) > limits.MAX_DEVICE_DIMENSION:
        return math.inf
    larger = scheme.moved_to(scheme.protection.replace(device=device.with_dims(dims)))
    spare = model.variant(larger.device)
    spare.tones.rough = True
    spare.set_code(larger.code)
    spare.set_tones(larger.tones)
    return spare.fidelity().item() + _SLIGHT


@torch.no_grad()
def _full_less_averaged(model: AQECModel) -> float:
    """At the crest of the full model's ripple, to which a slight retuning can bring any scheme."""
    measure = needs_of(model.objective).reported
    crest = Trajectory(model.to_scheme(), measure, 1e-5).narrow_ripple(model.duration).max()
    return float(crest - measure(model()))
