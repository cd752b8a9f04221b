"""Random starts and perturbations of a `System`'s words and drives."""

import numpy as np
import torch

from qecnet.codes import error_to_code
from qecnet.model import AQECModel
from qecnet.systems import System
from qecnet.systems.projection import fit_amplitudes
from qecnet.training.search.starts import WORDS, Anatomy, gaussian

_NOISE = 0.01  # an exactly symmetric start could never leave its symmetry


def set_start(model: AQECModel, kind: str, rng: np.random.Generator) -> None:
    """Draw whatever is not frozen: a code of this kind, and drives that try to protect it."""
    anatomy = Anatomy(model.system)
    if model.words.raw.requires_grad:
        code = _NOISE * gaussian(rng, model.logical_dim, model.system.size)
        if len(anatomy.storage) >= model.logical_dim:
            words = WORDS[kind](anatomy, model.logical_dim, rng)
            code[:, anatomy.storage] += words / np.linalg.norm(words, axis=1, keepdims=True)
        model.set_code(code)
    if model.amplitudes.raw.requires_grad:
        bounds = model.system.bounds
        # With the code frozen, only the drives can tell one start from another.
        size = 2 * _NOISE if model.words.raw.requires_grad else rng.uniform(0.02, 0.4)
        noise = size * bounds * gaussian(rng, len(bounds))
        model.amplitudes.set(noise + _recovery_amplitudes(model, anatomy))
    if model.engineered.raw.requires_grad:
        system, code = model.system, model.code().numpy(force=True)
        recoveries = np.zeros((len(system.engineered), system.size, system.size), complex)
        for recovery, error in zip(recoveries, anatomy.errors, strict=False):
            recovery[:] = error_to_code(code, error)
        elements = recoveries[tuple(system.engineered_elements.T)]
        noise = rng.uniform(0.02, 0.2) * gaussian(rng, len(elements))
        model.engineered.set(system.engineered_bounds * (0.7 * elements + noise))


def perturb(model: AQECModel, rng: np.random.Generator) -> None:
    """Kick the model far enough to reach a neighbouring optimum."""
    size = rng.uniform(0.1, 0.6)
    if model.words.raw.requires_grad:
        code = model.code().numpy(force=True)
        model.set_code(code + size / np.sqrt(8 * code.shape[1]) * gaussian(rng, *code.shape))
    with torch.no_grad():
        for parameter in (model.amplitudes.raw, model.root_rates.raw, model.engineered.raw):
            if parameter.requires_grad:
                # Shrinking as well keeps the many drives that do nothing from piling up.
                kick = size * rng.normal(size=parameter.shape) * _kick_scale(model.system)
                parameter.mul_(1 - size).add_(torch.from_numpy(kick))


def _kick_scale(system: System) -> float:
    """Smaller where each state has many drives, so that the kick to H has a set size."""
    return min(1.0, 0.7 * (2 * system.size / max(1, len(system.controls))) ** 0.5)


def _recovery_amplitudes(model: AQECModel, anatomy: Anatomy) -> np.ndarray:
    """The nearest that the controls come to undoing each error while exciting an ancilla."""
    system, code = model.system, model.code().numpy(force=True)
    drive = np.zeros_like(system.drift)
    for error, exit_ in zip(anatomy.errors, anatomy.exits, strict=False):
        drive += exit_.conj().T @ error_to_code(code, error)
    amplitudes = fit_amplitudes(system, drive + drive.conj().T)
    largest = (abs(amplitudes) / system.bounds).max(initial=0)
    return 0.7 * amplitudes / largest if largest > 1e-12 else 0 * amplitudes
