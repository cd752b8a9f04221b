"""`evolve`: checks its arguments once, then hands Hermitian matrices to a solver."""

from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays, limits, tensors
from qecnet.inputs.arrays import ArrayLike
from qecnet.solvers import taylor
from qecnet.solvers.controlled import Controlled
from qecnet.solvers.derivatives import any_order
from qecnet.solvers.lindbladian import DEFAULT_TOLERANCE, Lindbladian, Solver
from qecnet.solvers.sparse import SparseLindbladian

# Each solver is a module with a function `propagate`; and with `solve_controlled`, if True here.
_TAKES_CONTROLLED = {"adjoint": False, "chebyshev": True, "auto": True}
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


def evolve(
    hamiltonian: ArrayLike,
    jump_ops: Iterable[ArrayLike] | None,
    rho0: ArrayLike,
    times: ArrayLike,
    solver: str = "adjoint",
    *,
    tolerance: float = DEFAULT_TOLERANCE,
) -> Tensor:
    """Solve dρ/dt = −i[H, ρ] + Σ LρL† − ½{L†L, ρ}, differentiably.

    Gradients reach every element of `hamiltonian`, of each jump operator and of `rho0`. The
    gradient for H is Hermitian, so a step along it keeps H Hermitian. Second and forward
    derivatives and `torch.func` work with every solver, through a slower method in plain torch.

    Args:
        hamiltonian: H, Hermitian, shape (n, n), in rad/µs.
        jump_ops: the operators L with √rate included, each of shape (n, n). May be empty.
        rho0: the operator at t = 0, shape (..., n, n). It need not be Hermitian or have unit
            trace, and is never renormalised. A ket, shape (n,) or (n, 1), stands for |ψ⟩⟨ψ|.
        times: sorted and not negative, shape (m,), in µs.
        solver: "adjoint" (torchdiffeq, any device) or "chebyshev" (compiled, CPU).
        tolerance: the error aimed at, relative to the norm of `rho0`.

    Returns:
        ρ at each time: complex128, shape (m, ..., n, n).

    Raises:
        InputError: an argument cannot be used.
        SolverError: the tolerance cannot be met.
    """
    propagate, tolerance = get_solver(solver), check_tolerance(tolerance)
    jumps = _as_list(jump_ops)
    named = {"hamiltonian": hamiltonian, "rho0": rho0}
    named |= {f"jump_ops[{index}]": jump for index, jump in enumerate(jumps)}
    declared = {name: arrays.qobj_dims(value, name) for name, value in named.items()}
    dims = max((d for d in declared.values() if d), key=len, default=None)
    for name in named:
        arrays.check_qobj_dims(declared[name], dims, name)
    if hasattr(hamiltonian, "shape"):
        arrays.check_square(hamiltonian.shape, "hamiltonian")

    device = next((x.device for x in tensors.tensors_in(list(named.values()))), None)
    h, rho, *jumps = (tensors.to_tensor(value, name, device) for name, value in named.items())
    arrays.check_square(h.shape, "hamiltonian")
    tensors.check_hermitian(h, "hamiltonian")
    for index, jump in enumerate(jumps):
        arrays.check_square(jump.shape, f"jump_ops[{index}]", len(h))
    _refuse_flat_kets(rho0, rho)
    rho = _as_operators(rho, len(h))
    if any(x.requires_grad or tensors.is_transformed(x) for x in tensors.tensors_in(times)):
        raise InputError("gradients with respect to times are not supported: detach them")
    instants, position = np.unique(np.append(0.0, arrays.to_times(times)), return_inverse=True)
    limits.check_array_size(len(position) * rho.numel(), "the states at all these times")

    path = rho[None]
    if len(instants) > 1 and rho.numel():
        stacked = torch.stack(jumps) if jumps else h.new_zeros((0, *h.shape))
        lindbladian = Lindbladian((h + h.mH) / 2, stacked)
        later = _evolve_operators(propagate, lindbladian, rho, instants[1:], tolerance)
        path = torch.cat([path, later])
    return path.expand(len(instants), *rho.shape)[torch.as_tensor(position[1:])]


def _evolve_operators(
    propagate: Solver, lindbladian: Lindbladian, rho: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """Evolve any operators, as Hermitian and anti-Hermitian parts of unit scale."""
    flat = rho.reshape(-1, *rho.shape[-2:])
    scale = flat.detach().abs().amax((1, 2), keepdim=True)
    scale = torch.where(scale > 0, scale, 1.0)
    flat = flat / scale
    if not (flat.requires_grad or tensors.is_transformed(flat)) and torch.equal(flat, flat.mH):
        path = propagate(lindbladian, flat, times, tolerance)
    else:
        parts = torch.cat([(flat + flat.mH) / 2, (flat - flat.mH) / 2j])
        real, imaginary = propagate(lindbladian, parts, times, tolerance).chunk(2, dim=1)
        path = real + 1j * imaginary
    return (path * scale).reshape(len(times), *rho.shape)


def _as_list(jump_ops: Iterable[ArrayLike] | None) -> list[ArrayLike]:
    if jump_ops is None:
        return []
    if arrays.is_qobj(jump_ops) or len(getattr(jump_ops, "shape", ())) == 2:
        return [jump_ops]
    if not isinstance(jump_ops, Iterable):
        raise InputError(f"jump_ops must be a list of operators, but is {jump_ops!r}")
    return list(jump_ops)


def _refuse_flat_kets(given: ArrayLike, rho: Tensor) -> None:
    """n arrays of length n may be the rows of one matrix, or n kets."""
    if not (arrays.is_nested(given) and rho.ndim == 2 and rho.shape[0] == rho.shape[1] > 1):
        return
    if any(getattr(row, "ndim", 0) == 1 for row in given):
        are_kets = tensors.largest((rho.norm(dim=1) - 1).abs()) < 1e-6
        if are_kets or tensors.largest((rho - rho.mH).abs()) > 1e-6:
            raise InputError(
                "rho0 is ambiguous: a list of n flat arrays may be n kets or the rows of one "
                "matrix. Give kets the shape (n, 1), or stack the rows into one array"
            )


def _as_operators(rho: Tensor, n: int) -> Tensor:
    if rho.shape == (n,):
        rho = rho[:, None]
    if rho.shape[-2:] == (n, n):
        return rho
    if rho.shape[-2:] == (n, 1):
        return rho @ rho.mH
    raise InputError(
        f"rho0 must have shape (..., {n}, {n}), or be a ket of length {n}, "
        f"but has shape {tuple(rho.shape)}"
    )
