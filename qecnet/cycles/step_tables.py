"""The table `[cycle]` of a device file, and the waveforms that it names."""

import math
from collections.abc import Sequence
from dataclasses import MISSING, fields
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, StrictBool, model_validator

from qecnet import units
from qecnet.config.fields import AnyCase, Count, Frequency, Number, Rate, Section, Whole, one_of
from qecnet.config.hardware import Names
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.steps import STEPS, Pulse, Step
from qecnet.errors import InputError
from qecnet.inputs.sheets import read_columns


def _pair(value: Any) -> Any:
    is_list = isinstance(value, list | tuple)
    if is_list and len(value) != 2:
        raise ValueError(f"must be [re, im], but has {len(value)} numbers")
    return value if is_list else [value, 0.0]


def _format_angle(angle: float) -> str:
    text = f"{math.degrees(angle):.12g} deg"
    return text if units.parse_angle(text) == angle else f"{angle!r} rad"


_Angle = Annotated[float, BeforeValidator(units.parse_angle), PlainSerializer(_format_angle)]
_Complex = Annotated[tuple[Number, Number], BeforeValidator(_pair)]
_Time = Annotated[float, BeforeValidator(units.parse_time), PlainSerializer(units.format_time)]


def column_names(drives: Sequence[str]) -> list[str]:
    return [f"{drive}_{part}_hz" for drive in drives for part in "iq"]


def columns_of(pulse: Pulse) -> dict[str, list[float]]:
    parts = (
        part / units.HZ for each in pulse.samples().values() for part in (each.real, each.imag)
    )
    return dict(zip(column_names(pulse.drives), map(np.ndarray.tolist, parts), strict=True))


class StepConfig(Section):
    """The keys of all kinds of step. A `waveform` is kept as its columns, not as a file's name."""

    do: Annotated[str, AnyCase, one_of(STEPS)]
    mode: str | None = None
    modes: Names | None = None
    drives: Names | None = None
    beta: _Complex | None = None
    alpha: _Complex | None = None
    angle: _Angle | None = None
    phase: _Angle | None = None
    angles: tuple[_Angle, ...] | None = None
    duration: _Time | None = None
    min_duration: _Time | None = None
    max_duration: _Time | None = None
    slices: Count | None = None
    bandwidth: Rate | None = None
    max_beta: Number | None = None
    error: Number | None = None
    residual: Number | None = None
    noise: Number | None = None
    when: Whole | None = Field(None, alias="if")
    fixed: StrictBool | None = None
    waveform: dict[str, tuple[Number, ...]] | None = None

    @model_validator(mode="before")
    @classmethod
    def _read_waveform(cls, table: Any) -> Any:
        if not (isinstance(table, dict) and isinstance(path := table.get("waveform"), str | Path)):
            return table
        drives = [drives] if isinstance(drives := table.get("drives"), str) else drives
        if not (drives and isinstance(drives, list | tuple)):
            raise ValueError("a waveform needs the key drives, of a pulse")
        sheet = read_columns(Path(path), names := column_names(drives))
        if others := [name for name in sheet.others if name.lower().endswith("_hz")]:
            raise ValueError(f"{path} has the column {others[0]}, but the drives are {drives}")
        rows, slices = len(sheet.columns[names[0]]), table.get("slices")
        if isinstance(slices, int) and rows != slices:
            raise ValueError(f"the waveform {path} has {rows} rows, but slices is {slices}")
        return table | {"waveform": {name: each.tolist() for name, each in sheet.columns.items()}}

    @model_validator(mode="after")
    def _check_keys(self) -> "StepConfig":
        known = {field.name: field.default is MISSING for field in fields(STEPS[self.do])}
        given, names = self._given(), ", ".join(known).replace("when", "if")
        for key in given.keys() - known.keys():
            if key == "when":
                raise ValueError(
                    f"{self.do} takes time, and only an instantaneous step can have if"
                )
            raise ValueError(f"{self.do} has no key {key}; its keys are {names}")
        if missing := [key for key, is_needed in known.items() if is_needed and key not in given]:
            raise ValueError(f"{self.do} needs the key {missing[0]}")
        self.build()
        return self

    def _given(self) -> dict[str, Any]:
        return {key: value for key, value in self if value is not None and key != "do"}

    def build(self) -> Step:
        given = self._given()
        given |= {key: complex(*given[key]) for key in ("alpha", "beta") if key in given}
        if self.waveform is not None and self.drives:
            if {*self.waveform} != {*(names := column_names(self.drives))}:
                raise InputError(f"the waveform must have the columns {', '.join(names)}")
            if len({len(column) for column in self.waveform.values()}) > 1:
                raise InputError("the columns of the waveform have different lengths")
            parts = units.HZ * np.array([self.waveform[name] for name in names])
            given["waveform"] = dict(zip(self.drives, parts[::2] + 1j * parts[1::2], strict=True))
        return STEPS[self.do](**given)


class CycleConfig(Section):
    steps: tuple[StepConfig, ...]
    detunings: dict[str, Frequency] | None = None
    top_level_penalty: Number | None = None
    roughness_penalty: Number | None = None


def describe_cycle(cycle: Cycle) -> dict[str, Any]:
    """The table `[cycle]`, with the columns of each waveform written out."""
    steps = []
    for step in cycle.steps:
        usual = {field.name: field.default for field in fields(step)}
        given = {key: value for key, value in vars(step).items() if value != usual[key]}
        given |= {
            key: (given[key].real, given[key].imag) for key in ("alpha", "beta") if key in given
        }
        if "waveform" in given:
            given["waveform"] = {name: tuple(each) for name, each in columns_of(step).items()}
        steps.append(StepConfig.model_construct(None, do=step.name, **given))
    penalties = {k: v for k, v in vars(cycle).items() if k.endswith("_penalty") and v != 1}
    detunings = {name: value for name, value in cycle.detunings.items() if value} or None
    table = CycleConfig.model_construct(None, steps=tuple(steps), detunings=detunings, **penalties)
    return table.model_dump(mode="json", exclude_none=True, by_alias=True)
