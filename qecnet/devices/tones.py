"""Tones on a device: their validation, their transitions, and the table for the laboratory."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from qecnet.devices.device import Device
from qecnet.devices.parts import AnyTone, Tone, UnresolvedTone, numbered
from qecnet.devices.stark import line_shifts
from qecnet.devices.tables import by_frequency
from qecnet.errors import InputError
from qecnet.inputs import files
from qecnet.units import HZ, MHZ, show_rate

COLUMNS = ("drive", "from", "to", "frequency_hz", "rate_hz", "amplitude_hz", "phase_rad")

_DECIMALS = {"frequency_hz": 3, "rate_hz": 3, "amplitude_hz": 3, "phase_rad": 8}
_FAR = 20  # linewidths
_RESOLVED = 4  # the least ratio of a neighbour's distance to the rate on it


def checked_tones(device: Device, tones: Iterable[AnyTone]) -> tuple[Tone, ...]:
    """The tones in the order of their drives, each with a frequency and its transition."""
    tones = list(tones)
    if not all(isinstance(tone, AnyTone) for tone in tones):
        raise InputError("tones must be a list of qecnet.Tone")
    tones.sort(key=lambda tone: device.drives.index(device.drive(tone.drive)))
    places, given = [], []
    for tone, (drive, index) in zip(tones, numbered([t.drive for t in tones]), strict=True):
        if index == device.drive(drive).max_tones:
            raise InputError(f"drives.{drive} has more tones than max_tones = {index}")
        places.append(f"drives.{drive}.tones[{index}]")
        given.append(tone if isinstance(tone, Tone) else _on_a_transition(device, tone))
        _check_source(device, given[-1], places[-1])
    rows = zip(tones, given, stark_shifts(device, given), places, strict=True)
    checked = []
    for written, tone, shift, place in rows:
        if isinstance(written, UnresolvedTone):
            tone = retuned(device, tone, frequencies([tone])[0], shift)
        checked.append(_checked(device, tone, shift, place))
    return tuple(checked)


def stark_shifts(device: Device, tones: Sequence[Tone]) -> np.ndarray:
    """How far all the tones together move each one's transitions, in rad/µs."""
    if not (device.has_stark and tones):
        return np.zeros(len(tones))
    amplitudes = torch.from_numpy(phasors(device, tones))
    return line_shifts(device, [tone.drive for tone in tones], amplitudes).numpy()


def moved(tones: Sequence[Tone], shifts: np.ndarray) -> list[Tone]:
    """With higher frequencies, each still addressing its transition."""
    places = (frequencies(tones) + shifts).tolist()
    return [replace(tone, frequency=place) for tone, place in zip(tones, places, strict=True)]


def ignores_stark(device: Device, tones: Sequence[Tone]) -> bool:
    """Whether they lie much nearer to their unshifted transitions than to the shifted ones."""
    offsets = frequencies(tones) - [reference_frequency(device, tone) for tone in tones]
    return bool(np.linalg.norm(offsets) < np.linalg.norm(offsets - stark_shifts(device, tones)) / 2)


def _on_a_transition(device: Device, tone: UnresolvedTone) -> Tone:
    lines = device.transitions[tone.drive]
    frequency = device.bare_frequency(tone.drive) if tone.frequency is None else tone.frequency
    nearest = _nearest(device, tone.drive, frequency)
    source, rate = _levels(device, lines.sources[nearest]), tone.amplitude * lines.elements[nearest]
    return Tone(tone.drive, source, abs(rate), frequency, tone.phase + math.pi * (rate < 0))


def _nearest(device: Device, drive: str, frequency: float) -> int:
    """The transition that a tone addresses. Of lines that are not resolved, it is the lowest."""
    lines, rates = device.transitions[drive], device.decay_rates
    if device.drive(drive).is_resolved:
        return lines.nearest(frequency)
    return lines.nearest(frequency, (rates[lines.sources] + rates[lines.targets]) / 2)


