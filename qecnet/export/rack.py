"""A laboratory's control rack: a line for each drive, and the pulses that encode."""

import math
from collections.abc import Iterable
from fractions import Fraction
from pathlib import Path
from typing import Annotated

import numpy as np
from pydantic import Field

from qecnet.config.fields import Count, Frequency, Number, Rate, Section, Time, Whole
from qecnet.config.reading import read_toml, validate
from qecnet.errors import InputError
from qecnet.inputs import files, limits
from qecnet.units import HZ, MHZ, show_rate

FORMAT_VERSION = 1

_Positive = Annotated[Rate, Field(gt=0)]


class Line(Section):
    """A generator whose samples I + iQ are mixed up to Re[(I + iQ)·exp(i·lo·t)]."""

    lo: Frequency
    sample_rate: Annotated[Rate, Field(ge=HZ)]
    amplitude_per_volt: _Positive
    max_volts: Annotated[Number, Field(gt=0)]
    max_samples: Annotated[Count, Field(le=limits.MAX_SAMPLES)]
    sample_multiple: Count = 1
    pump: Frequency = 0.0

    @property
    def hertz(self) -> int:
        return round(self.sample_rate / HZ)

    def side(self, frequency: float) -> int:
        """−1 if it is the signal's negative frequency that drives the process."""
        return -1 if (frequency - self.pump) * self.lo < 0 else 1

    def carrier(self, frequency: float) -> float:
        """What a constant sample gives the process, near that `frequency`."""
        return self.pump + self.side(frequency) * self.lo

    def check_band(self, frequency: float, name: str, what: str) -> None:
        if abs(offset := frequency - self.carrier(frequency)) >= self.sample_rate / 2:
            raise InputError(
                f"{what}, at {frequency / MHZ:.10g} MHz, is outside the band of lines.{name}: it "
                f"is {show_rate(abs(offset))} from its lo{' and pump' * bool(self.pump)}, and its "
                f"sample_rate reaches {show_rate(self.sample_rate / 2)}"
            )

    def volts(self, envelope: np.ndarray, frequency: float, name: str) -> np.ndarray:
        """I + iQ, for the factor on the process in the frame of the carrier."""
        volts = (
            envelope.conj() if self.side(frequency) > 0 else envelope
        ) / self.amplitude_per_volt
        if (peak := abs(volts).max()) > self.max_volts * (1 + 1e-9):
            raise InputError(
                f"lines.{name} would need {peak:.4g} V, over its max_volts of {self.max_volts:g}"
            )
        return volts


class Encoding(Section):
    qubit: str
    duration: Time
    max_rate: dict[str, _Positive]
    slices: Annotated[Count, Field(ge=4, le=400)] | None = None
    starts: Count = 4
    evaluations: Count = 600
    seed: Whole = 0


class Rack(Section):
    """A checked lab file.

    Attributes:
        format_version: of the file.
        lines: by the name of the drive that each plays.
        encoding: the qubit and the bounds of the pulses that encode and decode, if any are wanted.
    """

    format_version: Count = FORMAT_VERSION
    lines: dict[str, Line] = Field({})
    encoding: Encoding | None = None

    def lines_of(self, drives: Iterable[str]) -> dict[str, Line]:
        """The line of each of these `drives`, or an error that names one without."""
        for name in (drives := list(dict.fromkeys(drives))):
            if name not in self.lines:
                known = f"; it has {', '.join(self.lines)}" * bool(self.lines)
                raise InputError(
                    f"the drive {name} has no line: the lab file lacks [lines.{name}]{known}"
                )
        return {name: self.lines[name] for name in drives}


def load_rack(path: files.PathLike) -> Rack:
    """Read and check a lab file.

    Args:
        path: of the TOML file.

    Returns:
        Its lines and its encoding, with rates in rad/µs and times in µs.
    """
    tables = read_toml(Path(path))
    files.check_version(Path(path), tables.get("format_version", 1), FORMAT_VERSION)
    return validate(Rack, tables, str(path))


def common_tick(lines: Iterable[Line], of_loop: bool = False) -> Fraction:
    """The shortest time, in µs, that is whole samples on every line; `of_loop`, whole blocks."""
    times = [
        Fraction(10**6 * (line.sample_multiple if of_loop else 1), line.hertz) for line in lines
    ]
    return Fraction(
        math.lcm(*(t.numerator for t in times)), math.gcd(*(t.denominator for t in times))
    )
