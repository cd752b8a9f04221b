"""BFGS with the whole inverse Hessian, for problems in which a hundred directions are stiff.

A long-lived code must stay dark to one part in a thousand, and L-BFGS forgets that curvature as
fast as it learns it. SciPy's BFGS multiplies whole matrices at each step; this updates in place.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import blas

Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

_ENOUGH_DECREASE, _ENOUGH_FLATTENING = 1e-4, 0.9  # Wolfe's conditions
_MOST_TRIES = 25


class QuasiNewton:
    """The estimate of the curvature carries over from one `minimise` to the next.

    `softest` is the initial estimate of the curvature; by default that along the first step. An
    estimate that is too low costs a few short steps, but one that is too high is slow to correct.
    """

    def __init__(self, softest: float | None = None) -> None:
        self._softest = softest
        self._inverse: np.ndarray | None = None  # its upper triangle

    def minimise(self, loss: Loss, point: np.ndarray) -> None:
        """Runs until no step helps. `loss` keeps the best point, and may raise to end the run."""
        (value, gradient), gained = loss(point), math.inf
        while gradient.any():
            if self._inverse is None:
                direction = -gradient / np.linalg.norm(gradient)
            else:
                direction = blas.dsymv(-1.0, self._inverse, gradient)
            # Expecting about the last gain again saves most of the tries that would overshoot.
            length = min(1.0, -3 * gained / min(gradient @ direction, -1e-300))
            if (found := _line_search(loss, point, value, gradient, direction, length)) is None:
                return
            gained = value - found[1]
            step, value, new = found
            self._learn(step, new - gradient)
            point, gradient = point + step, new

    def _learn(self, step: np.ndarray, change: np.ndarray) -> None:
        if (curvature := step @ change) <= 0:
            return
        if self._inverse is None:
            assumed = min(curvature / (step @ step), self._softest or math.inf)
            self._inverse = np.eye(len(step), order="F") / assumed
        image = blas.dsymv(1.0, self._inverse, change)
        other = ((1 + change @ image / curvature) / 2 * step - image) / curvature
        self._inverse = blas.dsyr2(1.0, step, other, a=self._inverse, overwrite_a=True)


def _line_search(
    loss: Loss,
    point: np.ndarray,
    value: float,
    gradient: np.ndarray,
    direction: np.ndarray,
    length: float,
) -> tuple[np.ndarray, float, np.ndarray] | None:
    """A step, with the value and the gradient after it."""
    slope, low, high, best = gradient @ direction, 0.0, math.inf, None
    for _ in range(_MOST_TRIES if slope < 0 else 0):
        there, new = loss(point + length * direction)
        if not there <= value + _ENOUGH_DECREASE * length * slope:
            high, excess = length, there - value - slope * length
            parabola = -slope * length**2 / (2 * excess) if math.isfinite(excess) else 0.0
            length = (low + high) / 2 if low else float(np.clip(parabola, high / 10, high / 2))
            continue
        best, low = (length * direction, there, new), length
        if new @ direction >= _ENOUGH_FLATTENING * slope:
            break
        length = min(3 * length, (low + high) / 2)
    return best
