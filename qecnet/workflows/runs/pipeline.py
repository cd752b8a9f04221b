"""The steps that `train` and `search` share.

Both commands create a `Pipeline`, which builds the model and checks all input, and then call:

1. `begin`, which records the run's config in its folder;
2. `search`, which tries many starting points (`train` may skip this);
3. `fit`, which trains the best one, checks it, and writes the scheme and its summary.

*Knobs* are the controls that training sets, such as the rates and frequencies of tones.
`model.knobs` holds them, and differs with the *kind of protection*: ideal drives, steady tones or a
cycle of pulses. Some kinds train on a cheaper model, and end with a *refinement* on the full one.
The objective "lifetime" is evaluated at a *horizon*, a time that grows with the code's lifetime.
For other objectives, `model.horizon` is not set.
"""

import copy
import dataclasses
import platform
import warnings
from contextlib import closing
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
from rich.console import Console
from torch import Tensor

import qecnet
from qecnet._activity import doing
from qecnet.analysis import assess
from qecnet.analysis.cross_checks import cross_check_training
from qecnet.analysis.sections import sections_of
from qecnet.config import Config, decoders
from qecnet.config.propagation import uncertainty_of
from qecnet.errors import InputError, LimitError, QecnetError, ResultWarning
from qecnet.inputs import files
from qecnet.inputs.reads import is_same_file
from qecnet.model import AQECModel
from qecnet.model.abilities import PreparesStart
from qecnet.objectives import BitFlip, needs_of
from qecnet.protection.abilities import has_ability
from qecnet.scheme import Scheme
from qecnet.solvers.halves import dividing_work
from qecnet.solvers.threads import threads_for
from qecnet.training import TrainerState, load_checkpoint, warm_start
from qecnet.training.callbacks import ModelCheckpoint, ProgressBar, TensorBoardLogger
from qecnet.training.finishing import finish
from qecnet.training.meter import Meter
from qecnet.training.outcome import beats_break_even, outcome_warnings
from qecnet.training.search import SearchResult, SearchSettings, search
from qecnet.units import show_time
from qecnet.workflows.output import Draft, check_names, new_result
from qecnet.workflows.output.switching import names_in
from qecnet.workflows.runs.estimates import short_duration_warnings, time_notes
from qecnet.workflows.runs.origins import describe_origin
from qecnet.workflows.runs.run_folder import RunFolder
from qecnet.workflows.sources import load_start

SUMMARY_VERSION = 1

# These objectives work only for some numbers of code words.
_OBJECTIVES_THAT_LIMIT_LOGICAL_DIM = ("gate", "biased", "lifetime", "lifetime-estimate")


