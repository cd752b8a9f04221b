"""Choosing Runge–Kutta steps that meet a tolerance, for a block in the interaction picture.

The error is estimated in Richardson's way: a result is compared with one from fewer steps, and the
steps are refined until the two agree.

Doing so all the way would double the work. But the equation has the same amplitudes and frequencies
at all times, so its error grows at a rate that changes only as slowly as the state. A long
evolution is therefore compared in *windows*, and the steps that a window has approved also serve
for the stretch that follows it. The errors of all stretches are added up, as if none of them
decayed or cancelled.

A *block* is the equation dx/dt = A(t)·x for m elements of ρ (see `generator.Block`). The kernels
take up to four vectors at once, *packed* into one array.
"""

import math
from collections.abc import Iterator

import numpy as np

from qecnet.errors import SolverError
from qecnet.solvers.jit.simd import LANES
from qecnet.solvers.sparse.generator import Block
from qecnet.solvers.sparse.kernel_inputs import pack, stepper_of, unpack, with_step
from qecnet.solvers.sparse.runs import MAX_TAPE_BYTES, Run, take_steps
from qecnet.solvers.tableau import ORDER

# The first guess for the number of steps.
_MAX_EIGENVALUE_TIMES_STEP = 5.5  # the method is stable up to about 6
_MAX_PHASE_PER_STEP = 6.0  # rad, of the fastest oscillation
_ERROR_AT_MAX_PHASE = 1e-5  # a lower tolerance than this gets a smaller phase per step
MIN_STEPS = 4
_STEP_COUNT_BASE = 1.1  # the guess is rounded up to a power of this

# Refining that guess.
REFINEMENT = 1.25  # the ratio of the step counts that are compared; the errors differ by 1.25⁸ = 6
_MAX_REFINEMENTS = 8
_MAX_TRUSTED_GAIN = 30  # the largest factor by which a refinement is believed to reduce the error
_MAX_ERROR_RATIO = 1e3  # an error further from the tolerance says little about the steps needed
_SAFETY_FACTOR = 1.1
_ROUNDING_PER_STEP = 1e-15

# The windows.
_WINDOWS_PER_DURATION = 48  # sets their length
_MIN_WINDOW_STEPS = 24  # a window holds at least this many steps of the first guess
_MAX_STRETCH = 7  # the length of the unchecked stretch after a window, in windows
# Early on the state changes quickly, so a stretch lasts at most this many times the time so far.
_MAX_STRETCH_OVER_AGE = 2
_MIN_WINDOWS = 3  # a shorter evolution is compared as a whole


