"""The solvers by name."""

from collections.abc import Callable
from functools import partial
from importlib import import_module

import numpy as np
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays, tensors
from qecnet.solvers import taylor
from qecnet.solvers.controlled import Controlled
from qecnet.solvers.derivatives import any_order
from qecnet.solvers.lindbladian import Lindbladian, Solver
from qecnet.solvers.sparse import SparseLindbladian

# Each solver is a module with a function `propagate`; and with `solve_controlled`, if True here.
_TAKES_CONTROLLED = {"adjoint": False, "chebyshev": True, "krylov": False, "auto": True}
SOLVERS = tuple(_TAKES_CONTROLLED)


def get_solver(name: str) -> Solver:
    if not isinstance(name, str) or name.lower() not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, but is {name!r}")
    return partial(_differentiably, import_module(f"qecnet.solvers.{name.lower()}").propagate)


def solve_controlled(name: str, problem: Controlled, tolerance: float) -> tuple[Tensor, ...] | None:
    """None if this solver has no quicker way than through `get_solver`."""
    if not _TAKES_CONTROLLED.get(name.lower()) or tensors.is_transformed(*problem[:3]):
        return None
    return import_module(f"qecnet.solvers.{name.lower()}").solve_controlled(problem, tolerance)


def _differentiably(
    propagate: Solver,
    lindbladian: Lindbladian | SparseLindbladian,
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
) -> Tensor:
    """A solver's own backward pass gives first derivatives, and Taylor steps give all others."""
    if isinstance(lindbladian, SparseLindbladian):
        return propagate(lindbladian, states, times, tolerance)

    def through(solver: Callable[..., Tensor]) -> Callable[..., Tensor]:
        return lambda h, jumps, x: solver(
            Lindbladian(h, jumps, lindbladian.support), x, times, tolerance
        )

    return any_order(through(propagate), through(taylor.propagate), *lindbladian[:2], states)


def check_tolerance(tolerance: float) -> float:
    if not 1e-13 <= arrays.to_number(tolerance, "tolerance") <= 1e-2:
        raise InputError(f"tolerance must lie between 1e-13 and 1e-2, but is {tolerance:g}")
    return float(tolerance)
