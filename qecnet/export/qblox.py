"""A line's sequence for a sequencer of Qblox's QCM, with its program in Q1ASM.

I and Q play on the paths 0 and 1, with the sequencer's own modulation off. One sample lasts 1 ns.
"""

from qecnet.errors import InputError
from qecnet.export.instruments import INSTRUMENTS
from qecnet.export.sequences import Segment, sequence_of
from qecnet.export.timeline import Timeline
from qecnet.units import show_time

_FULL_SCALE = 32767  # of a gain
_MAX_WAIT = 65532  # ns; the longest multiple of 4 ns that one instruction can last
_MAX_WRITTEN_WAITS = 4  # more than these in a row become a loop
# The processor needs about this many ns for an instruction, and for the jump that ends a loop. If a
# loop plays faster than that, the sequencer runs out of instructions.
_INSTRUCTION_TIME = 4
_JUMP_TIME = 24


def qblox_sequence(timeline: Timeline, drive: str) -> dict[str, object]:
    """The content of the JSON file that the sequencer of one `drive` loads."""
    waveforms: dict[str, object] = {}
    indices = {}  # the index of each waveform's I; its Q has the next index
    for label, volts in timeline.waveforms(drive).items():
        scaled = volts / INSTRUMENTS["qcm"].max_volts
        index = len(waveforms)
        indices[label] = index
        waveforms[f"{label}_i"] = {"data": scaled.real.clip(-1, 1).tolist(), "index": index}
        waveforms[f"{label}_q"] = {"data": scaled.imag.clip(-1, 1).tolist(), "index": index + 1}

    lines = [
        "# Written by qecnet. No real instrument has played such a program: check it first.",
        f"set_awg_gain {_FULL_SCALE},{_FULL_SCALE}",
        "set_awg_offs 0,0",
        "wait_sync 4",
    ]
    for number, (times, segments) in enumerate(sequence_of(timeline, drive)):
        body = []
        for index, segment in enumerate(segments):
            body += _instructions(segment, indices, label=f"wait{number}_{index}")
        if times == 1:
            lines += body
            continue
        _check_loop_speed(segments, drive)
        lines += _loop(body, times, register="R0", label=f"repeat{number}")
    lines.append("stop")
    program = "\n".join(lines) + "\n"
    return {"waveforms": waveforms, "weights": {}, "acquisitions": {}, "program": program}


def _instructions(segment: Segment, indices: dict[str, int], label: str) -> list[str]:
    """The Q1ASM for one segment. The `label` names the loop that a long silence needs."""
    if segment.waveform:
        index = indices[segment.waveform]
        return [f"play {index},{index + 1},{segment.samples}"]

    lines = []
    if segment.lab_step:
        lines.append(f"# FILL IN: {segment.lab_step}, which has {segment.samples} ns here")
    long_wait_count, remainder = divmod(segment.samples, _MAX_WAIT)
    if long_wait_count > _MAX_WRITTEN_WAITS:
        lines += _loop([f"wait {_MAX_WAIT}"], long_wait_count, register="R1", label=label)
    else:
        lines += [f"wait {_MAX_WAIT}"] * long_wait_count
    if remainder:
        lines.append(f"wait {remainder}")
    return lines


def _loop(body: list[str], times: int, register: str, label: str) -> list[str]:
    # A register cannot be read in the very instruction after it was written.
    return [f"move {times},{register}", "nop", f"{label}:", *body, f"loop {register},@{label}"]


def _check_loop_speed(segments: list[Segment], drive: str) -> None:
    length = sum(segment.samples for segment in segments)
    needed = _JUMP_TIME + _INSTRUCTION_TIME * len(segments)
    if length < needed:
        raise InputError(
            f"the loop lasts {show_time(length / 1000)}, but the QCM of lines.{drive} needs "
            f"{needed} ns to repeat it"
        )
