"""Choosing the times at which a fidelity curve is evaluated, for `plot_fidelity`.

A plot joins its points by straight lines, so it needs more of them wherever the curve bends. This
is adaptive sampling by subdivision. It starts from evenly spaced times. An interval between two of
them is *probed* by evaluating one more point inside it. If that point lies visibly off the straight
line, it is kept, and both parts of the interval are probed in turn.

On a device the fidelity has a *ripple*, a fast oscillation at the dispersive shifts, which no
affordable number of points could follow. Each point is then taken at the next peak of the ripple,
and also records the ripple's depth.
"""

import warnings
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import ResultWarning
from qecnet.objectives.scheme_values import baseline_of
from qecnet.scheme import Scheme

VISIBLE = 0.003  # the smallest difference of fidelities that a figure shows

_INITIAL_INTERVALS = 100
_MAX_POINTS = 3000
# With a ripple, each point costs many evaluations.
_INITIAL_INTERVALS_WITH_RIPPLE = 20
_MAX_POINTS_WITH_RIPPLE = 300

# These samples divide the ripple's period into 11 steps. As that number is prime, each low harmonic
# is seen at 11 different phases.
_RIPPLE_SAMPLES = 12
# A probe divides its interval in the golden ratio. An oscillation whose period divides the interval
# is invisible at the ends, but it cannot also be invisible there.
_PROBE_FRACTION = (3 - 5**0.5) / 2
# The intervals with these indices are probed even if the curve looks straight, to detect such an
# oscillation.
_SPOT_CHECKS = (0, 1, 2, 3, 5, 8, 13, 21, 34, 55, 89)

_Interval = tuple[float, float]  # the times, as they were asked for, of two neighbouring points


class Curve(NamedTuple):
    """A sampled curve. Each array has one entry for each point.

    Attributes:
        times: in µs, in increasing order.
        fidelity: the scheme's fidelity; with a ripple, its upper envelope.
        trough: the lower envelope. Without a ripple it equals `fidelity`.
        for_lifetime: the fidelity by the measure that defines the lifetime.
        break_even: the best fidelity without protection; or zero, if it was not asked for.
    """

    times: np.ndarray
    fidelity: np.ndarray
    trough: np.ndarray
    for_lifetime: np.ndarray
    break_even: np.ndarray


class _Point(NamedTuple):
    """The values of a `Curve` at one time."""

    time: float
    fidelity: float
    trough: float
    for_lifetime: float
    break_even: float

    def values(self) -> np.ndarray:
        """Everything that is plotted against the time."""
        return np.array([self.fidelity, self.trough, self.for_lifetime, self.break_even])


def sample_curve(scheme: Scheme, until: float, break_even: bool, for_lifetime: bool) -> Curve:
    """Sample a scheme's fidelity densely enough to draw it.

    Args:
        scheme: the scheme.
        until: the last time, in µs.
        break_even: whether to compute the fidelity without protection too.
        for_lifetime: whether to compute the measure that defines the lifetime too.
    """
    for caveat in scheme.caveats():
        warnings.warn(caveat, ResultWarning, stacklevel=3)
    sampler = _Sampler(_Evaluator(scheme, until, break_even, for_lifetime), until)
    sampler.refine()
    points = sorted(sampler.points.values())
    return Curve(
        times=np.array([point.time for point in points]),
        fidelity=np.array([point.fidelity for point in points]),
        trough=np.array([point.trough for point in points]),
        for_lifetime=np.array([point.for_lifetime for point in points]),
        break_even=np.array([point.break_even for point in points]),
    )


