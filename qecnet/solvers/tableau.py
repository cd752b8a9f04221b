"""What the Runge–Kutta steppers share: the coefficients and the error norm of DOP853.

DOP853 is Dormand and Prince's explicit method of order 8. One step of length h for dx/dt = f(t, x)
computes twelve slopes, called its stages, and adds them up:

    k_s = f(t + c_s·h, x + h·Σ_{r<s} a_sr·k_r),        x(t + h) = x + h·Σ_s b_s·k_s.

See Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, 2nd edition, chapter II.

Three steppers use the method. They store different equations and control the error differently, so
each has its own loop.

- `sparse.stepping` is for a driven circuit, whose terms oscillate at fixed frequencies. Its steps
  are equal in a run, so the phases of one step give those of the next by a multiplication. It
  estimates the error of a run by comparing it with a run of fewer steps.
- `varying.stepping` is for operators that are any functions of time. It adapts each step to
  `error_norm`, because a pulse may be quick at one time and absent at another.
- `varying.short_steps` takes a few equal steps in plain torch, and also checks them with
  `error_norm`. It serves where compiled code cannot, as on a GPU.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from qecnet.solvers.jit.simd import helper

ORDER = 8
STAGES = 12

# The rows of `Tableau.weights` that follow those of the stages.
RESULT_ROW = STAGES
FIFTH_ORDER_ERROR_ROW = STAGES + 1
THIRD_ORDER_ERROR_ROW = STAGES + 2


class Tableau(NamedTuple):
    """The Butcher tableau.

    Attributes:
        weights: shape (STAGES + 3, STAGES). The row of stage s holds a_sr. The last three rows hold
            b_s and the weights of the two error estimates.
        offsets: c_s, the time of each stage as a fraction of the step, shape (STAGES,).
    """

    weights: np.ndarray
    offsets: np.ndarray


@cache
def tableau() -> Tableau:
    """The coefficients, taken from SciPy on first use because its import is slow."""
    from scipy.integrate import DOP853

    # SciPy's error weights end with a zero for a thirteenth slope, which we do not compute.
    weights = np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])
    return Tableau(weights, DOP853.C.copy())


def error_norm(fifth_order: float, third_order: float) -> float:
    """The error of one step, from the squared norms of its two embedded error estimates.

    This is Hairer's combination of the two, which shrinks as the eighth power of the step.
    """
    return fifth_order / math.sqrt(fifth_order + third_order / 100 + 1e-300)


compiled_error_norm = helper(error_norm)  # the same function, for use inside kernels
