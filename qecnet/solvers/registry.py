"""The solvers by name.

Each name in `SOLVERS` is a module of this package, which is imported when it is first used. It has
a function `propagate` of the type `Solver`, and may have a function `solve_controlled`.
"""

from functools import partial
from importlib import import_module
from types import ModuleType

import numpy as np
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays, limits, tensors
from qecnet.solvers import taylor
from qecnet.solvers.controlled import Controlled
from qecnet.solvers.derivatives import any_order
from qecnet.solvers.lindbladian import AnyLindbladian, Lindbladian, Solver
from qecnet.solvers.sparse import SparseLindbladian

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
    return partial(_propagate_to_any_order, _solver_module(name).propagate)


def solve_controlled(name: str, problem: Controlled, tolerance: float) -> tuple[Tensor, ...] | None:
    """Solve the `problem` in one compiled operation, or return None if the solver cannot.

    The problem is given by a model's trainable parameters (see `controlled`). The result is always
    None under `torch.func` or forward-mode differentiation. After None, the caller builds the
    Lindbladian in torch, and uses `get_solver`.
    """
    if name.lower() not in SOLVERS:
        return None
    if tensors.is_transformed(problem.rows, problem.amplitudes, problem.jump_ops):
        return None
    solve = getattr(_solver_module(name), "solve_controlled", None)
    if solve is None:
        return None
    return solve(problem, tolerance)


def check_tolerance(tolerance: float) -> float:
    """The `tolerance` as a float, if it is one that the solvers can aim at."""
    if not limits.MIN_TOLERANCE <= arrays.to_number(tolerance, "tolerance") <= 1e-2:
        raise InputError(f"tolerance must lie between 1e-13 and 1e-2, but is {tolerance:g}")
    return float(tolerance)


def _solver_module(name: str) -> ModuleType:
    return import_module(f"qecnet.solvers.{name.lower()}")


def _propagate_to_any_order(
    propagate: Solver,
    lindbladian: AnyLindbladian,
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
) -> Tensor:
    """A solver's own backward pass gives first derivatives, and Taylor steps give all others."""
    if isinstance(lindbladian, SparseLindbladian):
        return propagate(lindbladian, states, times, tolerance)
    support = lindbladian.support

    def with_solver(hamiltonian: Tensor, jump_ops: Tensor, initial: Tensor) -> Tensor:
        return propagate(Lindbladian(hamiltonian, jump_ops, support), initial, times, tolerance)

    def with_taylor_steps(hamiltonian: Tensor, jump_ops: Tensor, initial: Tensor) -> Tensor:
        return taylor.propagate(Lindbladian(hamiltonian, jump_ops), initial, times, tolerance)

    return any_order(
        with_solver, with_taylor_steps, lindbladian.hamiltonian, lindbladian.jump_ops, states
    )
