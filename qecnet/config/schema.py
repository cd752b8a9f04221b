"""What a config may say, and the objects that it describes. Defaults are in the presets."""

from typing import Annotated, Any, Literal

import tomli_w
from pydantic import Field, StrictBool, model_validator

from qecnet import objectives
from qecnet.config import hardware
from qecnet.config.fields import AnyCase, Count, File, Number, Rate, Section, Time, Whole, one_of
from qecnet.config.hardware import DriveConfig, ModeConfig, ShiftConfig
from qecnet.config.system import SystemConfig
from qecnet.devices import Device, Tone
from qecnet.devices.tones import checked_tones
from qecnet.devices.words import parse_words
from qecnet.errors import InputError
from qecnet.model import AQECModel, schedules
from qecnet.objectives.registry import FAMILIES, GATES, OBJECTIVES
from qecnet.scheme import Scheme
from qecnet.solvers import SOLVERS
from qecnet.training import Callback, EarlyStopping, Trainer
from qecnet.training.search import SearchSettings

FORMAT_VERSION = 1


_Solver = Annotated[str, AnyCase, one_of(SOLVERS)]
_Size = Annotated[Number, Field(ge=0)]


class ModelConfig(Section):
    duration: Time | None = None
    solver: _Solver
    tolerance: Number
    logical_dim: Count
    code: Annotated[str, AnyCase] | None = None
    words: tuple[str, ...] | None = None
    averaged: StrictBool | None = None
    freeze: Annotated[Literal["none", "code", "drives"], AnyCase]
    objective: Annotated[str, AnyCase, one_of(OBJECTIVES, FAMILIES)]
    gate: Annotated[str, AnyCase, one_of(GATES)] | None = None
    bias: Annotated[Number, Field(gt=0)] | None = None
    slices: Count | None = None
    repeats: Count | None = None
    harmonics: Count | None = None
    photon_penalty: _Size | None = None
    tone_penalty: _Size | None = None
    amplitude_error: _Size | None = None
    detuning_error: Rate | None = None
    error_samples: Count

    @model_validator(mode="after")
    def _check_pairs(self) -> "ModelConfig":
        for objective, (key, _) in FAMILIES.items():
            if (self.objective == objective) != (getattr(self, key) is not None):
                raise ValueError(f'objective = "{objective}" and the key {key} go together')
        if self.words and self.code:
            raise ValueError("give words or code, not both")
        if self.words and len(self.words) != self.logical_dim:
            raise ValueError(
                f"words lists {len(self.words)} kets, but logical_dim is {self.logical_dim}"
            )
        if self.repeats and (self.harmonics or not self.slices):
            raise ValueError("repeats needs the key slices, and does not go with harmonics")
        return self

    @property
    def start_code(self) -> str | tuple[str, ...] | None:
        return self.code or self.words or None

    def keywords(self) -> dict[str, Any]:
        """For `AQECModel`."""

        plain = {"duration", "solver", "tolerance", "logical_dim", "objective", "averaged"}
        found = {key: value for key, value in self if key in plain}
        if self.objective in FAMILIES:
            key, make = FAMILIES[self.objective]
            found["objective"] = make(getattr(self, key))
        if self.harmonics:
            found["schedule"] = schedules.Fourier(self.harmonics, self.slices)
        elif self.slices:
            found["schedule"] = schedules.PiecewiseConstant(self.slices, self.repeats or 1)
        if self.amplitude_error or self.detuning_error:
            errors = self.amplitude_error or 0.0, self.detuning_error or 0.0
            found["miscalibration"] = objectives.Miscalibration(*errors, self.error_samples)
        weights = {
            objectives.PhotonPenalty: self.photon_penalty,
            objectives.TonePenalty: self.tone_penalty,
        }
        return found | {"penalties": [kind(weight) for kind, weight in weights.items() if weight]}


class TrainingConfig(Section):
    init: File | None = None
    starts: Count
    max_steps: Whole
    adam_steps: Whole
    learning_rate: Annotated[Number, Field(gt=0)]
    decay_every: Count
    decay_factor: Annotated[Number, Field(gt=0, le=1)]
    polish: bool
    patience: Count
    refine: Whole | None = None


