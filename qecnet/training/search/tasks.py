"""The unit of work of a search. A task carries all that it needs, so it can run anywhere."""

import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from qecnet.codes import sparsest_basis
from qecnet.inputs import files
from qecnet.model import AQECModel
from qecnet.objectives import needs_of
from qecnet.solvers.threads import thread_pools
from qecnet.systems.cropping import Cropped, crop
from qecnet.training.search import moves
from qecnet.training.search.descent import maximise
from qecnet.training.search.displacing import displace
from qecnet.training.search.protecting import fit_protection
from qecnet.training.search.settings import PROTECTED, SearchSettings
from qecnet.training.search.starts import Anatomy, is_bare, perturb, set_start

FORMAT_VERSION = 2  # a result without tones is written as 1

_SMALL_SYSTEM = 128
_GLANCE, _REDRAWS = 20, 2  # evaluations after which a bare qubit is given up; and how often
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
    widens: bool = False  # whether the parent had narrower controls
    displaces: bool = False  # whether the parent is first moved in phase space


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

    @property
    def seeks_lifetime(self) -> bool:
        return needs_of(self.model.objective).lengthens

    @property
    def draws_errors(self) -> bool:
        """Whether only the last rounds are under miscalibration, with fresh errors at each step."""
        return bool(
            self.model.miscalibration and self.settings.method > 1 and not self.model.device
        )

    @property
    def is_plain(self) -> bool:
        """Whether all rounds climb the same objective, so that their values can be compared."""
        has_own_rounds = self.seeks_lifetime or self.draws_errors or self.model.device
        return self.settings.method > 1 and not has_own_rounds

    def build(self, full: bool) -> AQECModel:
        """A fresh model, with the values and the frozen parts of the original."""
        original, cropped = self.model, self.whole if full else self.cheap
        tolerance = original.tolerance if full else self.cheap_tolerance
        changes: dict[str, Any] = {"solver": self.settings.solver, "tolerance": tolerance}
        if self.seeks_lifetime and not full:  # codes are found at the duration, where that is cheap
            changes["objective"] = "modified"
        if self.draws_errors and not full:
            changes["miscalibration"] = None
        model = original.variant(cropped.system, **changes)
        with torch.no_grad():
            model.words.raw.copy_(original.words.raw[:, cropped.states])
            model.amplitudes.raw.copy_(original.amplitudes.raw[cropped.controls])
            model.root_rates.raw.copy_(original.root_rates.raw)
            model.engineered.raw.copy_(original.engineered.raw[cropped.elements])
        return model

    def start(self, model: AQECModel, task: Task, rng: np.random.Generator) -> None:
        """Put a model from `build` where the task begins."""
        if task.parent is None:
            self._draw(model, task.kind, rng)
            return
        task.parent.apply_to(model, self.whole if task.full else self.cheap)
        if task.widens:  # a drive that is off may have no gradient
            raw = model.amplitudes.raw.detach()
            raw += (raw == 0) * torch.from_numpy(rng.normal(0, 1e-3, raw.shape))
        if task.displaces:
            displace(model)
        if task.kind == "perturbed":
            perturb(model, rng)
        elif model.words.raw.requires_grad:
            _tidy_basis(model)

    @staticmethod
    def _draw(model: AQECModel, kind: str, rng: np.random.Generator) -> None:
        if kind != PROTECTED:
            set_start(model, kind, rng)
            return
        anatomy = Anatomy(model.system)
        has_room = len(anatomy.storage) >= model.logical_dim
        if anatomy.errors and anatomy.exits and has_room and model.amplitudes.raw.requires_grad:
            set_start(model, str(rng.choice(["knill_laflamme", "random"])), rng)
            fit_protection(model, anatomy, rng)
        else:
            set_start(model, "knill_laflamme", rng)

    def climb(self, model: AQECModel, task: Task, rng: np.random.Generator) -> tuple[float, int]:
        """The value at which the task ends, and the evaluations that it used."""
        if self.settings.method == 1:
            return self._climb_plainly(model, task)
        if task.full and self.draws_errors:
            return self._climb_under_errors(model, task, rng)
        if task.full and self.seeks_lifetime:
            used = moves.climb_lifetime(model, task.evaluations)
            if model.words.raw.requires_grad:
                _tidy_basis(model)
            return moves.lasting_score(model), used
        used = 0
        for _ in range(_REDRAWS if task.parent is None and task.evaluations > 3 * _GLANCE else 0):
            used += moves.climb(model, _GLANCE, is_fresh=True)[1]
            if not (
                model.words.raw.requires_grad
                and is_bare(model.system, model.code().numpy(force=True))
            ):
                break
            self._draw(model, task.kind, rng)
        value, more = moves.climb(model, task.evaluations - min(used, _GLANCE), not task.parent)
        return value, used + more

    @staticmethod
    def _climb_plainly(model: AQECModel, task: Task) -> tuple[float, int]:
        # What a round cannot resolve is not worth its time; the next round goes on from there.
        return maximise(
            model.fidelity, model.parameters(), task.evaluations, worthwhile=model.tolerance
        )

    def _climb_under_errors(
        self, model: AQECModel, task: Task, rng: np.random.Generator
    ) -> tuple[float, int]:
        """The many steps are taken at the cheap cutoff, with no drive above it."""
        assert task.parent
        cheap = self.build(full=False).variant(
            keep=True, objective=model.objective, miscalibration=model.miscalibration
        )
        task.parent.apply_to(cheap, self.cheap)
        cheap.choose_horizon()
        used = moves.climb_under_errors(cheap, task.evaluations, rng)
        end = self.finish(cheap, replace(task, full=False), 0.0, rng)
        above = np.setdiff1d(np.arange(len(end["amplitudes"])), self.cheap.controls)
        end["amplitudes"][above] = 0  # no later step would train their faint noise away
        replace(task.parent, **end).apply_to(model, self.whole)
        model.choose_horizon()
        with torch.no_grad():
            return model.fidelity().item(), used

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
        value, used = problem.climb(model, task, rng)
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
