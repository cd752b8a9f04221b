"""The steps that `train` and `search` share: prepare, search, fit, check and record."""

import dataclasses
import platform
import zipfile
from contextlib import nullcontext
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

import qecnet
from qecnet import files, limits
from qecnet.analysis import cutoff_check
from qecnet.cli.run_folder import RunFolder
from qecnet.dynamics import break_even, scheme_fidelity
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.training import (
    ModelCheckpoint,
    ProgressBar,
    TensorBoardLogger,
    load_checkpoint,
    warm_start,
)
from qecnet.training.meter import Meter
from qecnet.training.search import SearchResult, SearchSettings, search
from qecnet.training.search.tasks import one_thread

SUMMARY_VERSION = 1
_SOLVERS_MAY_DIFFER = 1e-6
_SMALL_SYSTEM = 128  # up to this dimension, more threads only get in each other's way


class Pipeline:
    """Making one checks all input, and writes nothing."""

    def __init__(self, folder: RunFolder, console: Console) -> None:
        self.folder, self.console = folder, console
        self.settings = folder.config.search.build()
        self.config = folder.config.changed("search", **dataclasses.asdict(self.settings))
        self.model = self.config.build_model()
        self.checkpoint = folder.path / "checkpoints" / "last.pt"
        self.notes: list[str] = []
        self.origin = folder.origin()
        self.initial, freeze = None, self.config.model.freeze
        if self.config.training.init:
            self.initial = load_start(self.config.training.init)
            self.notes = warm_start(self.model, self.initial)
            if self.config.model.code:
                self.model.set_code(self.config.model.code)
        elif freeze == "drives" or (freeze == "code" and not self.config.model.code):
            source = "--init" if freeze == "drives" else "--init or model.code"
            raise InputError(f"model.freeze needs the {freeze} to keep: give {source}")
        if folder.resume and self.checkpoint.exists():
            load_checkpoint(self.checkpoint)
        system = self.model.system
        strongest = abs(system.hamiltonian(system.bounds + 0j)).sum(1).max()
        decay = sum(d.bounds[1] * abs(d.op.data).max(initial=0) ** 2 for d in system.dissipators)
        decay += sum(channel.max_rate for channel in system.engineered)
        limits.check_work(strongest, decay, self.model.duration)
        if self.config.model.objective in ("gate", "biased", "lifetime"):
            self.model.break_even()  # refuses a wrong logical_dim

    def begin(self) -> None:
        """Write a config that reruns the run, with a copy of what it starts from."""
        if self.initial:
            self.initial.save(self.folder.path / "init.npz")
            self.config = self.config.changed("training", init=Path("init.npz"))
        if self.config.system.file:
            self.model.system.save(self.folder.path / "system.npz")
            self.config = self.config.changed("system", file=Path("system.npz"))
        files.write_atomically(self.folder.path / "config.toml", self.config.to_toml())
        for note in self.notes:
            self.console.print(f"--init: {note}")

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
        with one_thread() if model.system.size <= _SMALL_SYSTEM else nullcontext():
            state = trainer.fit(model, self.checkpoint if self.checkpoint.exists() else None)
            scheme = model.to_scheme().replace(origin=self.origin)
            scheme.save(path / "scheme.npz")
            # The plain fidelity: no penalties or errors, and no stand-in such as a lifetime.
            measure = getattr(model.objective, "reported", model.objective)
            fidelity = scheme_fidelity(scheme, measure, model.solver, model.tolerance)
            adjoint = scheme_fidelity(scheme, measure, "adjoint")
        difference = abs(adjoint - fidelity)
        warnings = cutoff_check(scheme).warnings()
        if difference > max(_SOLVERS_MAY_DIFFER, 100 * model.tolerance):
            warnings.append(f"the solvers differ by {difference:.1e}: do not trust this result")
        searching = searched.evaluations if searched else 0
        summary = {
            "format_version": SUMMARY_VERSION,
            "fidelity": fidelity,
            "break_even": break_even(scheme, measure),
            "objective_value": state.best_fidelity,
            "objective_break_even": state.break_even,
            "objective": self.config.model.objective,
            "adjoint_fidelity": adjoint,
            "adjoint_difference": difference,
            "photon_number": model.photon_number(),
            "evaluations": searching + state.evaluations,
            "search_evaluations": searching,
            "steps": state.step,
            "stop_reason": state.stop_reason,
            "seed": self.config.seed,
            "init_notes": self.notes,
            "warnings": warnings,
            "versions": versions(),
        }
        files.write_json(path / "summary.json", summary)
        return summary


def load_start(path: Path) -> Scheme:
    """The scheme in a checkpoint, a scheme file or a run folder."""
    if path.is_dir() and not (path / "scheme.npz").exists():
        path = path / "checkpoints" / "best.pt"
    is_checkpoint = path.suffix == ".pt"
    if path.is_file() and zipfile.is_zipfile(path):
        files.check_archive(path, "checkpoint or scheme")
        with zipfile.ZipFile(path) as archive:
            is_checkpoint = any(name.endswith(".pkl") for name in archive.namelist())
    return load_checkpoint(path).scheme if is_checkpoint else Scheme.load(path)


def versions() -> dict[str, str]:
    libraries = {
        name: version(name) for name in ("torch", "torchdiffeq", "numba", "scipy", "qutip")
    }
    ours = {"qecnet": qecnet.__version__, "python": platform.python_version()}
    return ours | {"numpy": np.__version__} | libraries