class SearchConfig(Section):
    """Changes to `SearchSettings`, which holds the defaults."""

    starts: Count | None = None
    kinds: tuple[Annotated[str, AnyCase], ...] | None = None
    levels: Count | None = None
    solver: _Solver | None = None
    cheap_tolerance: Annotated[Number, Field(ge=1e-13, le=1e-2)] | None = None
    start_evaluations: Count | None = None
    survivor_evaluations: Count | None = None
    generations: Whole | None = None
    perturbations: Number | None = None
    finalists: Count | None = None
    final_evaluations: Count | None = None
    winners: Whole | None = None
    narrower: StrictBool | None = None
    method: Count | None = None
    middle_evaluations: Whole | None = None

    def build(self) -> SearchSettings:
        return SearchSettings(**self.model_dump(exclude_none=True))


class Config(Section):
    format_version: Count = FORMAT_VERSION
    seed: Annotated[Whole, Field(lt=2**63)]
    system: SystemConfig | None = None
    modes: dict[str, ModeConfig] | None = None
    shifts: tuple[ShiftConfig, ...] | None = None
    drives: dict[str, DriveConfig] | None = None
    model: ModelConfig
    training: TrainingConfig
    search: SearchConfig = SearchConfig()

    @model_validator(mode="after")
    def _check_hardware(self) -> "Config":
        if self.modes is None:
            if self.shifts or self.drives:
                raise ValueError("shifts and drives belong to a device: describe its [modes]")
            if self.model.averaged is not None:
                raise ValueError("model.averaged is for a device with [modes]")
            return self
        if self.system is not None:
            raise ValueError(
                "[system] cannot stand beside [modes], which describe the whole device"
            )

        device = self.build_device()
        checked_tones(device, self.tones())
        if self.model.words:
            parse_words(self.model.words, [device.dims[mode] for mode in device.storage])
        return self

    def build_device(self) -> Device:
        if self.modes is None:
            raise InputError("this config describes no device: it has no [modes]")
        return hardware.build_device(self.modes, self.shifts or (), self.drives or {})

    def tones(self) -> list[Tone]:
        return hardware.build_tones(self.drives or {})

    def build_model(self, **overrides: Any) -> AQECModel:
        """The model at its start. `overrides` are keywords of `AQECModel`."""

        settings: dict[str, Any] = self.model.keywords() | {"seed": self.seed} | overrides
        model = AQECModel(self.system.build() if self.system else self.build_device(), **settings)
        if code := self.model.start_code:
            model.set_code(code)
        if tones := self.tones():
            model.set_tones(tones)
        model.freeze(code=self.model.freeze == "code", drives=self.model.freeze == "drives")
        return model

    def build_scheme(self) -> Scheme:
        """A device's words under its tones, exactly as they are written."""

        device = self.build_device()
        if not (code := self.model.start_code):
            raise InputError(
                "this device has no model.words to judge: add them, or run qecnet search"
            )
        model = AQECModel(device, self.model.duration, logical_dim=self.model.logical_dim, seed=0)
        model.set_code(code)
        return Scheme.of_device(device, model.duration, model.code().detach(), self.tones())

    def build_trainer(self, callbacks: list[Callback]) -> Trainer:

        settings = self.training.model_dump(exclude={"init", "starts", "patience", "refine"})
        return Trainer(callbacks=[EarlyStopping(self.training.patience), *callbacks], **settings)

    def changed(self, section: str, **changes: Any) -> "Config":
        """A copy with values changed in one section. They are not checked."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=changes)})

    def to_toml(self) -> str:
        return tomli_w.dumps(self.model_dump(exclude_none=True, by_alias=True))

    def flat(self) -> dict[str, Any]:
        """Every setting, under its dotted key."""
        return flattened(self.model_dump(exclude_none=True, by_alias=True))


def flattened(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        is_table = isinstance(value, dict)
        flat |= flattened(value, f"{prefix}{key}.") if is_table else {prefix + key: value}
    return flat
