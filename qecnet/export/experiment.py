"""The timeline of a whole experiment: encoding, the scheme, decoding and a measurement."""

import numpy as np

from qecnet.cycles import Measure, Pulse
from qecnet.cycles.protection import cycle_of
from qecnet.export.encoding import RoundTrip
from qecnet.export.timeline import Channel, Instruction, LabStep, PlaySlices, ShiftPhases, Timeline
from qecnet.scheme import Scheme

READOUT = "the final measurement"  # the `location` of that `LabStep`


def with_round_trip(timeline: Timeline, trip: RoundTrip, qubit: str) -> Timeline:
    """Put a scheme's `timeline` between encoding and decoding, and then measure the `qubit`."""
    encode = _slices_of("encode", trip.encode.scheme)
    instructions: list[Instruction] = [encode]
    if timeline.lines:
        instructions.append(_catch_up(timeline, encode.duration))
    instructions += timeline.instructions
    instructions.append(_slices_of("decode", trip.decode.scheme))
    instructions.append(LabStep(Measure(qubit), 0.0, READOUT))
    return timeline._replace(instructions=instructions)


def _slices_of(label: str, scheme: Scheme) -> PlaySlices:
    (pulse,) = cycle_of(scheme).steps
    assert isinstance(pulse, Pulse)
    # The samples multiply exp(−iωt) in the Hamiltonian, while an oscillator gives exp(+iωt).
    amplitudes = {
        mode: np.conj(samples) / scheme.device.drive(mode).bound
        for mode, samples in pulse.samples().items()
    }
    return PlaySlices(label, pulse.duration, amplitudes)


def _catch_up(timeline: Timeline, elapsed: float) -> ShiftPhases:
    """Shift each line by the phase that its drive's process has gained on the line's carrier.

    The two rotate at different frequencies during the time that has `elapsed` before the scheme.
    """
    angles = {}
    for drive, line in timeline.lines.items():
        frequency = timeline.device.bare_frequency(drive)
        lag = (frequency - line.carrier(frequency)) * elapsed
        angles[Channel(drive)] = timeline.line_shift(drive, lag)
    return ShiftPhases(angles)
