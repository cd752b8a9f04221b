"""The kinds of value that a config holds."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, PlainSerializer

from qecnet import units


class Section(BaseModel):
    """The base of a config's tables: an immutable pydantic model that refuses unknown keys.

    Example:
        >>> from qecnet.config import Section
        >>> class Kicks(Section):
        ...     count: int = 1
        >>> Kicks(count=3).count
        3
        >>> Kicks(cuont=3)
        Traceback (most recent call last):
        pydantic_core._pydantic_core.ValidationError: 1 validation error for Kicks...
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError(f"must be a number, but is {str(value).lower()}")
    return value


def _number(value: Any) -> Any:
    return units.parse_number(value) if isinstance(value, str) else _not_boolean(value)


def one_of(*registries: Collection[str]) -> AfterValidator:
    """The choices are looked up at each use, so that a name added to a registry counts."""

    def check(value: str) -> str:
        if value not in (choices := [name for registry in registries for name in registry]):
            raise ValueError(f"must be one of {', '.join(choices)}, but is {value!r}")
        return value

    return AfterValidator(check)


AnyCase = BeforeValidator(_lower)
Number = Annotated[float, BeforeValidator(_number)]
Whole = Annotated[int, BeforeValidator(_not_boolean), Field(ge=0)]
Count = Annotated[Whole, Field(ge=1)]
Frequency = Annotated[float, BeforeValidator(units.parse_rate), PlainSerializer(units.format_rate)]
Rate = Annotated[Frequency, Field(ge=0)]
Time = Annotated[
    float, BeforeValidator(units.parse_time), PlainSerializer(units.format_time), Field(gt=0)
]
File = Annotated[Path, PlainSerializer(Path.as_posix)]
