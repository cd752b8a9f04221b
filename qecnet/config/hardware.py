"""The tables `[modes]`, `[[shifts]]` and `[drives]`, which describe a laboratory's device."""

from collections.abc import Callable
from typing import Annotated, Any, Self

from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    StrictBool,
    model_validator,
)

from qecnet.config.fields import Count, Frequency, Number, Rate, Section, Whole
from qecnet.devices.parts import AnyTone, Tone, UnresolvedTone
from qecnet.devices.tones import as_written
from qecnet.devices.words import write_words
from qecnet.inputs.arrays import storage_states
from qecnet.scheme import Scheme
from qecnet.units import MHZ, format_rate, format_time, parse_rate, parse_time


def _each(convert: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`convert` for one quantity, or for a list with one for each level."""
    return lambda x: tuple(map(convert, x)) if isinstance(x, list | tuple) else convert(x)


_Rates = Annotated[Any, PlainValidator(_each(parse_rate)), PlainSerializer(_each(format_rate))]
_Times = Annotated[Any, PlainValidator(_each(parse_time)), PlainSerializer(_each(format_time))]
Names = Annotated[tuple[str, ...], BeforeValidator(lambda x: [x] if isinstance(x, str) else x)]


class ModeConfig(Section):
    levels: Count
    frequency: Rate
    kerr: Frequency | None = None
    anharmonicity: Frequency | None = None
    loss: _Rates = None
    t1: _Times = None
    t1_measured: _Times = None
    thermal_occupation: Number | None = None
    thermal_occupation_driven: Number | None = None
    dephasing: _Rates = None
    t2: _Times = None
    storage: StrictBool | None = None
    oscillator: StrictBool | None = None


class ShiftConfig(Section):
    modes: Names
    chi: _Rates = None
    chi_prime: Frequency | None = None
    table: tuple[tuple[Frequency, ...], ...] | None = None


class ToneConfig(Section):
    source: tuple[Whole, ...] | None = Field(None, alias="from")
    rate: Rate | None = None
    amplitude: Frequency | None = None
    frequency: Frequency | None = None
    phase: Number | None = None

    @model_validator(mode="after")
    def _check_form(self) -> Self:
        named = {"rate": self.rate, "from": self.source}
        if self.amplitude is None and (missing := [k for k, v in named.items() if v is None]):
            raise ValueError(f"{missing[0]} is missing: a tone has from and rate, or amplitude")
        if self.amplitude is not None and (both := [k for k, v in named.items() if v is not None]):
            raise ValueError(
                f"give {both[0]} or amplitude, not both. A rate is on the transition that `from` "
                "names, and an amplitude multiplies the whole process"
            )
        return self

    def build(self, drive: str) -> AnyTone:
        return (Tone if self.amplitude is None else UnresolvedTone)(drive, **given(self))


class ProcessConfig(Section):
    raises: Names = ()
    lowers: Names = ()
    max_rate: Rate | None = None
    max_amplitude: Rate | None = None
    max_tones: Count | None = None


class DriveConfig(ProcessConfig):
    max_tones: Count
    stark: dict[str, Frequency] | None = None
    tones: tuple[ToneConfig, ...] = ()


def given(section: Section) -> dict[str, Any]:
    """The keywords of the part of a device that a table describes."""
    return {key: value for key, value in section if value is not None and key != "tones"}


def describe_scheme(scheme: Scheme) -> dict[str, Any]:
    """The tables of a device file that holds this scheme."""
    device, tones = scheme.device, [as_written(scheme.device, tone) for tone in scheme.tones]
    stored = scheme.code[:, storage_states(scheme.dims, scheme.storage)]
    words = write_words(stored, [scheme.dims[mode] for mode in scheme.storage])

    def table(kind: type[Section], part: Any) -> dict[str, Any]:
        given = {key: value for key, value in vars(part).items() if key in kind.model_fields}
        kept = {key: value for key, value in given.items() if value or value is False}
        needed = [key for key, field in kind.model_fields.items() if field.is_required()]
        required = {key: given[key] for key in (*needed, "rate", "amplitude") if key in given}
        section = kind.model_construct(None, **(kept | required))
        return _in_megahertz(section.model_dump(exclude_unset=True, by_alias=True, warnings=False))

    drives = {
        drive.name: table(DriveConfig, drive)
        | {"tones": [table(ToneConfig, tone) for tone in tones if tone.drive == drive.name]}
        for drive in device.drives
    }
    source = {"source": device.source} if device.source else {}
    return source | {
        "modes": {mode.name: table(ModeConfig, mode) for mode in device.modes},
        "shifts": [table(ShiftConfig, shift) for shift in device.shifts],
        "drives": drives,
        "model": {"duration": format_time(scheme.duration), "words": words},
    }


def _in_megahertz(value: Any) -> Any:
    """With every angular frequency written in MHz, to fourteen digits."""
    if isinstance(value, dict):
        return {key: _in_megahertz(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_in_megahertz(item) for item in value]
    if isinstance(value, str) and value.endswith(" rad/us"):
        return f"{parse_rate(value) / MHZ:.14g} MHz"
    return value
