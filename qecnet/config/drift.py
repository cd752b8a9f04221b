"""The tables `[[drift]]`. Their keys are the arguments of `qecnet.Drift`, which explains them."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Literal

from pydantic import Field, PlainValidator, StrictBool, model_validator

from qecnet.config.fields import AnyCase, Rate, Section, Tables, Time
from qecnet.errors import InputError
from qecnet.inputs.error_bars import Quantity
from qecnet.protection import Drift, Parameter
from qecnet.protection.drift import drift_parameters, sigma_key
from qecnet.units import format_rate, format_time

# For each unit of a parameter, the unit that its σ must have, and an example of such a σ.
_SIGMA_FORMS = {
    "rad/us": ("rad/us", "1 kHz"),
    "1/us": ("rad/us", "0.1 1/ms"),
    "us": ("us", "5 us"),
    "rad": ("rad", "1 deg"),
    "": ("", "0.01"),
}


def _sigma_form(sigma: Parameter) -> tuple[str, str]:
    """The unit in which a file gives this `sigma`, and an example."""
    return _SIGMA_FORMS.get(sigma.unit, _SIGMA_FORMS[""])


def _to_sigma(value: object) -> str | float:
    """Write a quantity of any kind in its internal unit. Which kind is right is not yet known."""
    if isinstance(value, bool):
        raise ValueError("must be a standard deviation, such as '1 kHz' or '2%'")
    quantity = Quantity.of(value)
    return quantity.exactly(quantity.value)


class DriftConfig(Section):
    """One entry of `[[drift]]`. A `sigma` that is written as a percentage sets `relative`."""

    of: str
    sigma: Annotated[str | float, PlainValidator(_to_sigma)]
    relative: StrictBool | None = None
    correlation_time: Time | None = None
    kind: Annotated[Literal["gaussian", "telegraph", "1/f"], AnyCase] | None = None
    band: Annotated[tuple[Rate, ...], Field(min_length=2, max_length=2)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _infer_relative(cls, table: object) -> object:
        if not isinstance(table, dict):
            return table
        sigma = table.get("sigma")
        if not isinstance(sigma, str):
            return table
        if sigma.strip().endswith("%"):
            return table | {"relative": True}
        has_unit = isinstance(_to_sigma(sigma), str)
        if has_unit:  # it may replace an inherited percentage, whose `relative` must not remain
            return table | {"relative": None}
        return table

    @model_validator(mode="after")
    def _check_drift(self) -> "DriftConfig":
        self.build()
        return self

    def build(self) -> Drift:
        return Drift(
            self.of,
            Quantity.of(self.sigma).value,
            self.correlation_time,
            kind=self.kind or "gaussian",
            relative=bool(self.relative),
            band=(self.band[0], self.band[1]) if self.band else None,
        )


def check_units(tables: Sequence[DriftConfig], parameters: Mapping[str, Parameter]) -> None:
    """Refuse a σ whose unit does not suit the parameter that drifts."""
    own_parameters = drift_parameters([table.build() for table in tables], parameters)
    for index, table in enumerate(tables):
        unit, example = _sigma_form(own_parameters[sigma_key(index)])
        written_unit = Quantity.of(table.sigma).unit
        is_plain_angle = unit == "rad" and not written_unit
        if written_unit != unit and not is_plain_angle:
            raise InputError(
                f"drift.{index}.sigma does not have the unit of {table.of}. Write it as "
                f'"{example}", or as a share such as "2%"'
            )


def describe_drifts(drifts: Sequence[Drift], parameters: Mapping[str, Parameter]) -> Tables:
    """The tables of a file that has these `drifts`, of a protection with those `parameters`."""
    own_parameters = drift_parameters(drifts, parameters)
    tables = []
    for index, drift in enumerate(drifts):
        unit, _ = _sigma_form(own_parameters[sigma_key(index)])
        table: Tables = {"of": drift.of, "kind": drift.kind}
        table["sigma"] = Quantity(drift.sigma, unit, unit).exactly(drift.sigma)
        if drift.relative:
            table["relative"] = True
        if drift.correlation_time is not None:
            table["correlation_time"] = format_time(drift.correlation_time)
        if drift.band is not None:
            table["band"] = [format_rate(edge) for edge in drift.band]
        tables.append(table)
    return {"drift": tables} if tables else {}
