"""The coefficients of Dormand and Prince's eighth-order Runge–Kutta method."""

from functools import cache

import numpy as np

STAGES = 12


@cache
def tableau() -> tuple[np.ndarray, np.ndarray]:
    """The weights, and the time of each stage as a share of the step.

    The weights have a row for each stage, one for the result, and two for estimates of its error.
    """
    from scipy.integrate import DOP853

    return np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]]), DOP853.C.copy()