class _Evaluator:
    """Evaluates a scheme and its unprotected references at any time.

    Attributes:
        ripple_period: in µs; or 0 if there is no ripple, or if it is slow enough to be drawn.
    """

    def __init__(self, scheme: Scheme, until: float, break_even: bool, for_lifetime: bool) -> None:
        self._trajectory = Trajectory(scheme)
        self._lifetime_trajectory = None
        if for_lifetime and scheme.lifetime_measure != scheme.measure:
            self._lifetime_trajectory = self._trajectory.for_lifetime()

        self._unprotected = []
        if break_even:
            # The `baseline` is the kind of fidelity that suits unprotected storage. Each reference
            # is one way to store the qubit without a code.
            baseline = baseline_of(scheme)
            for words in scheme.references():
                self._unprotected.append(Trajectory(scheme.unprotected(words), baseline))

        # With drives that repeat, the state is back in the code only at multiples of their period,
        # the stride. A stride of 0 means that the fidelity can be read at any time.
        dynamics = self._trajectory.dynamics
        self._stride = dynamics.stride if dynamics.stride <= until else 0.0
        if self._stride:
            # A long run lets the cycles be skipped, which short runs from point to point would not.
            self._trajectory.states.at(self.nearest_allowed(until))

        # Find the ripple's period. `readout_times(t)` lists times from t to t + span, where
        # span = min(period, a fixed fraction of t). If the span is the same at t and at 2t, it is
        # the period. Otherwise the ripple is slow enough to be drawn like any other bend.
        span = dynamics.readout_times(until)[-1] - until
        later_span = dynamics.readout_times(2 * until)[-1] - 2 * until
        self.ripple_period = span if np.isclose(span, later_span) else 0.0

    def nearest_allowed(self, time: float) -> float:
        """The nearest time at which the fidelity is meaningful."""
        if not self._stride:
            return time
        return self._stride * round(time / self._stride)

    def point_at(self, time: float) -> _Point:
        """The point at this time; or with a ripple, at its next peak."""
        if self.ripple_period and time > 0:
            time, fidelity, trough = self._next_peak(time)
        else:
            fidelity = self._trajectory.sample(time)
            trough = fidelity
        for_lifetime = fidelity
        if self._lifetime_trajectory is not None:
            for_lifetime = self._lifetime_trajectory.sample(time)
        break_even = max((each.sample(time) for each in self._unprotected), default=0.0)
        return _Point(time, fidelity, trough, for_lifetime, break_even)

    def _next_peak(self, start: float) -> tuple[float, float, float]:
        """The time of the ripple's next peak, and the upper and lower envelope at that time."""
        times = np.linspace(start, start + self.ripple_period, _RIPPLE_SAMPLES).tolist()
        fidelities = self._trajectory.fidelities(times)
        steady_decay = np.linspace(fidelities[0], fidelities[-1], len(fidelities))
        oscillation = fidelities - steady_decay
        peak = int(oscillation.argmax())
        return times[peak], fidelities[peak], fidelities[peak] - np.ptp(oscillation)


class _Sampler:
    """The points of a curve, which start evenly spaced.

    Attributes:
        points: by the time that was asked for. A point's own time is later if it is at a peak.
    """

    def __init__(self, evaluator: _Evaluator, until: float) -> None:
        self._evaluator = evaluator
        if evaluator.ripple_period:
            interval_count = _INITIAL_INTERVALS_WITH_RIPPLE
            self._max_points = _MAX_POINTS_WITH_RIPPLE
        else:
            interval_count = _INITIAL_INTERVALS
            self._max_points = _MAX_POINTS
        even_times = np.linspace(0, until, interval_count + 1).tolist()
        times = sorted({evaluator.nearest_allowed(time) for time in even_times})
        self.points = {time: evaluator.point_at(time) for time in times}

    def refine(self) -> None:
        """Add points until straight lines between them follow the curve."""
        pending = self._probe_suspects()
        while pending:
            parts = []
            for interval in sorted(pending):
                parts += self._probe(interval)
            pending = parts

    def _probe_suspects(self) -> list[_Interval]:
        """Probe the intervals at which the curve bends, and a few others.

        Returns:
            The intervals that need a probe next.
        """
        intervals = list(pairwise(self.points))
        values = [point.values() for point in self.points.values()]
        bends = abs(np.diff(values, n=2, axis=0)).max(axis=1)  # second differences
        # Bend i belongs to the intervals i and i + 1, and marks the first of them.
        suspects = {*_SPOT_CHECKS, *np.flatnonzero(bends > 4 * VISIBLE).tolist()}

        pending = []
        skipped = []
        has_hidden_detail = False
        for index, interval in enumerate(intervals):
            if index not in suspects:
                skipped.append(interval)
                continue
            parts = self._probe(interval)
            pending += parts
            # A quick fall in the very first interval is usual, and says nothing of the others.
            if parts and index > 0:
                has_hidden_detail = True
        if has_hidden_detail:  # the even spacing has missed something, so probe everywhere
            pending += skipped
        return pending

    def _probe(self, interval: _Interval) -> list[_Interval]:
        """Probe the interval, and return its two parts if the probe lies off the line."""
        start, end = interval
        time = self._evaluator.nearest_allowed(start + _PROBE_FRACTION * (end - start))
        if not start < time < end or len(self.points) >= self._max_points:
            return []
        probe = self._evaluator.point_at(time)
        before = self.points[start]
        after = self.points[end]

        ripple_period = self._evaluator.ripple_period
        min_separation = ripple_period / _RIPPLE_SAMPLES * 1.5  # a little over one sample's spacing
        if not before.time + min_separation < probe.time < after.time - min_separation:
            return []  # the probe has landed on the same peak as one of the ends

        rise = after.values() - before.values()
        on_line = before.values() + rise * (probe.time - before.time) / (after.time - before.time)
        is_off_line = abs(probe.values() - on_line).max() > VISIBLE
        if is_off_line or ripple_period:  # peaks are costly to find, so each one is kept
            self.points[time] = probe
        if is_off_line:
            return [(start, time), (time, end)]
        return []
