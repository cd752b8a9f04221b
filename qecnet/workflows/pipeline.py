"""The steps that `train` and `search` share: prepare, search, fit, check and record."""

import copy
import dataclasses
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

import qecnet
from qecnet.analysis import cutoff_check
from qecnet.analysis.cautions import system_warnings
from qecnet.analysis.device_evaluation import device_results
from qecnet.analysis.evaluation import decay_results
from qecnet.analysis.second_opinion import second_opinion, second_opinion_of_tones
from qecnet.devices.tones import save_tones
from qecnet.errors import InputError
from qecnet.inputs import files, limits
from qecnet.objectives import break_even, needs_of, scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.training import (
    ModelCheckpoint,
    ProgressBar,
    TensorBoardLogger,
    TrainerState,
    load_checkpoint,
    warm_start,
)
from qecnet.training.meter import Meter
from qecnet.training.refining import close_combs, refine
from qecnet.training.search import SearchResult, SearchSettings, search
from qecnet.training.search.tasks import threads_for
from qecnet.workflows.run_folder import RunFolder
from qecnet.workflows.sources import load_start

SUMMARY_VERSION = 1
_DECAYS_FOLLOWED = 1e3
_SOLVERS_MAY_DIFFER = 1e-6


class Pipeline:
    """Making one checks all input, and writes nothing."""

    def __init__(self, folder: RunFolder, console: Console) -> None:
        self.folder, self.console = folder, console
        self.settings = folder.config.search.build()
        self.config = folder.config.changed("search", **dataclasses.asdict(self.settings))
        self.model = self.config.build_model()
        self.checkpoint = folder.path / "checkpoints" / "last.pt"
        self.notes: list[str] = []
        self.config = self.config.changed("model", duration=self.model.duration)
        self.origin = folder.origin()
        self.initial, freeze = None, self.config.model.freeze
        if self.config.training.init:
            self.initial = load_start(self.config.training.init)
            self.notes = warm_start(self.model, self.initial)
            if self.config.model.code:
                self.model.set_code(self.config.model.code)
        elif freeze == "drives" and not self.config.tones():
            raise InputError(
                "model.freeze needs the drives to keep: give --init, or a device's tones"
            )
        elif freeze == "code" and not self.config.model.start_code:
            raise InputError("model.freeze needs the code to keep: give --init or model.code")
        elif self.config.tones():
            self.notes = self.model.set_tones(self.config.tones())
        has_tones = self.config.tones() or (self.initial and self.initial.tones)
        if has_tones and freeze != "drives" and self.config.training.max_steps:
            self.notes += close_combs(self.model)
        if folder.resume and self.checkpoint.exists():
            load_checkpoint(self.checkpoint)
        system = self.model.system
        strongest = abs(system.hamiltonian(system.bounds + 0j)).sum(1).max()
        decay = sum(d.bounds[1] * abs(d.op.data).max(initial=0) ** 2 for d in system.dissipators)
        decay += sum(channel.max_rate for channel in system.engineered)
        # A solver for long times has only to follow the drives until the fast modes have died.
        followed = self.model.duration
        if self.model.solver not in ("adjoint", "chebyshev") and decay:
            followed = min(followed, _DECAYS_FOLLOWED / decay)
        if not self.model.device:
            limits.check_work(strongest, decay, followed)
        if self.config.model.objective in ("gate", "biased", "lifetime", "lifetime-estimate"):
            self.model.break_even()  # refuses a wrong logical_dim

    def begin(self) -> None:
        """Write a config that reruns the run, with a copy of what it starts from."""
        if self.initial:
            self.initial.save(self.folder.path / "init.npz")
            self.config = self.config.changed("training", init=Path("init.npz"))
        if self.config.system and self.config.system.file:
            self.model.system.save(self.folder.path / "system.npz")
            self.config = self.config.changed("system", file=Path("system.npz"))
        files.write_atomically(self.folder.path / "config.toml", self.config.to_toml())
        for note in self.notes:
            self.console.print(f"{'--init' if self.initial else 'note'}: {note}")

    def search(self, settings: SearchSettings, **where: Any) -> SearchResult:
        meters: dict[str, Meter] = {}

        def show(label: str, done: int, total: int, best: float) -> None:
            if label not in meters:
                while meters:
                    meters.popitem()[1].close()
                meters[label] = Meter(total, self.console)
            meters[label].update(done, f"{label}: best F = {best:.6f}")

        try:
            result = search(
                self.model,
                settings,
                seed=self.config.seed,
                folder=self.folder.path / "starts",
                resume=self.folder.resume,
                progress=show,
                **where,
            )
        finally:
            for meter in meters.values():
                meter.close()
        for name, reason in result.failures.items():
            self.console.print(f"warning: {name} failed on every attempt: {reason}")
        return result

    def fit(self, searched: SearchResult | None, **training: Any) -> dict[str, Any]:
        """Train, with any changes to the `training` settings; write the scheme and the summary."""
        path, model = self.folder.path, self.model
        trainer = self.config.changed("training", **training).build_trainer(
            [
                ProgressBar(self.console),
                TensorBoardLogger(path, hyperparameters=self.config.flat()),
                ModelCheckpoint(self.checkpoint.parent, config=self.config.to_toml()),
            ]
        )
        start = copy.deepcopy(model.state_dict())
        with threads_for(model.system.size):
            state = trainer.fit(model, self.checkpoint if self.checkpoint.exists() else None)
            results = self._finish_device(state, start) if model.device else self._finish(state)
        difference = results["adjoint_difference"]
        if difference > max(_SOLVERS_MAY_DIFFER, (10 if model.device else 100) * model.tolerance):
            results["warnings"].append(
                f"the solvers differ by {difference:.1e}: do not trust this result"
            )
        searching = searched.evaluations if searched else 0
        summary = {
            "format_version": SUMMARY_VERSION,
            **results,
            "objective_break_even": state.break_even,
            "objective": self.config.model.objective,
            "photon_number": model.photon_number(),
            "evaluations": searching + state.evaluations,
            "search_evaluations": searching,
            "steps": state.step,
            "stop_reason": state.stop_reason,
            "seed": self.config.seed,
            "init_notes": self.notes,
            "versions": versions(),
        }
        files.write_json(path / "summary.json", summary)
        return summary

    def _save_scheme(self) -> Scheme:
        scheme = self.model.to_scheme().replace(origin=self.origin)
        scheme.save(self.folder.path / "scheme.npz")
        return scheme

    def _finish(self, state: TrainerState) -> dict[str, Any]:
        model, scheme = self.model, self._save_scheme()
        # The plain fidelity: no penalties or errors, and no stand-in such as a lifetime.
        measure = needs_of(model.objective).reported
        fidelity = scheme_fidelity(scheme, measure, model.solver, model.tolerance)
        is_plain = measure is model.objective and not (model.penalties or model.miscalibration)
        method, adjoint = second_opinion(scheme, measure)
        warnings, lasting = cutoff_check(scheme).warnings() + system_warnings(scheme), {}
        if model.horizon:
            lasting = {"horizon_us": model.horizon, "gain": decay_results(scheme, warnings)["gain"]}
        return lasting | {
            "fidelity": fidelity,
            "break_even": break_even(scheme, measure),
            "objective_value": fidelity if is_plain else state.best_fidelity,
            "checked_by": method,
            "adjoint_fidelity": adjoint,
            "adjoint_difference": abs(adjoint - fidelity),
            "warnings": warnings,
        }

    def _finish_device(self, state: TrainerState, start: dict[str, Any]) -> dict[str, Any]:
        """Check the training model, refine on the full one, and report that one's figures."""
        model = self.model
        method, adjoint, checked = second_opinion_of_tones(model)
        self.console.print("finishing on the full model ...")
        value, used = refine(model, start, (self.config.training.refine or 0) * bool(state.step))
        state.evaluations += used
        scheme = self._save_scheme()
        assert scheme.device
        save_tones(scheme.device, scheme.tones, self.folder.path / "tones.csv")
        return device_results(scheme) | {
            "objective_value": value,
            "trained_on": "averaged" if model.tones and model.tones.is_averaged else "full",
            "checked_by": method,
            "adjoint_fidelity": adjoint,
            "adjoint_difference": abs(adjoint - checked),
        }


def versions() -> dict[str, str]:
    libraries = {
        name: version(name) for name in ("torch", "torchdiffeq", "numba", "scipy", "qutip")
    }
    ours = {"qecnet": qecnet.__version__, "python": platform.python_version()}
    return ours | {"numpy": np.__version__} | libraries
