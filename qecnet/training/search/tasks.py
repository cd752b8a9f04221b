"""The unit of work of a search. A task carries all that it needs, so it can run anywhere."""

import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qecnet.codes import sparsest_basis
from qecnet.inputs import files
from qecnet.model import AQECModel
from qecnet.solvers.threads import thread_pools
from qecnet.systems.cropping import Cropped, crop
from qecnet.training.search.descent import maximise
from qecnet.training.search.settings import SearchSettings
from qecnet.training.search.starts import perturb, set_start

FORMAT_VERSION = 2  # written only for a device

_SMALL_SYSTEM = 128
_TIDYING_COST = 1e-4  # of fidelity, which the descent that follows wins back


@dataclass
class Candidate:
    """Where a task ended, always in terms of the full system."""

    name: str
    start: str  # the name of the start or perturbation that it continues
    kind: str  # of that start
    fidelity: float
    evaluations: int  # of this task alone
    code: np.ndarray
    amplitudes: np.ndarray  # the raw parameters, as are the next two; on a device, the rates
    rates: np.ndarray
    engineered: np.ndarray
    tones: np.ndarray | None = None  # on a device, the frequency of each slot; NaN if unused

    def apply_to(self, model: AQECModel, cropped: Cropped | None = None) -> None:
        """Set whatever is not frozen."""
        states, controls, elements = cropped[1:] if cropped else (slice(None),) * 3
        if model.words.raw.requires_grad:
            model.set_code(self.code[:, states])
        if model.tones:
            if model.tones.raw.requires_grad:
                model.set_tones(model.tones.described(self.tones, self.amplitudes))
            return
        for module, values in (
            (model.amplitudes, self.amplitudes[controls]),
            (model.root_rates, self.rates),
            (model.engineered, self.engineered[elements]),
        ):
            if module.raw.requires_grad:
                module.raw.detach().numpy()[:] = values

    def save(self, path: Path) -> None:
        files.write_arrays(
            path,
            {"format_version": 1 + (self.tones is not None)}
            | {key: value for key, value in vars(self).items() if value is not None},
        )

    @classmethod
    def load(cls, path: Path) -> "Candidate":
        names = [field.name for field in fields(cls) if field.name != "tones"]
        stored = files.read_arrays(path, "search start", FORMAT_VERSION, names)
        values: list = [
            stored[name] if stored[name].ndim else stored[name].item() for name in names
        ]
        return cls(**dict(zip(names, values, strict=True)), tones=stored.get("tones"))


@dataclass
class Task:
    name: str
    evaluations: int
    kind: str = "continued"  # or a kind of start, or "perturbed"
    parent: Candidate | None = None
    full: bool = False  # the full problem, not the cheap one


class Problem:
    """A model, and its cheap version with fewer levels and a looser tolerance."""

    def __init__(self, model: AQECModel, settings: SearchSettings, seed: int) -> None:
        self.model, self.settings, self.seed = model, settings, seed
        system, code = model.system, model.code().numpy(force=True)
        self.whole = crop(system, max(system.dims))
        self.cheap = crop(system, max(settings.levels, model.logical_dim))
        lost = len(code) - np.linalg.norm(code[:, self.cheap.states]) ** 2
        if not model.words.raw.requires_grad and lost > 1e-9:
            self.cheap = self.whole
        self.cheap_tolerance = max(settings.cheap_tolerance, model.tolerance)

    def build(self, full: bool) -> AQECModel:
        """A fresh model, with the values and the frozen parts of the original."""
        original, cropped = self.model, self.whole if full else self.cheap
        tolerance = original.tolerance if full else self.cheap_tolerance
        model = original.variant(cropped.system, solver=self.settings.solver, tolerance=tolerance)
        with torch.no_grad():
            model.words.raw.copy_(original.words.raw[:, cropped.states])
            model.amplitudes.raw.copy_(original.amplitudes.raw[cropped.controls])
            model.root_rates.raw.copy_(original.root_rates.raw)
            model.engineered.raw.copy_(original.engineered.raw[cropped.elements])
        return model

    def start(self, model: AQECModel, task: Task, rng: np.random.Generator) -> None:
        """Put a model from `build` where the task begins."""
        if task.parent is None:
            set_start(model, task.kind, rng)
            return
        task.parent.apply_to(model, self.whole if task.full else self.cheap)
        if task.kind == "perturbed":
            perturb(model, rng)
        elif model.words.raw.requires_grad:
            _tidy_basis(model)

    def finish(
        self, model: AQECModel, task: Task, value: float, rng: np.random.Generator
    ) -> dict[str, Any]:
        """The fields of a `Candidate` that say where the model has ended."""
        cropped = self.whole if task.full else self.cheap
        code = np.zeros((model.logical_dim, self.model.system.size), complex)
        code[:, cropped.states] = model.code().numpy(force=True)
        # Drives above the cheap cutoff start faint but not off, where their gradient could vanish.
        amplitudes = rng.normal(0, 1e-3, self.model.amplitudes.raw.shape)
        amplitudes[cropped.controls] = model.amplitudes.raw.numpy(force=True)
        engineered = rng.normal(0, 1e-3, self.model.engineered.raw.shape)
        engineered[cropped.elements] = model.engineered.raw.numpy(force=True)
        rates = model.root_rates.raw.numpy(force=True)
        return {
            "fidelity": value,
            "code": code,
            "amplitudes": amplitudes,
            "rates": rates,
            "engineered": engineered,
        }


def run_task(problem: Problem, task: Task) -> Candidate:
    """The result depends on the problem, the seed and the task, and on nothing else."""
    rng = np.random.default_rng([problem.seed, zlib.crc32(task.name.encode())])
    with one_thread(), torch.enable_grad():
        model = problem.build(task.full)
        problem.start(model, task, rng)
        # What a round cannot resolve is not worth its time; the next round goes on from there.
        value, used = maximise(
            model.fidelity, model.parameters(), task.evaluations, worthwhile=model.tolerance
        )
        end = problem.finish(model, task, value, rng)
    start, kind = task.name, task.kind
    if task.parent and task.kind == "continued":
        start, kind = task.parent.start, task.parent.kind
    return Candidate(task.name, start, kind, evaluations=used, **end)


@torch.no_grad()
def _tidy_basis(model: AQECModel) -> None:
    """Turn to the most natural logical basis, unless the objective cares about the basis.

    If the drives rotate the logical state, that is the axis of the rotation: in any other basis
    the fidelity would be high only after whole turns. Otherwise it is the sparsest.
    """
    code, before = model.code().numpy(), model.fidelity()
    hamiltonian = model.hamiltonian().numpy().reshape(-1, *model.drift.shape).mean(0)
    energies, axes = np.linalg.eigh(code.conj() @ hamiltonian @ code.T)
    rotates = np.ptp(energies) * model.duration > 1
    model.set_code(axes.T @ code if rotates else sparsest_basis(code))
    if model.fidelity() < before - _TIDYING_COST:
        model.set_code(code)


@contextmanager
def one_thread() -> Iterator[None]:
    """Small matrices run faster on one thread, and sum in the same order on every machine."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)


def threads_for(dimension: int) -> AbstractContextManager[None]:
    """`one_thread` for a small system, in which more only get in each other's way."""
    return one_thread() if dimension <= _SMALL_SYSTEM else nullcontext()
