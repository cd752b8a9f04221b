"""`Timeline`: one description of an experiment, from which every program is written.

Its instructions run one after the other, and each spans all *channels*. A channel is an output
with its own oscillator: the line of a drive, or a direct drive of a mode. Every duration is in µs,
and is a whole number of samples on every line.

A channel's oscillator starts at the phase zero and never stops. With the phase φ(t), the samples
s give the signal Re[s·exp(iφ(t))].
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qecnet.cycles.steps import Step
from qecnet.devices import Device
from qecnet.errors import InputError
from qecnet.export.rack import Line


class Channel(NamedTuple):
    """The line of the drive called `name`; or with `is_mode`, the direct drive of that mode."""

    name: str
    is_mode: bool = False


class Waveform(NamedTuple):
    """Samples I + iQ in volts. Its `label` tells it from the others of the same line."""

    label: str
    volts: np.ndarray


class Play(NamedTuple):
    """Some lines each play a waveform of this `duration`, and all other channels wait."""

    duration: float
    waveforms: dict[str, Waveform]  # by the name of the drive


class PlaySlices(NamedTuple):
    """The direct drives of some modes each hold one value for each slice of the `duration`."""

    label: str
    duration: float
    amplitudes: dict[str, np.ndarray]  # by the name of the mode, as shares of its bound


class Delay(NamedTuple):
    """All channels wait."""

    duration: float


class ShiftPhases(NamedTuple):
    """The oscillators of some channels jump by these angles, in rad.

    Attributes:
        angles: by the channel.
        location: the step that asks for it, for messages.
    """

    angles: dict[Channel, float]
    location: str = ""


class LabStep(NamedTuple):
    """A gate, a measurement or a reset, which only the laboratory's own calibration can play."""

    step: Step
    duration: float
    location: str


class Repeat(NamedTuple):
    """A `body` that runs so many times."""

    times: int
    body: "list[Instruction]"


class Branch(NamedTuple):
    """What runs for each outcome of the last measurement. All cases last equally long."""

    cases: "dict[int, list[Instruction]]"
    otherwise: "list[Instruction]"
    location: str


Instruction = Play | PlaySlices | Delay | ShiftPhases | LabStep | Repeat | Branch


class Timeline(NamedTuple):
    """The `instructions` for a `device`, and the `lines` that play them, by their drives."""

    device: Device
    lines: dict[str, Line]
    instructions: list[Instruction]

    def channels(self) -> list[Channel]:
        """All lines, and then each mode that is driven directly or whose frame is shifted."""
        channels = [Channel(drive) for drive in self.lines]
        for instruction in walk(self.instructions):
            if isinstance(instruction, PlaySlices):
                channels += [Channel(mode, is_mode=True) for mode in instruction.amplitudes]
            elif isinstance(instruction, ShiftPhases):
                channels += instruction.angles
        return list(dict.fromkeys(channels))

    def waveforms(self, drive: str) -> dict[str, np.ndarray]:
        """The samples that a drive's line has to store, by their labels."""
        stored = {}
        for instruction in walk(self.instructions):
            if isinstance(instruction, Play) and drive in instruction.waveforms:
                label, volts = instruction.waveforms[drive]
                stored[label] = volts
        return stored

    def stored_samples(self, drive: str) -> int:
        return sum(len(volts) for volts in self.waveforms(drive).values())

    def check_memory(self) -> None:
        """Refuse waveforms that do not fit the memory of their line."""
        for drive, line in self.lines.items():
            count = self.stored_samples(drive)
            if count > line.max_samples:
                raise InputError(
                    f"lines.{drive}.max_samples is too few: the pulses of {drive} take {count} "
                    f"samples, and the line holds {line.max_samples}"
                )

    def line_shift(self, drive: str, lag: float) -> float:
        """The jump of a line's phase that multiplies its drive's operator by exp(−i·lag)."""
        frequency = self.device.bare_frequency(drive)
        is_mirrored = self.lines[drive].uses_negative_frequency(frequency)
        return float(wrapped(-lag if is_mirrored else lag))


def walk(instructions: Sequence[Instruction]) -> Iterator[Instruction]:
    """Yield each instruction once, including those within loops and branches."""
    for instruction in instructions:
        yield instruction
        if isinstance(instruction, Repeat):
            yield from walk(instruction.body)
        elif isinstance(instruction, Branch):
            for case in (*instruction.cases.values(), instruction.otherwise):
                yield from walk(case)


def wrapped(phases: ArrayLike) -> np.ndarray:
    """The same phases, between −π and π."""
    return np.angle(np.exp(1j * np.asarray(phases)))
