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
from qecnet.solvers.lindbladian import AnyLindbladian, Lindbladian, Solver
from qecnet.solvers.sparse import SparseLindbladian

# Each solver is a module with a function `propagate`, and optionally one `solve_controlled`.
SOLVERS = ("adjoint", "chebyshev", "krylov", "auto")


def get_solver(name: str) -> Solver:
    """The function that computes ρ(t) = exp(𝓛t)ρ(0), without the input checks of `evolve`.

    Args:
        name: "adjoint" (torchdiffeq, any device), "chebyshev" (compiled), "krylov" (long
            times), or "auto" (the quicker of the last two).

    Returns:
        A differentiable function of `(lindbladian, states, times, tolerance)`. The states are
        Hermitian complex128 tensors with norms near 1, shape (b, n, n). The times are a NumPy
        array, positive and strictly increasing, shape (m,), in µs. It returns the states at
        those times, shape (m, b, n, n).

    Raises:
        InputError: there is no solver of that name.

    Example:
        An excited qubit that decays at a rate of 1/µs:

        >>> import numpy as np
        >>> import torch
        >>> from qecnet.solvers import Lindbladian, get_solver
        >>> lower = torch.tensor([[0, 1], [0, 0]], dtype=torch.complex128)
        >>> qubit, excited = Lindbladian(0 * lower, lower[None]), lower.mH @ lower
        >>> path = get_solver("adjoint")(qubit, excited[None], np.array([1.0]), 1e-8)
        >>> round(path[0, 0, 1, 1].real.item(), 4)
        0.3679
    """
    if not isinstance(name, str) or name.lower() not in SOLVERS:
        raise InputError(f"solver must be one of {', '.join(SOLVERS)}, but is {name!r}")
    return partial(_differentiably, import_module(f"qecnet.solvers.{name.lower()}").propagate)


def solve_controlled(name: str, problem: Controlled, tolerance: float) -> tuple[Tensor, ...] | None:
    """Solve `problem` in one compiled operation. None if the solver has no such shortcut."""
    if name.lower() not in SOLVERS or tensors.is_transformed(*problem[:3]):
        return None
    solve = getattr(import_module(f"qecnet.solvers.{name.lower()}"), "solve_controlled", None)
    return solve(problem, tolerance) if solve else None


def _differentiably(
    propagate: Solver,
    lindbladian: AnyLindbladian,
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
