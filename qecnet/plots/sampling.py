"""The times at which a fidelity curve is read, so that straight lines between them are true."""

import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import ResultWarning
from qecnet.objectives import get_objective, needs_of
from qecnet.scheme import Scheme

VISIBLE = 0.003  # the least difference of fidelities that a figure shows

_STEPS, _RIPPLING_STEPS = 100, 20
_MOST_POINTS, _MOST_RIPPLING_POINTS = 3000, 300
_RIPPLE_SAMPLES = 12  # 11 steps, a prime, so that each harmonic is seen at 11 phases
_PROBE = (3 - 5**0.5) / 2  # of a step: no period divides both the step and this share of it
_FIRST_PROBED = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89)  # of the steps


class Point(NamedTuple):
    """One reading. Where the fidelity ripples, it is taken at a crest."""

    time: float
    fidelity: float
    trough: float
    for_lifetime: float  # the fidelity by the measure that defines the lifetime
    break_even: float


def sample_curve(scheme: Scheme, until: float, break_even: bool, for_lifetime: bool) -> list[Point]:
    """Evenly spaced points, and more between them wherever the curve bends or oscillates."""
    for text in scheme.protection.caveats(scheme.duration):
        warnings.warn(text, ResultWarning, stacklevel=3)
    reader = _Reader(scheme, until, break_even, for_lifetime)
    steps, most = _STEPS, _MOST_POINTS
    if reader.ripple:
        steps, most = _RIPPLING_STEPS, _MOST_RIPPLING_POINTS
    times = sorted({reader.readable(time) for time in np.linspace(0, until, steps + 1).tolist()})
    points = {time: reader.read(time) for time in times}

    def halves(start: float, end: float) -> list[tuple[float, float]]:
        """The two parts of a step, if a probe within it lies off the line between its ends."""
        time = reader.readable(start + _PROBE * (end - start))
        if not start < time < end or len(points) >= most:
            return []
        probe, before, after = np.array([reader.read(time), points[start], points[end]])
        apart = reader.ripple / _RIPPLE_SAMPLES * 1.5
        if not before[0] + apart < probe[0] < after[0] - apart:  # the same crest as an end's
            return []
        line = before + (after - before) * (probe[0] - before[0]) / (after[0] - before[0])
        is_off = abs(probe - line)[1:].max() > VISIBLE
        if is_off or reader.ripple:  # crests are few and dear, so each is kept
            points[time] = Point(*probe.tolist())
        return [(start, time), (time, end)] if is_off else []

    unsure = list(pairwise(times))
    bends = abs(np.diff([point[1:] for point in points.values()], 2, axis=0)).max(1)
    suspects = {*_FIRST_PROBED, *np.flatnonzero(bends > 4 * VISIBLE).tolist()}
    found = {step: halves(*step) for index, step in enumerate(unsure) if index in suspects}
    # A quick fall at the very start is usual, and says nothing of the other steps.
    others = unsure if any(parts for (start, _), parts in found.items() if start) else []
    unsure = [part for parts in found.values() for part in parts]
    unsure += [step for step in others if step not in found]
    while unsure:
        unsure = [part for step in sorted(unsure) for part in halves(*step)]
    return sorted(points.values())


class _Reader:
    """A scheme's evolution and those of its idle modes, read together."""

    def __init__(self, scheme: Scheme, until: float, break_even: bool, for_lifetime: bool) -> None:
        self._path = path = Trajectory(scheme)
        differs = for_lifetime and scheme.protection.lifetime_measure != scheme.measure
        self._lasting = path.for_lifetime() if differs else None
        baseline = needs_of(get_objective(scheme.measure)).baseline
        references = scheme.references() if break_even else []
        self._idle = [Trajectory(scheme.unprotected(words), baseline) for words in references]
        self._stride = path.dynamics.stride if path.dynamics.stride <= until else 0.0
        # A ripple too slow to fit its window of readout times is drawn as it is.
        span, later = (path.dynamics.readout_times(t)[-1] - t for t in (until, 2 * until))
        self.ripple = span if np.isclose(span, later) else 0.0  # its period, in µs

    def readable(self, time: float) -> float:
        """For a schedule, the nearest end of a period."""
        return self._stride * round(time / self._stride) if self._stride else time

    def read(self, time: float) -> Point:
        if self.ripple and time:
            time, fidelity, trough = self._crest(time)
        else:
            fidelity = trough = self._path.fidelity(time)
        lasting = self._lasting.fidelity(time) if self._lasting else fidelity
        bare = max((path.fidelity(time) for path in self._idle), default=0.0)
        return Point(time, fidelity, trough, lasting, bare)

    def _crest(self, start: float) -> tuple[float, float, float]:
        """The time of the next crest, the fidelity then, and that less the ripple's depth."""
        times = np.linspace(start, start + self.ripple, _RIPPLE_SAMPLES).tolist()
        values = self._path.fidelities(times)
        swing = values - np.linspace(values[0], values[-1], len(values))  # without the decay
        top = int(swing.argmax())
        return times[top], values[top], values[top] - np.ptp(swing)
