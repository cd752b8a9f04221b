"""Choosing a device's transitions: paths that undo an error and end in a mode that decays."""

import itertools
from typing import NamedTuple

import numpy as np

from qecnet.devices import Device, Tone
from qecnet.devices.tones import tone_at

_LONGEST = 3  # transitions in a path
_MOST_SEQUENCES = 20_000  # that are tried

DriveSequence = tuple[tuple[str, bool], ...]  # each drive, and whether it acts forwards


class Path(NamedTuple):
    """A sequence of drives, taken from one state."""

    transitions: list[tuple[str, int]]  # each drive, and the index among its transitions
    end: int


class RecoveryPaths:
    """The ways in which a device's drives lead from unexcited ancillas to an excited one."""

    def __init__(self, device: Device) -> None:
        self.device, self.rests = device, np.unique(device.at_rest)
        steps = list(itertools.product(device.transitions, (True, False)))
        every = (r for n in range(1, _LONGEST + 1) for r in itertools.product(steps, repeat=n))
        self.found: dict[DriveSequence, tuple[tuple[int, ...], float]] = {}
        for drives in itertools.islice(every, _MOST_SEQUENCES):
            paths = ((start, self.follow(drives, start)) for start in self.rests)
            start, path = next(((s, p) for s, p in paths if p), (0, None))
            if path:
                change = device.levels[:, device.at_rest[path.end]] - device.levels[:, start]
                self.found[drives] = tuple(change.tolist()), self._speed(drives, path.end)

    def follow(self, drives: DriveSequence, start: int) -> Path | None:
        """None if the path leaves the levels, turns back, or de-excites all ancillas on the way."""
        transitions, states = [], [start]
        for drive, forwards in drives:
            lines = self.device.transitions[drive]
            ends = lines.sources, lines.targets
            here, there = ends if forwards else ends[::-1]
            if not len(match := np.flatnonzero(here == states[-1])):
                return None
            state = int(there[match[0]])
            if state in states or self.device.at_rest[state] == state:
                return None
            transitions.append((drive, int(match[0])))
            states.append(state)
        return Path(transitions, states[-1])

    def _speed(self, drives: DriveSequence, end: int) -> float:
        """Roughly the rate of recovery: the slowest drive, or the slowest decay."""
        device = self.device
        excited = np.flatnonzero(device.levels[:, end] - device.levels[:, device.at_rest[end]])
        rates = [device.drive(drive).bound for drive, _ in drives]
        return min(*rates, *device.loss_rates[excited]) / len(drives)

    def choose(self, mode: int, rng: np.random.Generator) -> DriveSequence | None:
        """Mostly a fast path that gives a mode its quantum back; now and then any other."""
        if not self.found:
            return None
        undoing = tuple(np.eye(len(self.device.dims), dtype=int)[mode])
        found = self.found.values()
        preference = np.array([1 if change == undoing else 0.02 for change, _ in found])
        odds = preference * [(speed + 1e-12) ** 2 for _, speed in found]
        return list(self.found)[rng.choice(len(odds), p=odds / odds.sum())]


class ToneSet:
    """Tones on their transitions, within each drive's `max_tones`."""

    def __init__(self, device: Device, tones: list[Tone], rng: np.random.Generator) -> None:
        self.device, self.tones, self.rng = device, list(tones), rng

    def spare(self, drive: str) -> int:
        return self.device.drive(drive).max_tones - sum(t.drive == drive for t in self.tones)

    def add(self, transitions: list[tuple[str, int]], strength: float) -> bool:
        """Add all that are missing, at that share of their bounds; or none, if they do not fit."""
        new: list[Tone] = []
        for drive, index in transitions:
            frequency = self.device.transitions[drive].frequencies[index]
            rate = strength * self.device.drive(drive).bound
            tone = tone_at(self.device, drive, frequency, rate, self.rng.uniform(-np.pi, np.pi))
            if not any((t.drive, t.source) == (drive, tone.source) for t in self.tones + new):
                new.append(tone)
        if any(sum(t.drive == tone.drive for t in new) > self.spare(tone.drive) for tone in new):
            return False
        self.tones += new
        return True


def protect(
    paths: RecoveryPaths, code: np.ndarray, tones: list[Tone], rng: np.random.Generator
) -> list[Tone]:
    """`tones`, and more: first for the likeliest losses of the code, then in any slot left."""
    device, chosen = paths.device, ToneSet(paths.device, tones, rng)
    weights = (abs(code) ** 2).sum(0)
    wanted = []
    for mode in device.storage:
        if not (drives := paths.choose(mode, rng)):
            break
        below = np.ravel_multi_index(tuple(np.eye(len(device.dims), dtype=int)[mode]), device.dims)
        for state in paths.rests[device.levels[mode, paths.rests] > 0]:
            if path := paths.follow(drives, state - below):
                need = weights[state] * device.levels[mode, state] * rng.uniform(0.5, 1)
                # A tone on a level of the code would drive it out.
                wanted.append((need - 0.5 * weights[state - below] + 0.02 * rng.random(), path))
    for need, path in sorted(wanted, key=lambda pair: -pair[0]):
        if need > 0.1:
            chosen.add(path.transitions, rng.uniform(0.5, 0.95))
        elif need > 0 and rng.random() < 0.6:
            chosen.add(path.transitions, rng.uniform(0.1, 0.7))
    for drive in device.transitions:
        for index in rng.permutation(device.lowest_transitions(drive)):
            if chosen.spare(drive) and rng.random() < 0.5:
                chosen.add([(drive, int(index))], 0.03)
    return chosen.tones