def _check_source(device: Device, tone: Tone, place: str) -> None:
    lines, levels = device.transitions[tone.drive], list(tone.source)
    if len(levels) != len(device.dims):
        names = ", ".join(mode.name for mode in device.modes)
        raise InputError(f"{place}: from = {levels} must list one level for each of {names}")
    for mode, level in zip(device.modes, levels, strict=True):
        if level >= mode.levels:
            raise InputError(
                f"{place}: from = {levels} lies outside the {mode.levels} levels of {mode.name}"
            )
    if np.ravel_multi_index(levels, device.dims) not in lines.sources:
        raise InputError(
            f"{place}: the process has no transition from = {levels}: it would lead outside the "
            "levels of a mode"
        )


def _checked(device: Device, tone: Tone, shift: float, place: str) -> Tone:
    """A tone may be on its transition as that is moved by the Stark `shift`, or as it is not."""
    lines, levels, own = device.transitions[tone.drive], list(tone.source), resonance(device, tone)
    frequency = own + shift if tone.frequency is None else tone.frequency
    shift = min(shift, 0.0, key=lambda each: abs(own + each - frequency))
    own, nearest = own + shift, lines.nearest(frequency - shift)
    distance = abs(lines.frequencies[nearest] + shift - frequency)
    where = f"{place}: its frequency, {frequency / MHZ:.10g} MHz, is"
    if distance > _FAR * device.linewidth:
        raise InputError(
            f"{where} far from every transition; the one from {levels} is at {own / MHZ:.10g} MHz"
        )
    if abs(own - frequency) > distance + device.linewidth and device.drive(tone.drive).is_resolved:
        raise InputError(
            f"{where} nearest to the transition from {_levels(device, lines.sources[nearest])}; "
            f"the one from = {levels} is at {own / MHZ:.10g} MHz"
        )
    return retuned(device, tone, frequency, shift)


def addressed(device: Device, tone: Tone) -> int:
    """The index of a tone's transition among those of its drive."""
    source = np.ravel_multi_index(tone.source, device.dims)
    return int(np.searchsorted(device.transitions[tone.drive].sources, source))


def line_width(device: Device, tone: Tone) -> float:
    """The half width of a tone's own transition, from its decay or the tone's rate, in rad/µs."""
    lines, own = device.transitions[tone.drive], addressed(device, tone)
    return max(device.decay_rates[[lines.sources[own], lines.targets[own]]].sum() / 2, tone.rate)


def line_spacing(device: Device, tone: Tone) -> float:
    """From a tone's own transition to the nearest that is resolved from it, in rad/µs."""
    gaps = abs(device.transitions[tone.drive].frequencies - resonance(device, tone))
    return float(gaps[gaps > line_width(device, tone)].min(initial=np.inf))


def resonance(device: Device, tone: Tone) -> float:
    """The frequency of the transition that a tone addresses."""
    return device.transitions[tone.drive].frequencies[addressed(device, tone)]


def matrix_element(device: Device, tone: Tone) -> float:
    """That of the drive's process, on the transition that a tone addresses."""
    return float(device.transitions[tone.drive].elements[addressed(device, tone)])


def amplitude(device: Device, tone: Tone) -> float:
    return tone.rate / matrix_element(device, tone)


def strength(device: Device, tone: Tone) -> float:
    """What its drive bounds: its rate, or its amplitude."""
    return tone.rate if device.drive(tone.drive).is_resolved else amplitude(device, tone)


def amplitude_per_strength(device: Device, tone: Tone) -> float:
    return 1 / matrix_element(device, tone) if device.drive(tone.drive).is_resolved else 1.0


def with_strength(device: Device, tone: Tone, value: float) -> Tone:
    is_rate = device.drive(tone.drive).is_resolved
    return replace(tone, rate=value if is_rate else value * matrix_element(device, tone))


def reference_frequency(device: Device, tone: Tone) -> float:
    """What a tone is tuned to, and follows when the device changes."""
    is_resolved = device.drive(tone.drive).is_resolved
    return resonance(device, tone) if is_resolved else device.bare_frequency(tone.drive)


def tone_at(
    device: Device, drive: str, frequency: float, strength: float, phase: float = 0.0
) -> Tone:
    """A tone that addresses the transition nearest to its frequency."""
    source = device.transitions[drive].sources[_nearest(device, drive, frequency)]
    return with_strength(
        device, Tone(drive, _levels(device, source), 0, frequency, phase), strength
    )


