"""The solver that picks, by estimated cost, the Chebyshev series or the Krylov projection."""

import numpy as np
from torch import Tensor, is_grad_enabled

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers import adjoint, chebyshev, costs, krylov
from qecnet.solvers.chebyshev import fused
from qecnet.solvers.chebyshev.autograd import as_array
from qecnet.solvers.controlled import Controlled
from qecnet.solvers.derivatives import needs_gradient
from qecnet.solvers.lindbladian import AnyLindbladian, Lindbladian


def propagate(
    lindbladian: AnyLindbladian, states: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """See `Solver`."""
    if not states.is_cpu:
        return adjoint.propagate(lindbladian, states, times, tolerance)
    if isinstance(lindbladian, Lindbladian):
        h, jumps = map(as_array, lindbladian[:2])
        gradient = needs_gradient(*lindbladian[:2], states)
        if _krylov_is_quicker(h, jumps, times[-1] / len(times), gradient):
            try:
                return krylov.propagate(lindbladian, states, times, tolerance)
            except SolverError:  # the series may still meet a tolerance that Krylov cannot
                if costs.speed(h, jumps) * times[-1] > limits.MAX_WORK / 4:
                    raise
    return chebyshev.propagate(lindbladian, states, times, tolerance)


def solve_controlled(problem: Controlled, tolerance: float) -> tuple[Tensor, ...] | None:
    if not problem.rows.is_cpu:
        return None
    h, jumps = fused.hamiltonian_of(problem), as_array(problem.jump_ops)
    if _krylov_is_quicker(h, jumps, problem.duration, is_grad_enabled()):
        return None
    return chebyshev.solve_controlled(problem, tolerance)


def _krylov_is_quicker(h: np.ndarray, jumps: np.ndarray, duration: float, gradient: bool) -> bool:
    series = costs.series_seconds(h, jumps, duration, gradient)
    return series > 3e-3 and series > costs.krylov_seconds(h, jumps, duration, gradient)
