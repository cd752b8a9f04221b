"""What a config may say, and the objects that it describes. Defaults are in the presets."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import tomli_w
from pydantic import Field, model_validator

from qecnet.config.fields import AnyCase, Count, File, Number, Rate, Section, Time, Whole
from qecnet.config.system import SystemConfig

if TYPE_CHECKING:
    from qecnet.model import AQECModel
    from qecnet.training import Callback, Trainer
    from qecnet.training.search import SearchSettings

FORMAT_VERSION = 1


_ROOT_HALF = 0.5**0.5
_GATES: dict[str, list[list[complex]]] = {
    "x": [[0, 1], [1, 0]],
    "y": [[0, -1j], [1j, 0]],
    "z": [[1, 0], [0, -1]],
    "h": [[_ROOT_HALF, _ROOT_HALF], [_ROOT_HALF, -_ROOT_HALF]],
    "s": [[1, 0], [0, 1j]],
    "t": [[1, 0], [0, _ROOT_HALF * (1 + 1j)]],
}
_Objectives = Literal[
    "modified", "average", "entanglement", "traced", "unitary", "lifetime", "gate", "biased"
]
_Size = Annotated[Number, Field(ge=0)]


class ModelConfig(Section):
    duration: Time
    solver: Annotated[Literal["adjoint", "chebyshev"], AnyCase]
    tolerance: Number
    logical_dim: Count
    code: Annotated[str, AnyCase] | None = None
    freeze: Annotated[Literal["none", "code", "drives"], AnyCase]
    objective: Annotated[_Objectives, AnyCase]
    gate: Annotated[Literal["x", "y", "z", "h", "s", "t"], AnyCase] | None = None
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
        for objective, key in (("gate", "gate"), ("biased", "bias")):
            if (self.objective == objective) != (getattr(self, key) is not None):
                raise ValueError(f'objective = "{objective}" and the key {key} go together')
        if self.repeats and (self.harmonics or not self.slices):
            raise ValueError("repeats needs the key slices, and does not go with harmonics")
        return self

    def keywords(self) -> dict[str, Any]:
        """For `AQECModel`."""
        from qecnet import demands, objectives, schedules

        plain = {"duration", "solver", "tolerance", "logical_dim", "objective"}
        found = {key: value for key, value in self if key in plain}
        if self.gate:
            found["objective"] = objectives.Gate(_GATES[self.gate])
        if self.bias:
            found["objective"] = objectives.Biased(self.bias)
        if self.harmonics:
            found["schedule"] = schedules.Fourier(self.harmonics, self.slices)
        elif self.slices:
            found["schedule"] = schedules.PiecewiseConstant(self.slices, self.repeats or 1)
        if self.amplitude_error or self.detuning_error:
            errors = self.amplitude_error or 0.0, self.detuning_error or 0.0
            found["miscalibration"] = demands.Miscalibration(*errors, self.error_samples)
        weights = {
            demands.PhotonPenalty: self.photon_penalty,
            demands.TonePenalty: self.tone_penalty,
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


class SearchConfig(Section):
    """Changes to `SearchSettings`, which holds the defaults."""

    starts: Count | None = None
    kinds: tuple[Annotated[str, AnyCase], ...] | None = None
    levels: Count | None = None
    solver: Annotated[Literal["adjoint", "chebyshev"], AnyCase] | None = None
    cheap_tolerance: Annotated[Number, Field(ge=1e-13, le=1e-2)] | None = None
    start_evaluations: Count | None = None
    survivor_evaluations: Count | None = None
    generations: Whole | None = None
    perturbations: Number | None = None
    finalists: Count | None = None
    final_evaluations: Count | None = None
    winners: Whole | None = None

    def build(self) -> "SearchSettings":
        from qecnet.training.search import SearchSettings

        return SearchSettings(**self.model_dump(exclude_none=True))


class Config(Section):
    format_version: Count = FORMAT_VERSION
    seed: Annotated[Whole, Field(lt=2**63)]
    system: SystemConfig
    model: ModelConfig
    training: TrainingConfig
    search: SearchConfig = SearchConfig()

    def build_model(self, **overrides: Any) -> "AQECModel":
        """The model at its random start. `overrides` are keywords of `AQECModel`."""
        from qecnet.model import AQECModel

        settings: dict[str, Any] = self.model.keywords() | {"seed": self.seed} | overrides
        model = AQECModel(self.system.build(), **settings)
        code, freeze = self.model.code, self.model.freeze
        if code:
            model.set_code(code)
        model.freeze(code=freeze == "code", drives=freeze == "drives")
        return model

    def build_trainer(self, callbacks: list["Callback"]) -> "Trainer":
        from qecnet.training import EarlyStopping, Trainer

        settings = self.training.model_dump(exclude={"init", "starts", "patience"})
        return Trainer(callbacks=[EarlyStopping(self.training.patience), *callbacks], **settings)

    def changed(self, section: str, **changes: Any) -> "Config":
        """A copy with values changed in one section. They are not checked."""
        return self.model_copy(update={section: getattr(self, section).model_copy(update=changes)})

    def to_toml(self) -> str:
        return tomli_w.dumps(self.model_dump(exclude_none=True))

    def flat(self) -> dict[str, Any]:
        """Every setting, under its dotted key."""
        settings: dict[str, Any] = {}
        for name, value in self.model_dump(exclude_none=True).items():
            is_section = isinstance(value, dict)
            settings |= (
                {f"{name}.{k}": v for k, v in value.items()} if is_section else {name: value}
            )
        return settings
