"""The `[system]` table: one of the `FAMILIES`, or a file written by `System.save`."""

import inspect
from collections.abc import Callable
from typing import Annotated, Any

from pydantic import Field, field_validator, model_validator

from qecnet.config.fields import (
    AnyCase,
    Count,
    File,
    Frequency,
    Number,
    Rate,
    Section,
    Time,
    Whole,
    one_of,
)
from qecnet.systems import System, cat_with_buffer, oscillator_with_ancilla, two_qutrits

# Pairs of keys for the same quantity. Giving one replaces the other in an extended config.
ALTERNATIVES = [
    (prefix + rate, prefix + time)
    for prefix in ("", "ancilla_")
    for rate, time in (("loss", "t1"), ("dephasing", "t2"))
]
FAMILIES: dict[str, Callable[..., System]] = {
    make.__name__: make for make in (oscillator_with_ancilla, cat_with_buffer, two_qutrits)
}
_Occupation = Annotated[Number, Field(ge=0)]


class SystemConfig(Section):
    """Whatever is None keeps the default of the family's function."""

    file: File | None = None
    family: Annotated[str, AnyCase, one_of(FAMILIES)] | None = None
    cutoff: Annotated[Count, Field(ge=2)] | None = None
    distance: Any = None
    couplings: tuple[Annotated[int | str, AnyCase], ...] | None = None
    max_drive: Annotated[Rate, Field(gt=0)] | None = None
    max_ancilla_drive: Annotated[Rate, Field(gt=0)] | None = None
    max_photons: Annotated[Number, Field(gt=0)] | None = None
    loss: Rate | None = None
    t1: Time | None = None
    dephasing: Rate | None = None
    t2: Time | None = None
    thermal_occupation: _Occupation | None = None
    two_photon_loss: Rate | None = None
    kerr: Frequency | None = None
    dispersive_shift: Frequency | None = None
    ancilla_levels: Count | None = None
    anharmonicity: Frequency | None = None
    ancilla_loss: Rate | None = None
    ancilla_loss_bounds: tuple[Rate, Rate] | None = None
    ancilla_t1: Time | None = None
    ancilla_dephasing: Rate | None = None
    ancilla_t2: Time | None = None
    ancilla_thermal_occupation: _Occupation | None = None
    engineered_dissipators: Whole | None = None
    max_engineered_rate: Annotated[Rate, Field(gt=0)] | None = None

    @field_validator("distance")
    @classmethod
    def _check_distance(cls, value: Any) -> int | str:
        text = str(value).strip().lower()
        if text == "all":
            return text
        if not text.isdecimal() or int(text) < 1:
            raise ValueError(f'must be a whole number of at least 1, or "all", but is {value!r}')
        return int(text)

    @model_validator(mode="after")
    def _check_together(self) -> "SystemConfig":
        given = [key for key, value in self if value is not None]
        if self.file and len(given) > 1:
            raise ValueError(f"file describes the whole device, so {given[1]} cannot be given too")
        for rate, time in ALTERNATIVES:
            if rate in given and time in given:
                raise ValueError(f"give {rate} or {time}, not both")
        known = inspect.signature(self._make()).parameters
        for key in () if self.file else self._keywords().keys() - known.keys():
            raise ValueError(f"the family {self._make().__name__} has no setting {key}")
        return self

    def _make(self) -> Callable[..., System]:
        return FAMILIES[self.family or "oscillator_with_ancilla"]

    def _keywords(self) -> dict[str, Any]:
        found = {key: value for key, value in self if value is not None and key != "family"}
        for prefix in ("", "ancilla_"):
            if t1 := found.pop(f"{prefix}t1", None):
                found[f"{prefix}loss"] = 1 / t1
            if t2 := found.pop(f"{prefix}t2", None):
                if (loss := found.get(f"{prefix}loss")) is None:
                    raise ValueError(f"{prefix}t2 needs {prefix}t1 or {prefix}loss")
                if loss * t2 > 2 * (1 + 1e-12):
                    raise ValueError(f"{prefix}t2 cannot exceed 2 × T1 = {2 / loss:g} us")
                found[f"{prefix}dephasing"] = max(0.0, 2 / t2 - loss)
        return found

    def build(self) -> System:
        return System.load(self.file) if self.file else self._make()(**self._keywords())
