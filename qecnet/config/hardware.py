"""The tables `[modes]`, `[[shifts]]` and `[drives]`, which describe a laboratory's device."""

from collections.abc import Callable
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, PlainSerializer, PlainValidator, StrictBool

from qecnet import units
from qecnet.config.fields import Count, Frequency, Number, Rate, Section, Whole
from qecnet.devices import Device, Drive, Mode, Shift, Tone


def _per_level(parse: Callable[[Any], float], write: Callable[[float], str]) -> tuple[Any, Any]:
    """One quantity, or a list of them."""

    def each(convert: Callable) -> Callable:
        return lambda x: tuple(map(convert, x)) if isinstance(x, list | tuple) else convert(x)

    return PlainValidator(each(parse)), PlainSerializer(each(write))


_READ_RATES, _WRITE_RATES = _per_level(units.parse_rate, units.format_rate)
_READ_TIMES, _WRITE_TIMES = _per_level(units.parse_time, units.format_time)
_Rates = Annotated[Any, _READ_RATES, _WRITE_RATES]
_Times = Annotated[Any, _READ_TIMES, _WRITE_TIMES]
_Names = Annotated[tuple[str, ...], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


class ModeConfig(Section):
    levels: Count
    frequency: Rate
    kerr: Frequency | None = None
    anharmonicity: Frequency | None = None
    loss: _Rates = None
    t1: _Times = None
    thermal_occupation: Number | None = None
    thermal_occupation_driven: Number | None = None
    dephasing: _Rates = None
    t2: _Times = None
    storage: StrictBool | None = None
    oscillator: StrictBool | None = None


class ShiftConfig(Section):
    modes: _Names
    chi: _Rates = None
    chi_prime: Frequency | None = None


class ToneConfig(Section):
    source: tuple[Whole, ...] = Field(alias="from")
    rate: Rate
    frequency: Frequency | None = None
    phase: Number | None = None


class DriveConfig(Section):
    raises: _Names = ()
    lowers: _Names = ()
    max_rate: Rate
    max_tones: Count
    tones: tuple[ToneConfig, ...] = ()


def _given(section: Section) -> dict[str, Any]:
    return {key: value for key, value in section if value is not None and key != "tones"}


def build_device(
    modes: dict[str, ModeConfig], shifts: tuple[ShiftConfig, ...], drives: dict[str, DriveConfig]
) -> Device:

    return Device(
        [Mode(name, **_given(mode)) for name, mode in modes.items()],
        [Shift(**_given(shift)) for shift in shifts],
        [Drive(name, **_given(drive)) for name, drive in drives.items()],
    )


def build_tones(drives: dict[str, DriveConfig]) -> list[Tone]:

    return [Tone(name, **_given(tone)) for name, drive in drives.items() for tone in drive.tones]