class Pipeline:
    """One run of `train` or `search`. The constructor checks all input, and writes nothing.

    Attributes:
        folder: the run's folder, and the config that was asked for.
        console: where progress is shown.
        settings: those of the search.
        config: the folder's config, with the search's settings and the duration written out.
        model: the model that is trained.
        initial: the scheme that `--init` gives, if any.
        warnings: about hardware that can be trained, but cannot correct errors.
        notes: remarks on the starting point, which `begin` prints and the summary keeps.
        uncertainty: the error bars of the config's values, which are saved with the scheme.
        origin: the text that is saved with the scheme, to say how it was made.
    """

    def __init__(self, folder: RunFolder, console: Console) -> None:
        self.folder = folder
        self.console = console
        self.settings = folder.config.search.build()
        # `changed` gives a copy of the config, with these values in the named table.
        self.config = folder.config.changed("search", **dataclasses.asdict(self.settings))
        self.model = self.config.build_model()
        self.warnings = check_trainable(self.config, self.model)
        self.config = self.config.changed("model", duration=self.model.duration)

        init_path = self.config.training.init
        self.initial = load_start(init_path) if init_path else None
        self.notes = self._set_starting_point()
        self.notes += self._prepare_given_knobs()

        if folder.resume and self.checkpoint.exists():
            load_checkpoint(self.checkpoint)  # raises now if the file is damaged
        check_work(self.model)
        self.notes += folder.config.notes()
        # The errors of the given knobs count only if training leaves those knobs alone.
        self.uncertainty = uncertainty_of(self.config, with_knobs=self._freezes_drives)
        self.origin = describe_origin(folder, self.initial)
        if self.config.model.objective in _OBJECTIVES_THAT_LIMIT_LOGICAL_DIM:
            self.model.break_even()  # raises now if `logical_dim` does not suit the objective
        self._check_file_names()

    @property
    def checkpoint(self) -> Path:
        """The checkpoint from which an interrupted run resumes."""
        return self.folder.path / "checkpoints" / "last.pt"

    @property
    def _freezes_drives(self) -> bool:
        return self.config.model.freeze == "drives"

    @property
    def _has_drives(self) -> bool:
        return self.model.amplitudes.raw.numel() > 0

    def _check_file_names(self) -> None:
        """Raise now, and not after the training, if the result would overwrite an input."""
        if self.folder.is_provisional or not self.folder.path.is_dir():
            return
        # Only the kind of protection knows its files, so it writes those of the untrained scheme.
        with TemporaryDirectory() as rehearsal:
            sections_of(self.model.to_scheme()).export(Path(rehearsal))
            names = names_in(Path(rehearsal))
        check_names(self.folder.path, "run", ["scheme.npz", "summary.json", *names])

    def _set_starting_point(self) -> list[str]:
        """Give the model the values of `--init`, or else those of the config. Return any notes."""
        if self.initial:
            notes = warm_start(self.model, self.initial)
            if self.config.model.code:
                self.model.set_code(self.config.model.code)
            return notes

        has_frozen_drives = self._freezes_drives and self._has_drives
        # `gives_knobs` and `start_code` say whether the config has drives and words to start from.
        if has_frozen_drives and not self.config.gives_knobs:
            raise InputError(
                "model.freeze needs the drives to keep: give --init, or a device's tones"
            )
        if self.config.model.freeze == "code" and not self.config.model.start_code:
            raise InputError("model.freeze needs the code to keep: give --init or model.code")
        return self.config.set_knobs(self.model)

    def _prepare_given_knobs(self) -> list[str]:
        """Let the kind of protection adjust given knobs before it trains them. Return any notes."""
        knobs_are_given = self.config.gives_knobs or self.initial is not None
        trains_drives = not self._freezes_drives and self.config.training.max_steps > 0
        if knobs_are_given and trains_drives and has_ability(self.model.knobs, PreparesStart):
            return self.model.knobs.prepare(self.model)
        return []

    def begin(self) -> None:
        """Write a config that repeats the run, with copies of its input files, and print notes."""
        with new_result(self.folder.path, "run's setup", self.folder.own_settings()) as draft:
            self._write_setup(draft.path)

        start = self.model.to_scheme()
        for warning in self.warnings + start.protection.plausibility_warnings():
            self.console.print(f"warning: {warning}", style="yellow")
        for note in time_notes(start, self.config.training.max_steps):
            self.console.print(f"note: {note}")
        label = "--init" if self.initial else "note"
        for note in self.notes:
            self.console.print(f"{label}: {note}")

    def _write_setup(self, draft_path: Path) -> None:
        originals = {
            "init.npz": self.config.training.init,
            "system.npz": self.config.flat().get("system.file"),
        }
        if isinstance(self.model.decoder, Scheme):
            originals[decoders.LENDER_FILE] = self.config.model.decoder
            copy_name = decoders.saved_in(draft_path, self.model.to_scheme())
            self.config = self.config.changed("model", decoder=copy_name)
        if self.initial:
            self.initial.save(draft_path / "init.npz")
            self.config = self.config.changed("training", init=Path("init.npz"))
        self.config = self.config.copied_to(draft_path)
        for name, original in originals.items():
            # An input that is already in its place stays as it is, byte for byte.
            if original and is_same_file(Path(original), self.folder.path / name):
                files.write_atomically(draft_path / name, Path(original).read_bytes())

        is_invocation_known = self.folder.invocation.overridden is not None
        if is_invocation_known or not self.folder.resume:
            self.folder.invocation.save(draft_path)
        files.write_atomically(draft_path / "config.toml", self.config.to_toml())

    @doing("trying starts")
    def search(self, settings: SearchSettings, **where: Any) -> SearchResult:
        """Try many starting points, and leave the model at the best.

        Args:
            settings: those of the search.
            where: `pool`, `workers` or `dask`, as for `qecnet.training.search.search`.
        """
        objective_symbol = needs_of(self.model.objective).symbol
        with closing(_SearchProgress(self.console, objective_symbol)) as progress:
            result = search(
                self.model,
                settings,
                seed=self.config.seed,
                folder=self.folder.path / "starts",
                resume=self.folder.resume,
                progress=progress.show,
                **where,
            )
        for name, reason in result.failures.items():
            self.console.print(f"warning: {name} failed on every attempt: {reason}")
        return result

    def fit(self, searched: SearchResult | None, **training: object) -> dict[str, Any]:
        """Train the model, write the scheme and `summary.json`, and return that summary.

        Args:
            searched: the result of `search`, whose gradient evaluations the summary counts too.
            training: changes to the settings in the config's table `[training]`.
        """
        with new_result(self.folder.path, "run") as draft:
            return self.fit_into(draft, searched, **training)

    def fit_into(
        self, draft: Draft, searched: SearchResult | None, **training: object
    ) -> dict[str, Any]:
        """As `fit`, for a caller that adds files of its own to the result."""
        logger = TensorBoardLogger(self.folder.path, hyperparameters=self.config.flat())
        saver = ModelCheckpoint(self.checkpoint.parent, config=self.config.to_toml())
        config = self.config.changed("training", **training)
        trainer = config.build_trainer([ProgressBar(self.console), logger, saver])

        starting_parameters = copy.deepcopy(self.model.state_dict())
        resume_from = self.checkpoint if self.checkpoint.exists() else None
        with dividing_work(), threads_for(self.model.system.size):
            state = trainer.fit(self.model, resume_from)
            results = self._finish(draft, state, starting_parameters)

        search_evaluations = searched.evaluations if searched else 0
        refinement_evaluations = results.get("evaluations", 0)
        summary = {
            "format_version": SUMMARY_VERSION,
            **results,
            "objective_break_even": state.break_even,
            "objective": self.config.model.objective,
            "photon_number": self.model.photon_number(),
            "evaluations": search_evaluations + state.evaluations + refinement_evaluations,
            "search_evaluations": search_evaluations,
            "steps": state.step,
            "stop_reason": state.stop_reason,
            "seed": self.config.seed,
            "init_notes": self.notes,
            "versions": versions(),
        }
        files.write_json(draft.path / "summary.json", summary)
        return summary

    @doing("finishing the trained scheme")
    def _finish(
        self, draft: Draft, state: TrainerState, starting_parameters: dict[str, Tensor]
    ) -> dict[str, Any]:
        """Cross-check the trained model, refine it if its kind does that, and save the scheme.

        Returns:
            The entries of the summary that describe the result.
        """
        model = self.model
        check = cross_check_training(model)
        trains_on_cheaper_model = model.knobs.refines
        # An objective of the decay rates, such as "bit-flip", has last steps of another sort.
        scores_decay_rates = needs_of(model.objective).reads_rates
        if trains_on_cheaper_model and not scores_decay_rates:
            self.console.print("finishing on the full model ...")
        refinement = finish(model, starting_parameters, refinement_budget(self.config, state))

        scheme = model.reported_scheme().replace(origin=self.origin, uncertainty=self.uncertainty)
        scheme.save(draft.path / "scheme.npz")
        sections_of(scheme).export(draft.path)  # its kind's own files, such as tones.csv

        try:
            entries = self._evaluate(scheme, state, check.warnings() if check else [])
        except (QecnetError, MemoryError):
            draft.publish()  # The scheme is worth having, even if it cannot be evaluated.
            raise
        # The keys say "adjoint" whatever the method, since they are part of the released format.
        entries |= {"checked_by": None, "adjoint_fidelity": None, "adjoint_difference": None}
        if check:
            entries["checked_by"] = check.method
            entries["adjoint_fidelity"] = check.fidelity
            entries["adjoint_difference"] = abs(check.difference)
        return {**entries, **refinement}

    @doing("computing its lifetime")
    def _evaluate(
        self, scheme: Scheme, state: TrainerState, check_warnings: list[str]
    ) -> dict[str, object]:
        """The fidelity and the lifetime of the trained scheme, and the value of its objective."""
        model = self.model
        # What is reported is always a fidelity, even if training maximised something else, such as
        # a lifetime, a fidelity with penalties, or an average over miscalibrations.
        reported_measure = needs_of(model.objective).reported  # the function that computes it
        results = assess(scheme, reported_measure, model.solver, model.tolerance)
        results.warnings += check_warnings
        # The refinement may have gained what the training on a cheaper model did not.
        is_refined_past_break_even = model.knobs.refines and beats_break_even(
            model, results.fidelity, results.break_even
        )
        if not is_refined_past_break_even:
            results.warnings = outcome_warnings(model, state) + results.warnings
        results.warnings = self.warnings + results.warnings
        if isinstance(model.objective, BitFlip):
            objective_warnings = model.objective.warnings(results.decay_times_us)
            results.warnings = objective_warnings + results.warnings
        elif state.step > 0 and not model.horizon:  # It was trained at one fixed duration.
            results.warnings += short_duration_warnings(results)

        entries: dict[str, object] = {}
        if model.horizon:
            entries["horizon_us"] = model.horizon
            entries["gain"] = results.gain
        entries.update(results.summary())

        has_extra_terms = model.penalties or model.miscalibration
        objective_is_the_fidelity = reported_measure is model.objective and not has_extra_terms
        if objective_is_the_fidelity:
            entries["objective_value"] = results.fidelity
        else:
            entries["objective_value"] = state.best_fidelity
        return entries


