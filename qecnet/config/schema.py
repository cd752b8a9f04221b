"""What a config may say, and the objects that it describes. Defaults are in the presets."""

from typing import TYPE_CHECKING, Annotated, Any, Literal

import tomli_w
from pydantic import Field, field_validator

from qecnet.config.fields import AnyCase, Count, File, Number, Rate, Section, Time, Whole

if TYPE_CHECKING:
    from qecnet.model import AQECModel
    from qecnet.systems import System
    from qecnet.training import Callback, Trainer
    from qecnet.training.search import SearchSettings

FORMAT_VERSION = 1


class SystemConfig(Section):
    cutoff: Annotated[Count, Field(ge=2)]
    distance: int | Literal["all"]
    loss: Rate
    ancilla_loss: Rate
    max_drive: Annotated[Rate, Field(gt=0)]
    ancilla_loss_bounds: tuple[Rate, Rate] | None = None

    @field_validator("distance", mode="plain")
    @classmethod
    def _check_distance(cls, value: Any) -> int | str:
        text = str(value).strip().lower()
        if text == "all":
            return text
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f'must be a whole number of at least 1, or "all", but is {value!r}')
        return int(text)

    def build(self) -> "System":
        from qecnet.systems import oscillator_with_ancilla

        return oscillator_with_ancilla(**dict(self))


class ModelConfig(Section):
    duration: Time
    solver: Annotated[Literal["adjoint", "chebyshev"], AnyCase]
    objective: Annotated[Literal["modified", "average", "entanglement"], AnyCase]
    tolerance: Number
    code: Annotated[str, AnyCase] | None = None
    freeze: Annotated[Literal["none", "code", "drives"], AnyCase]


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

        settings: dict[str, Any] = dict(self.model) | {"seed": self.seed}
        code, freeze = settings.pop("code"), settings.pop("freeze")
        model = AQECModel(self.system.build(), **(settings | overrides))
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
