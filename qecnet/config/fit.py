"""The table `[fit]`: which values are free, and the measured curves."""

from typing import Annotated, Literal

from pydantic import Field, StrictBool, StrictInt

from qecnet.config.fields import AnyCase, File, Section
from qecnet.config.hardware import Names


class CurveConfig(Section):
    file: File
    time: str
    value: Annotated[Names, Field(min_length=1, max_length=2)]
    error: str | None = None
    time_unit: str | None = None
    start: dict[str, str | StrictInt] = Field({})
    observe: str
    tones: StrictBool = True
    signal: Annotated[Literal["raw", "calibrated"], AnyCase] | None = None


class FitConfig(Section):
    free: Names
    curves: tuple[CurveConfig, ...]