class _SearchProgress:
    """Shows a progress bar for each round of a search, one after another."""

    def __init__(self, console: Console, objective_symbol: str) -> None:
        self._console = console
        self._objective_symbol = objective_symbol
        self._round: str | None = None
        self._meter: Meter | None = None

    def show(self, round_name: str, done: int, total: int, best: float) -> None:
        if self._meter is None or round_name != self._round:
            self.close()
            self._round = round_name
            self._meter = Meter(total, self._console)
        self._meter.update(done, f"{round_name}: best {self._objective_symbol} = {best:.6f}")

    def close(self) -> None:
        if self._meter is not None:
            self._meter.close()
            self._meter = None


def refinement_budget(config: Config, state: TrainerState) -> int:
    """The gradient evaluations allowed for the final refinement. Zero if nothing was trained."""
    if state.step == 0:
        return 0
    return config.training.refine or 0


def check_trainable(config: Config, model: AQECModel) -> list[str]:
    """Refuse a model that cannot be trained, and warn of one that cannot correct errors.

    Returns:
        The texts of those warnings, which are also issued as `ResultWarning`s.
    """
    texts = []
    # With the drives frozen, only the words are meant to be trained, and that needs no drive.
    if config.model.freeze != "drives":
        model.knobs.check_trainable()
        texts = model.knobs.training_warnings()
    model.knobs.check_objective(model.objective)
    for text in texts:
        warnings.warn(text, ResultWarning, stacklevel=2)
    return texts


def check_work(model: AQECModel) -> None:
    """Raise an error if solving the model for its duration would exceed the limit on work."""
    try:
        model.knobs.check_work(model.duration, model.solver, model.tolerance)
    except LimitError as error:
        duration = show_time(model.duration)
        raise LimitError(f"model.duration = {duration} is out of reach: {error}") from None


def versions() -> dict[str, str]:
    """The versions of qecnet, of Python and of the numerical libraries, for a run's summary."""
    installed = {
        "qecnet": qecnet.__version__,
        "python": platform.python_version(),
        "numpy": np.__version__,
    }
    for library in ("torch", "torchdiffeq", "numba", "scipy", "qutip"):
        installed[library] = version(library)
    return installed
