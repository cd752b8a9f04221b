"""The solver that picks, by estimated cost, between the series and the projection."""

import numpy as np
from torch import Tensor, is_grad_enabled

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers import adjoint, chebyshev, costs, krylov
from qecnet.solvers.chebyshev import fused
from qecnet.solvers.chebyshev.autograd import as_array
from qecnet.solvers.controlled import Controlled
from qecnet.solvers.lindbladian import Lindbladian
from qecnet.solvers.sparse import SparseLindbladian


def propagate(
    lindbladian: Lindbladian | SparseLindbladian,
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
) -> Tensor:
    """See `Solver`."""
    if not states.is_cpu:
        return adjoint.propagate(lindbladian, states, times, tolerance)
    if isinstance(lindbladian, Lindbladian):
        tensors = lindbladian.hamiltonian, lindbladian.jump_ops, states
        h, jumps = map(as_array, tensors[:2])
        if _is_long(
            h,
            jumps,
            times[-1] / len(times),
            is_grad_enabled() and any(x.requires_grad for x in tensors),
        ):
            try:
                return krylov.propagate(lindbladian, states, times, tolerance)
            except SolverError:  # a tolerance below its rounding, which the series may yet meet
                if costs.speed(h, jumps) * times[-1] > limits.MAX_WORK / 4:
                    raise
    return chebyshev.propagate(lindbladian, states, times, tolerance)


def solve_controlled(problem: Controlled, tolerance: float) -> tuple[Tensor, ...] | None:
    if not problem.rows.is_cpu:
        return None
    h, jumps = fused.hamiltonian_of(problem), as_array(problem.jump_ops)
    if _is_long(h, jumps, problem.duration, is_grad_enabled()):
        return None
    return chebyshev.solve_controlled(problem, tolerance)


def _is_long(hamiltonian: np.ndarray, jumps: np.ndarray, duration: float, gradient: bool) -> bool:
    series = costs.series_seconds(hamiltonian, jumps, duration, gradient)
    return series > 3e-3 and series > costs.krylov_seconds(hamiltonian, jumps, duration, gradient)
