"""The smallest step s > 0 at which a loss r(s), with r(0) = 0, reaches 1.

The loss may cross 1 many times, and a root finder alone would return any of those crossings. So the
search walks outward from zero, and passes an interval only if the loss cannot have peaked above 1
within it. The first interval that ends above 1 goes to Brent's method. The test of an interval uses
a bound on the curvature, as in Brent, Algorithms for Minimization without Derivatives (1973),
chapter 6.

The bound comes from the known *fringes* of the loss. If two paths that correct an error are out of
step by the frequency δ, an error at the time t leaves the phase δ·t. Its average over the lifetime
τ adds a term to the loss that goes as

    size · sin(θ)/θ,    with θ = δ·τ.

Apart from those terms, the loss is taken to be smooth over an interval that at most doubles the
step.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import scipy.optimize

_LOSS_TOLERANCE = 0.02  # a loss this close to 1 counts as the crossing
_WIDTH_TOLERANCE = 0.01  # of a crossing, as a fraction of the interval that holds it
_MAX_HIDDEN_PEAK = 1.1  # how high the loss may be between two samples

# The loss grows with the first or the second power of the step. Raised to this power, it is nearly
# linear in both cases, which lets the search converge in few evaluations.
_LINEARISING_POWER = 0.6
_MIN_GROWTH = 1.01  # of the step, from one sample to the next
_MAX_GROWTH = 2
_MAX_STRIDE = 1 / 3  # between two samples, as a fraction of the reach
_STRIDE_SHRINKAGE = 0.8
_MAX_OVERSHOOT = 3  # an interval that ends on a larger loss may hold several crossings
_MIN_WIDTH = 1e-3  # an interval is not split below this fraction of its end
_MIN_STEP = 1e-9  # as a fraction of the reach

_MAX_SINC_CURVATURE = 1 / 3  # of sin(θ)/θ at θ = 0; far from zero it is 1/θ


class Fringes(NamedTuple):
    """The k terms size·sin(θ)/θ by which a loss may oscillate, with θ = phases + slopes·errors.

    Attributes:
        phases: each θ without errors, in rad, shape (k,).
        slopes: their derivatives, shape (k, errors); or shape (k,) for a single step.
        size: in units of the allowed loss.
    """

    phases: np.ndarray
    slopes: np.ndarray
    size: float

    def along(self, direction: np.ndarray) -> "Fringes":
        """The fringes as a function of the step along a `direction` in the space of errors."""
        return self._replace(slopes=self.slopes @ direction)

    def highest_loss(self, start: float, end: float, start_loss: float, end_loss: float) -> float:
        """A bound on the loss between two steps, given its values at those."""
        start_phases = self.phases + self.slopes * start
        end_phases = self.phases + self.slopes * end
        nearest_to_zero = np.minimum(abs(start_phases), abs(end_phases))
        nearest_to_zero[start_phases * end_phases < 0] = 0.0
        amplitudes = self.size / np.maximum(nearest_to_zero, 1 / _MAX_SINC_CURVATURE)

        # Within a short interval, the loss lies below a parabola through its two ends.
        fractions = np.linspace(0, 1, 17)
        chord = start_loss + (end_loss - start_loss) * fractions
        curvatures = amplitudes * (end_phases - start_phases) ** 2
        parabolas = chord + np.outer(curvatures, fractions * (1 - fractions) / 2)
        # Within a long one, the worst case is that both ends lie in troughs.
        higher_end = max(start_loss, end_loss)
        bounds = np.minimum(parabolas.max(axis=1), higher_end + 2 * amplitudes)
        return float(bounds.max(initial=higher_end))


NO_FRINGES = Fringes(np.zeros(0), np.zeros(0), size=0.0)


def first_crossing(
    loss: Callable[[float], float],
    guess: float,
    reach: float,
    fringes: Fringes = NO_FRINGES,
    known: Mapping[float, float] | None = None,
) -> float | None:
    """The smallest step at which the `loss` is 1, or None if there is none up to the `reach`.

    Args:
        loss: as a function of the step. It is taken to be 0 at a step of 0.
        guess: a first estimate of the result, which may be far too large.
        reach: the largest step that is tried.
        fringes: along that step.
        known: the loss at any steps at which it has been found already.
    """
    return _Walk(loss, reach, fringes, known or {}).run(guess)


class _Walk:
    def __init__(
        self,
        loss: Callable[[float], float],
        reach: float,
        fringes: Fringes,
        known: Mapping[float, float],
    ) -> None:
        self._evaluate = loss
        self._losses = {0.0: 0.0, **known}
        self._reach = reach
        self._fringes = fringes

    def _loss(self, step: float) -> float:
        if step not in self._losses:
            self._losses[step] = self._evaluate(step)
        return self._losses[step]

    def run(self, guess: float) -> float | None:
        start = 0.0  # the loss stays below 1 up to here
        known_steps = [step for step in self._losses if 0 < step <= self._reach]
        # The ends of the intervals ahead, the nearest last.
        ends = sorted({self._next_sample(start, guess), *known_steps}, reverse=True)
        while True:
            end = ends[-1]
            if self._may_hide_a_crossing(start, end):
                ends.append(self._split(start, end))
            elif self._residual(end) >= 0:
                width_tolerance = _WIDTH_TOLERANCE * (end - start)
                return scipy.optimize.brentq(self._residual, start, end, xtol=width_tolerance)
            elif end >= self._reach:
                return None
            else:
                previous = start
                start = ends.pop()
                if not ends:
                    aim = self._extrapolated_crossing(previous, start)
                    ends.append(self._next_sample(start, aim))

    def _residual(self, step: float) -> float:
        """Nearly linear in the step: −1 without an error, and 0 at the crossing."""
        loss = self._loss(step)
        if abs(loss - 1) < _LOSS_TOLERANCE:
            return 0.0
        return math.copysign(abs(loss) ** _LINEARISING_POWER, loss) - 1

    def _extrapolated_crossing(self, previous: float, step: float) -> float:
        """Where the secant through two samples crosses, within the limits on the growth."""
        slope = (self._residual(step) - self._residual(previous)) / (step - previous)
        crossing = step - self._residual(step) / slope if slope > 0 else math.inf
        return float(np.clip(crossing, _MIN_GROWTH * step, _MAX_GROWTH * step))

    def _next_sample(self, start: float, aim: float) -> float:
        """The step towards an `aim` whose interval would pass if the loss stayed as it is."""
        end = min(aim, start + _MAX_STRIDE * self._reach)
        if end > (1 - _MIN_WIDTH) * self._reach:  # rounding must not leave a sliver to be tried
            end = self._reach
        loss = self._loss(start)
        while self._fringes.highest_loss(start, end, loss, loss) > _MAX_HIDDEN_PEAK:
            end = start + _STRIDE_SHRINKAGE * (end - start)
        return end

    def _may_hide_a_crossing(self, start: float, end: float) -> bool:
        """Whether the loss may reach 1 within the interval, other than on its way to the end."""
        end_loss = self._loss(end)
        # If the interval ends above 1, only its part up to the crossing matters.
        highest = self._fringes.highest_loss(start, end, self._loss(start), min(end_loss, 1.0))
        if highest > _MAX_HIDDEN_PEAK:
            return True
        # The loss may jump, as where an error destroys a qubit. The splitting must end there.
        is_narrow = end - start < _MIN_WIDTH * end or end < _MIN_STEP * self._reach
        return end_loss > _MAX_OVERSHOOT and not is_narrow

    def _split(self, start: float, end: float) -> float:
        """The middle of an interval; or an earlier step, if the loss at its end is far above 1."""
        fraction = 1 / max(1 + self._residual(end), 2)
        return start + max(fraction, 0.1) * (end - start)