class StepControl:
    """Steps of one block, which are refined until they meet a tolerance.

    It remembers how many steps the last window needed, as the first guess for the next.
    """

    def __init__(self, block: Block) -> None:
        self.stepper = stepper_of(block, step=1.0)
        self._fastest_oscillation = block.fastest_oscillation()
        self._max_eigenvalue = block.radius()
        self._steps_per_time = 0.0  # of a coarse run whose refinement would probably pass

    def evolve(self, vectors: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        """Vectors (b, m) of the first time at each later one, shape (len(times) − 1, b, m)."""
        # Intervals of a few steps are too short to be checked one by one.
        steps_per_interval = (times[1] - times[0]) * self._min_steps_per_time(tolerance)
        are_intervals_short = steps_per_interval < _MIN_WINDOWS * _MIN_WINDOW_STEPS
        evolve_group = self._through
        if are_intervals_short and _are_evenly_spaced(times):
            evolve_group = self._through_even_times
        groups = [vectors[first : first + LANES] for first in range(0, len(vectors), LANES)]
        return np.hstack([evolve_group(group, times, tolerance) for group in groups])

    def _through(self, vectors: np.ndarray, times: np.ndarray, tolerance: float) -> np.ndarray:
        """Up to four vectors at any times. Each interval gets its own steps."""
        state = pack(vectors)
        path = []
        for start_time, duration in zip(times, np.diff(times), strict=False):
            share = duration / (times[-1] - times[0])
            for run in self.runs(state, start_time, duration, tolerance, share=share):
                state = run.end
            path.append(unpack(state, vectors.shape))
        return np.array(path)

    def _through_even_times(
        self, vectors: np.ndarray, times: np.ndarray, tolerance: float
    ) -> np.ndarray:
        """Up to four vectors at evenly spaced times, with one length of step for all intervals."""
        duration = times[-1] - times[0]
        # A trial over the whole duration finds how short the steps must be.
        trials = self.runs(pack(vectors), times[0], duration, tolerance)
        shortest_step = min(trial.stepper.step for trial in trials)
        interval = duration / (len(times) - 1)
        count = math.ceil(interval / shortest_step)
        stepper = with_step(self.stepper, interval / count)
        path = []
        for start_time in times[:-1]:
            vectors = take_steps(stepper, count, vectors, start_time)
            path.append(vectors)
        return np.array(path)

    def runs(
        self,
        start: np.ndarray,
        start_time: float,
        duration: float,
        tolerance: float,
        reversible: bool = False,
        share: float = 1.0,
    ) -> Iterator[Run]:
        """Successive runs that take packed vectors through the `duration`, within the tolerance.

        If this is a part of a longer evolution, it may use only its `share` of the tolerance. The
        first guess for the steps is still that of the whole, so that dividing it costs little.
        """
        if duration <= 0:
            return
        error_rate = share * tolerance * abs(start).max() / duration
        tape_bytes_per_time = MAX_TAPE_BYTES / duration if reversible else 0
        min_step_rate = self._min_steps_per_time(tolerance)
        shortest_window = _MIN_WINDOW_STEPS / max(min_step_rate, 1e-300)
        window = max(duration / _WINDOWS_PER_DURATION, shortest_window)

        state = start
        time = start_time
        remaining = duration
        while remaining > 0:
            # A window, whose error is checked.
            span = remaining if remaining < _MIN_WINDOWS * window else window
            count = _rounded_count(span * max(min_step_rate, self._steps_per_time))
            tape_bytes = tape_bytes_per_time * span
            run = self._refined_run(state, time, span, count, error_rate * span, tape_bytes)
            yield run
            state = run.end
            time += span
            remaining -= span
            if remaining <= 0:
                return

            # The stretch after it, which takes steps of the same length without a check.
            span = min(_MAX_STRETCH * window, _MAX_STRETCH_OVER_AGE * time)
            if remaining < span + window:
                span = remaining
            count = math.ceil(span / run.stepper.step)
            stepper = with_step(run.stepper, span / count)
            run = Run(stepper, count, state, time, tape_bytes_per_time * span)
            yield run
            state = run.end
            time += span
            remaining -= span

    def single_run(self, start: np.ndarray, duration: float, tolerance: float) -> Run:
        """One run of equal steps from time zero, which is compared as a whole."""
        count = _rounded_count(duration * self._min_steps_per_time(tolerance))
        allowed_error = tolerance * abs(start).max()
        return self._refined_run(start, 0.0, duration, count, allowed_error, tape_bytes=0)

    def _min_steps_per_time(self, tolerance: float) -> float:
        return min_steps_per_time(self._fastest_oscillation, self._max_eigenvalue, tolerance)

    def _refined_run(
        self,
        start: np.ndarray,
        start_time: float,
        duration: float,
        count: int,
        allowed_error: float,
        tape_bytes: float,
    ) -> Run:
        """Refine a run of `count` steps, until it agrees with the coarser run before it."""
        run = Run(with_step(self.stepper, duration / count), count, start, start_time)
        for _ in range(_MAX_REFINEMENTS):
            count = math.ceil(REFINEMENT * count)
            coarse_end = run.end
            coarse_count = run.count
            del run  # frees its tape before the next one is recorded
            stepper = with_step(self.stepper, duration / count)
            run = Run(stepper, count, start, start_time, tape_bytes)

            # The difference is about the error of the coarse run. The fine run's error is smaller
            # by the factor (count / coarse_count)^ORDER. To be safe, only half of it is assumed.
            gain = min((count / coarse_count) ** ORDER / 2, _MAX_TRUSTED_GAIN)
            error = abs(run.end - coarse_end).max() / gain
            error_ratio = error / max(allowed_error, _ROUNDING_PER_STEP * count)

            # The error falls as count^−ORDER, which predicts the count that meets the tolerance.
            # The coarse run has fewer steps than that.
            bounded_ratio = _MAX_ERROR_RATIO
            if np.isfinite(error_ratio):
                bounded_ratio = min(error_ratio, _MAX_ERROR_RATIO)
            predicted_coarse_count = count * bounded_ratio ** (1 / ORDER) / REFINEMENT
            if error_ratio <= 1:
                if count >= _MIN_WINDOW_STEPS:  # a few steps may be far shorter than they need be
                    self._steps_per_time = predicted_coarse_count / duration
                return run
            count = max(count, math.ceil(_SAFETY_FACTOR * predicted_coarse_count))
        raise SolverError(
            f"the steps cannot reach an error of {allowed_error:.1g}; loosen the tolerance"
        )


def min_steps_per_time(
    fastest_oscillation: float, max_eigenvalue: float, tolerance: float
) -> float:
    """Enough steps to be stable, and probably enough to resolve the fastest oscillation."""
    phase_per_step = _MAX_PHASE_PER_STEP * min(1.0, tolerance / _ERROR_AT_MAX_PHASE) ** (1 / ORDER)
    for_accuracy = fastest_oscillation / phase_per_step
    for_stability = max_eigenvalue / _MAX_EIGENVALUE_TIMES_STEP
    return max(for_accuracy, for_stability)


def _rounded_count(count: float) -> int:
    """Round up to a power of the base, so that a small change of parameters keeps the steps."""
    exponent = math.ceil(math.log(max(count, MIN_STEPS), _STEP_COUNT_BASE))
    return math.ceil(_STEP_COUNT_BASE**exponent)


def _are_evenly_spaced(times: np.ndarray) -> bool:
    """Whether there are three or more intervals, and all have the same length."""
    if len(times) <= 3:
        return False
    even_times = np.linspace(times[0], times[-1], len(times))
    rounding = 1e-11 * (times[-1] - times[0]) + 4 * np.spacing(times[-1])
    return np.allclose(times, even_times, rtol=0, atol=rounding)
