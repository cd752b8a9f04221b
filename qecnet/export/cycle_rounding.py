"""Rounding the steps of a cycle to the samples of the lines that play it.

A pulse keeps its length and its area. Each sample is the mean of the pulse over that sample's time,
and zeros fill it up to whole *blocks*, which are the shortest waveform that every line allows.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction

import numpy as np

from qecnet.cycles import Choose, Cycle, Measure, Pulse, Wait
from qecnet.cycles.positions import Position, step_location
from qecnet.cycles.steps import Step, Timed
from qecnet.errors import InputError
from qecnet.export.rack import US_PER_SECOND, Line, common_block_time, common_sample_time
from qecnet.units import show_time

# A pulse whose slices are not whole samples is simulated sample by sample, up to this many samples.
_MAX_SIMULATED_SAMPLES = 500
_TIME_RESOLUTION = 1e-6  # in samples or blocks


def rounded_to_samples(cycle: Cycle, lines: dict[str, Line]) -> Cycle:
    """The cycle that the `lines` can play, in which every step starts and ends on a sample."""
    return cycle.changed(steps=tuple(_rounded_steps(cycle.steps, lines, parent=())))


def with_duration(step: Timed, duration: float) -> Timed:
    """Change a duration, and drop its bounds for training, which rounding might cross."""
    return replace(step, duration=duration, min_duration=None, max_duration=None)


def whole_blocks(duration: float, lines: dict[str, Line]) -> float:
    """A `duration`, rounded up to a whole number of blocks."""
    block_time = common_block_time(lines.values())
    block_count = math.ceil(duration / block_time - _TIME_RESOLUTION)
    return float(block_time * block_count)


def sampled(pulse: Pulse, drive: str, sample_time: float, count: int) -> np.ndarray:
    """The mean amplitude of a drive within each of `count` samples, from the pulse's start on."""
    slice_edges = np.linspace(0, pulse.duration, pulse.slices + 1)
    areas = np.asarray(pulse.samples()[drive]) * pulse.duration / pulse.slices
    area_so_far = np.concatenate([[0], np.cumsum(areas)])
    sample_edges = sample_time * np.arange(count + 1)
    area_at_sample_edges = np.interp(sample_edges, slice_edges, area_so_far)
    return np.diff(area_at_sample_edges) / sample_time


def _rounded_steps(steps: Sequence[Step], lines: dict[str, Line], parent: Position) -> list[Step]:
    grid = _grid_time(lines)
    rounded: list[Step] = []
    for index, step in enumerate(steps):
        position = (*parent, index)
        location = step_location(position, step)
        if isinstance(step, Choose):
            options = [
                _rounded_steps(option, lines, (*position, outcome))
                for outcome, option in enumerate(step.options)
            ]
            rounded.append(replace(step, options=options))
        elif isinstance(step, Pulse):
            rounded += _rounded_pulse(step, lines, location)
        elif isinstance(step, Timed):
            rounded.append(with_duration(step, _on_grid(step.duration, grid, lines, location)))
        elif isinstance(step, Measure) and step.duration:
            rounded.append(replace(step, duration=_on_grid(step.duration, grid, lines, location)))
        else:
            rounded.append(step)
    return rounded


def _grid_time(lines: dict[str, Line]) -> Fraction:
    """The unit of all durations. An instrument can start a waveform only on a whole block."""
    if any(line.instrument for line in lines.values()):
        return common_block_time(lines.values())
    return common_sample_time(lines.values())


def _on_grid(duration: float, grid: Fraction, lines: dict[str, Line], location: str) -> float:
    count = round(duration / grid)
    if count == 0:
        message = f"{location} is shorter than {show_time(float(grid))}, the lines' shortest step"
        if len({line.hertz for line in lines.values()}) > 1:
            message += ". Their sample rates differ, and their samples meet only that often"
        raise InputError(message)
    return float(count * grid)


def _rounded_pulse(pulse: Pulse, lines: dict[str, Line], location: str) -> list[Step]:
    """The pulse as it is played, and perhaps a wait that fills its last block."""
    sample_times = {drive: US_PER_SECOND / lines[drive].hertz for drive in pulse.drives}
    slice_time = pulse.duration / pulse.slices
    for drive, sample_time in sample_times.items():
        if slice_time < sample_time / 2:
            raise InputError(
                f"{location} changes faster than the samples of lines.{drive}: its slices last "
                f"{show_time(slice_time)}, and the samples {show_time(sample_time)}"
            )
    if len(set(sample_times.values())) == 1:
        pulse = _sample_by_sample(pulse, max(sample_times.values()))

    block_time = float(common_block_time(lines.values()))
    padding = whole_blocks(pulse.duration, lines) - pulse.duration
    if padding < _TIME_RESOLUTION * block_time:
        return [pulse]
    return [pulse, Wait(padding, when=pulse.when, fixed=True)]


def _sample_by_sample(pulse: Pulse, sample_time: float) -> Pulse:
    """The pulse with one slice for each sample, if that differs from it and is affordable."""
    samples_per_slice = pulse.duration / pulse.slices / sample_time
    is_on_grid = abs(samples_per_slice - round(samples_per_slice)) < _TIME_RESOLUTION
    count = math.ceil(pulse.duration / sample_time - _TIME_RESOLUTION)
    if is_on_grid or count > _MAX_SIMULATED_SAMPLES:
        return pulse
    waveform = {drive: sampled(pulse, drive, sample_time, count) for drive in pulse.drives}
    return replace(
        pulse,
        duration=count * sample_time,
        slices=count,
        waveform=waveform,
        min_duration=None,
        max_duration=None,
        bandwidth=None,
    )
