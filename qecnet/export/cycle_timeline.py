"""The timeline of a cycle whose steps are already rounded to the samples.

Only pulses have samples. A line plays them at its *intermediate frequency*, which is the drive's
frequency less the line's carrier, with a phase that counts from the start of the cycle.
"""

from collections.abc import Sequence

import numpy as np

from qecnet.cycles import Choose, Cycle, Pulse, Turn, Wait
from qecnet.cycles.positions import Position, step_location
from qecnet.cycles.steps import Step, condition_of, duration_of
from qecnet.errors import InputError
from qecnet.export.cycle_rounding import sampled, whole_blocks
from qecnet.export.rack import US_PER_SECOND, Line
from qecnet.export.timeline import (
    Branch,
    Channel,
    Delay,
    Instruction,
    LabStep,
    Play,
    Repeat,
    ShiftPhases,
    Timeline,
    Waveform,
    wrapped,
)

_NEGLIGIBLE_TIME = 1e-7  # in µs
_BIT_OUTCOMES = 2  # a program's measurement gives one bit


def cycle_timeline(
    cycle: Cycle, lines: dict[str, Line], cycle_count: int, slip_turns: Sequence[Turn]
) -> Timeline:
    """The timeline of `cycle_count` repeats of a `cycle`.

    A line's pulses gain a phase from each cycle to the next, called its *slip* (see `cycle_loops`).
    The `slip_turns` are the rotations of the modes that are equivalent to it. The lines slip by
    themselves, so only the frames of the modes have to be shifted.
    """
    timeline = Timeline(cycle.device, lines, [])
    body = _StepConverter(timeline).convert(cycle.steps, start=0.0, parent=())
    if slip_turns:
        angles = {Channel(turn.mode, is_mode=True): turn.angle for turn in slip_turns}
        body.append(ShiftPhases(angles))
    return timeline._replace(instructions=[Repeat(cycle_count, body)])


class _StepConverter:
    """Turns steps into instructions, for the device and the lines of a `timeline`."""

    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline

    def convert(self, steps: Sequence[Step], start: float, parent: Position) -> list[Instruction]:
        """The instructions for `steps` that begin at the time `start` within the cycle."""
        instructions: list[Instruction] = []
        time = start
        played_until = start  # a pulse also plays the wait that fills its last block
        index = 0  # counts the user's own steps, and not the waits that rounding has added
        for step in steps:
            end = time + duration_of(step)
            is_padding = played_until > time + _NEGLIGIBLE_TIME
            if isinstance(step, Wait):
                instructions += _delay(end - played_until)
                played_until = end
            else:
                instruction, duration = self._conditional(step, time, (*parent, index))
                instructions.append(instruction)
                played_until = time + duration
            if not is_padding:
                index += 1
            time = end
        return instructions

    def _conditional(
        self, step: Step, start: float, position: Position
    ) -> tuple[Instruction, float]:
        """The instruction for a step that may depend on an outcome, and how long it takes."""
        location = step_location(position, step)
        duration = duration_of(step)
        if isinstance(step, Pulse):
            duration = whole_blocks(duration, self.timeline.lines)

        condition = condition_of(step)
        cases = {}
        if isinstance(step, Choose):
            for outcome, option in enumerate(step.options):
                idle_time = duration - sum(duration_of(each) for each in option)
                played = self.convert(option, start, (*position, outcome))
                cases[outcome] = played + _delay(idle_time)
        elif condition is not None:
            cases[condition] = [self._action(step, start, duration, position)]
        else:
            return self._action(step, start, duration, position), duration

        if max(cases) >= _BIT_OUTCOMES:
            raise InputError(
                f"{location} acts on the outcome {max(cases)}, but a measurement in the exported "
                "program gives one bit. Give the measurement a confusion matrix with two columns"
            )
        return Branch(cases, _delay(duration), location), duration

    def _action(self, step: Step, start: float, duration: float, position: Position) -> Instruction:
        """The instruction for a step, regardless of its condition."""
        location = step_location(position, step)
        if isinstance(step, Pulse):
            label = "step" + "o".join(map(str, position))  # such as "step6o1o0", within an option
            waveforms = {
                drive: Waveform(label, self._volts(step, drive, start, duration))
                for drive in step.drives
            }
            return Play(duration, waveforms)
        if isinstance(step, Turn):
            return ShiftPhases(self._shifts_for(step), location)
        return LabStep(step, duration, location)

    def _volts(self, pulse: Pulse, drive: str, start: float, duration: float) -> np.ndarray:
        line = self.timeline.lines[drive]
        sample_time = US_PER_SECOND / line.hertz
        count = line.sample_count(duration)
        frequency = self.timeline.device.bare_frequency(drive)
        intermediate_frequency = frequency - line.carrier(frequency)
        times = start + sample_time * np.arange(count)
        modulation = np.exp(-1j * intermediate_frequency * times)
        envelope = sampled(pulse, drive, sample_time, count) * modulation
        return line.volts(envelope, frequency, drive)

    def _shifts_for(self, turn: Turn) -> dict[Channel, float]:
        """A turn is made in software: every later drive of that mode is turned the other way."""
        device = self.timeline.device
        mode = device.mode_index(turn.mode, place="a step")
        shifts = {Channel(turn.mode, is_mode=True): float(wrapped(turn.angle))}
        for drive in self.timeline.lines:
            quanta = device.quanta_added([drive])[0, mode]
            if quanta:
                shifts[Channel(drive)] = self.timeline.line_shift(drive, quanta * turn.angle)
        return shifts


def _delay(duration: float) -> list[Instruction]:
    return [Delay(duration)] if duration > _NEGLIGIBLE_TIME else []