def retuned(device: Device, tone: Tone, frequency: float, stark: float = 0.0) -> Tone:
    """The same amplitude at this frequency, addressing the transition that is nearest there."""
    there = tone_at(device, tone.drive, frequency - stark, 0.0, tone.phase)
    ratio = matrix_element(device, there) / matrix_element(device, tone)
    return replace(there, rate=tone.rate * ratio, frequency=frequency)


def as_written(device: Device, tone: Tone) -> AnyTone:
    """In the form that suits its drive."""
    if device.drive(tone.drive).is_resolved:
        return tone
    return UnresolvedTone(tone.drive, amplitude(device, tone), tone.frequency, tone.phase)


def frequencies(tones: Iterable[Tone]) -> np.ndarray:
    return np.array([tone.frequency for tone in tones], float)


def phasors(device: Device, tones: Iterable[Tone]) -> np.ndarray:
    """The complex factor of each tone's process at t = 0."""
    return np.array([amplitude(device, t) * np.exp(-1j * t.phase) for t in tones], complex)


def _levels(device: Device, state: int) -> list[int]:
    return device.levels[:, state].tolist()


def tone_warnings(device: Device, tones: Sequence[Tone]) -> list[str]:
    """Rates past their bound, and rates too large for the shifts to tell transitions apart."""
    found = []
    if ignores_stark(device, tones):
        found.append(
            f"the tones shift their own transitions by up to "
            f"{show_rate(abs(stark_shifts(device, tones)).max())}, and lie where those would be "
            "without Stark shifts. `qecnet train` finds the frequencies to play"
        )
    for drive in device.drives:
        own = [tone for tone in tones if tone.drive == drive.name]
        strongest, key = max((strength(device, t) for t in own), default=0), drive.strength_key
        if strongest > drive.bound * (1 + 1e-9):
            found.append(
                f"a tone of {drive.name} has the {key} {strongest / MHZ:.4g} MHz, above its "
                f"max_{key} of {drive.bound / MHZ:.4g} MHz"
            )
        neighbours = [pair for tone in own for pair in _neighbours(device, tone)]
        # One tone on transitions that no shift separates is meant to drive them all.
        gaps = [(gap / rate, gap, rate) for gap, rate in neighbours if rate and (gap or own[1:])]
        if drive.is_resolved and gaps and min(gaps)[0] < _RESOLVED:
            _, gap, rate = min(gaps)
            found.append(
                f"the shifts cannot resolve the rates of {drive.name}: a tone acts at "
                f"{rate / MHZ:.3g} MHz on another level's transition, only {gap / MHZ:.3g} MHz "
                "away. The result includes that crosstalk"
            )
    return found


def _neighbours(device: Device, tone: Tone) -> list[tuple[float, float]]:
    """The distance of the same transition at each other storage level, and the rate on it."""
    lines, own = device.transitions[tone.drive], addressed(device, tone)
    excitation = device.excitations[lines.sources]
    others = (excitation == excitation[own]) & (lines.sources != lines.sources[own])
    gaps = abs(lines.frequencies - lines.frequencies[own]).round(8)
    return list(zip(gaps[others], amplitude(device, tone) * lines.elements[others], strict=True))


def tone_rows(device: Device, tones: Iterable[Tone]) -> list[dict[str, Any]]:
    """A row of `COLUMNS` for each tone."""
    rows = []
    for tone in tones:
        target = device.transitions[tone.drive].targets[addressed(device, tone)]
        hertz = np.array([tone.frequency, tone.rate, amplitude(device, tone)]) / HZ
        values = [tone.drive, [*tone.source], _levels(device, target), *hertz.tolist(), tone.phase]
        rows.append(dict(zip(COLUMNS, values, strict=True)))
    return rows


def save_tones(device: Device, tones: Iterable[Tone], path: files.PathLike) -> None:
    """By frequency within each drive, and to a millihertz."""
    rows = [
        row | {key: round(row[key], decimals) + 0.0 for key, decimals in _DECIMALS.items()}
        for row in by_frequency(tone_rows(device, tones))
    ]
    files.write_csv(path, COLUMNS, rows)
