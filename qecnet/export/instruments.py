"""The limits of the instruments that a line of the lab file may name."""

from typing import NamedTuple


class Instrument(NamedTuple):
    """What a model of waveform generator can play.

    Attributes:
        title: its name, for messages.
        sample_rate_hz: its only sample rate.
        max_samples: how many complex samples one line can store.
        sample_multiple: a waveform's length and its start, in samples, are multiples of this.
        max_volts: its full scale.
        max_offset_hz: how far from the local oscillator it can play.
        lo_range_hz: the range of its own local oscillator. None if it needs an external mixer.
        lo_step_hz: the step in which that oscillator is set.
        max_lines: how many lines one program can hold, if that is limited.
    """

    title: str
    sample_rate_hz: int
    max_samples: int
    sample_multiple: int
    max_volts: float
    max_offset_hz: float
    lo_range_hz: tuple[float, float] | None = None
    lo_step_hz: float = 0.0
    max_lines: int | None = None


INSTRUMENTS = {
    # Its full scale at the range of 10 dBm is 1 V. Its eight channels share their local oscillators
    # in pairs, so every second channel is used.
    "shfsg": Instrument(
        title="SHFSG",
        sample_rate_hz=2_000_000_000,
        max_samples=98_304,
        sample_multiple=16,
        max_volts=1.0,
        max_offset_hz=500e6,
        lo_range_hz=(1e9, 8e9),
        lo_step_hz=200e6,
        max_lines=4,
    ),
    # I and Q are two waveforms, which share the 16,384 samples of one sequencer.
    "qcm": Instrument(
        title="QCM",
        sample_rate_hz=1_000_000_000,
        max_samples=8192,
        sample_multiple=4,
        max_volts=2.5,
        max_offset_hz=400e6,
    ),
}
