"""`evolve`: checks its arguments once, then hands Hermitian matrices to a solver."""

import math
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays, limits, tensors
from qecnet.solvers import varying
from qecnet.solvers.derivatives import untraced
from qecnet.solvers.lindbladian import DEFAULT_TOLERANCE, Lindbladian
from qecnet.solvers.registry import SOLVERS, check_tolerance, get_solver
from qecnet.solvers.varying import Varying

__all__ = ["SOLVERS", "check_tolerance", "evolve", "get_solver"]


@untraced
def evolve(
    hamiltonian: ArrayLike,
    jump_ops: Iterable[ArrayLike] | None,
    rho0: ArrayLike,
    times: ArrayLike,
    solver: str = "adjoint",
    *,
    tolerance: float = DEFAULT_TOLERANCE,
    period: float | Tensor | None = None,
    max_step: float | None = None,
    args: Mapping[str, Any] | None = None,
) -> Tensor:
    """Solve dρ/dt = −i[H, ρ] + Σ LρL† − ½{L†L, ρ}, differentiably.

    Gradients reach every element of `hamiltonian`, of each jump operator and of `rho0`. The
    gradient for H is Hermitian, so a step along it keeps H Hermitian. Second and forward
    derivatives and `torch.func` work with every solver, through a slower method in plain torch.

    H and each L may vary in time, as QuTiP's `[H0, [H1, f]]`, a `QobjEvo`, or a function of t
    that gives a matrix. A coefficient f is a function, a torch module, a sample for each of
    `times`, a string, a SciPy spline or a `qutip.coefficient`. Gradients reach the tensors that it
    is made of, also where they move an edge or change the period. Every solver but "adjoint" then
    uses compiled Runge–Kutta steps.

    Args:
        hamiltonian: H, Hermitian, shape (..., n, n), in rad/µs.
        jump_ops: the operators L with √rate included, each of shape (..., n, n), in 1/√µs.
            May be empty.
        rho0: the operator at t = 0, shape (..., n, n). It need not be Hermitian or have unit
            trace, and is never renormalised. A ket, shape (n,) or (n, 1), stands for |ψ⟩⟨ψ|.
        times: sorted and not negative, shape (m,), in µs.
        solver: "adjoint" (torchdiffeq, any device), "chebyshev" (compiled), "krylov" (long
            times), or "auto".
        tolerance: the error aimed at, relative to the norm of `rho0`.
        period: the period of the operators in µs, if they are periodic. It is checked.
        max_step: the longest gap between two calls of a function, in µs. By default 0.8% of the
            last time or of the period; make it less than half of your narrowest pulse. Sampled
            coefficients do not need it.
        args: values for the functions, strings and `QobjEvo`s, as in QuTiP: f(t, args) gets the
            dictionary, and f(t, a, b) the entries that it names. Tensors get gradients.

    Returns:
        ρ at each time: complex128, shape (m, ..., n, n). The batch dimensions broadcast.

    Raises:
        InputError: an argument cannot be used.
        SolverError: the tolerance cannot be met.

    Example:
        The population of an excited qubit that decays at a rate γ, and its derivative for γ:

        >>> import torch
        >>> from qecnet import evolve
        >>> gamma = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
        >>> lower = torch.tensor([[0.0, 1.0], [0.0, 0.0]], dtype=torch.float64)
        >>> rho = evolve(0 * lower, [gamma.sqrt() * lower], [0, 1], times=[2.0])
        >>> population = rho[0, 1, 1].real
        >>> population.backward()
        >>> round(population.item(), 4), round(gamma.grad.item(), 4)
        (0.3679, -0.7358)
    """
    propagate, tolerance = get_solver(solver), check_tolerance(tolerance)
    if isinstance(period, Tensor):  # the result does not depend on it
        period = period.detach()
    options: dict[str, Any] = {
        name: None if value is None else arrays.to_number(value, name)
        for name, value in (("period", period), ("max_step", max_step))
    }
    if any(x.requires_grad or tensors.is_transformed(x) for x in tensors.tensors_in(times)):
        raise InputError("gradients with respect to times are not supported: detach them")
    wanted = arrays.to_times(times)
    parts, rho = _checked_operands(hamiltonian, _as_list(jump_ops), rho0, wanted, args)
    try:
        batch = tuple(torch.broadcast_shapes(*(part.constant.shape[:-2] for part in parts)))
        shape = tuple(torch.broadcast_shapes(batch, rho.shape[:-2]))
    except RuntimeError as error:
        raise InputError(f"the batch dimensions do not broadcast: {error}") from None
    instants, position = np.unique(np.append(0.0, wanted), return_inverse=True)
    rho, batch = rho.expand(*shape, -1, -1), (1,) * (len(shape) - len(batch)) + batch
    limits.check_array_size(len(position) * rho.numel(), "the states at all these times")

    path = rho.expand(len(instants), *rho.shape).clone()
    for index in np.ndindex(batch) if len(instants) > 1 and rho.numel() else ():
        own = [part.of_batch(batch, index) for part in parts]
        if any(part.function for part in own):
            compiled = solver.lower() != "adjoint" and rho.is_cpu
            solve = partial(varying.propagate, own, compiled=compiled, **options)
        else:
            h, *jumps = (part.constant for part in own)
            stacked = torch.stack(jumps) if jumps else h.new_zeros((0, *h.shape))
            solve = partial(propagate, Lindbladian((h + h.mH) / 2, stacked))
        where = [slice(None) if size == 1 else i for size, i in zip(batch, index, strict=True)]
        later = _evolve_operators(solve, rho[(*where, ...)], instants[1:], tolerance)
        if math.prod(batch) == 1:
            path = torch.cat([rho[None], later])
        else:
            path[(slice(1, None), *where)] = later
    return path[torch.as_tensor(position[1:])]


def _checked_operands(
    hamiltonian: ArrayLike,
    jumps: list[ArrayLike],
    rho0: ArrayLike,
    times: np.ndarray,
    args: Mapping[str, Any] | None,
) -> tuple[list[Varying], Tensor]:
    """H and the jump operators, and the initial operators."""
    named = {"hamiltonian": hamiltonian} | {f"jump_ops[{i}]": op for i, op in enumerate(jumps)}
    given = named | {"rho0": rho0}
    declared = {name: arrays.qobj_dims(value, name) for name, value in given.items()}
    dims = max((d for d in declared.values() if d), key=len, default=None)
    for name in given:
        arrays.check_qobj_dims(declared[name], dims, name)
    device = next((x.device for x in tensors.tensors_in(list(given.values()))), None)
    reader = varying.Reader(times, device, args, dims)
    parts = [reader.read(value, name) for name, value in named.items()]
    n = parts[0].constant.shape[-1]
    for name, part in zip(named, parts, strict=True):
        arrays.check_square(part.constant.shape[-2:], name, n)
    if not parts[0].function:
        for each in parts[0].constant.reshape(-1, n, n):
            tensors.check_hermitian(each, "hamiltonian")
    rho = tensors.to_tensor(rho0, "rho0", device)
    _refuse_flat_kets(rho0, rho)
    return parts, _as_operators(rho, n)


def _evolve_operators(
    solve: Callable[..., Tensor], rho: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """Evolve any operators, as Hermitian and anti-Hermitian parts of unit scale."""
    flat = rho.reshape(-1, *rho.shape[-2:])
    scale = flat.detach().abs().amax((1, 2), keepdim=True)
    scale = torch.where(scale > 0, scale, 1.0)
    flat = flat / scale
    if not (flat.requires_grad or tensors.is_transformed(flat)) and torch.equal(flat, flat.mH):
        path = solve(flat, times, tolerance)
    else:
        parts = torch.cat([(flat + flat.mH) / 2, (flat - flat.mH) / 2j])
        real, imaginary = solve(parts, times, tolerance).chunk(2, dim=1)
        path = real + 1j * imaginary
    return (path * scale).reshape(len(times), *rho.shape)


def _as_list(jump_ops: Iterable[ArrayLike] | None) -> list[ArrayLike]:
    if jump_ops is None:
        return []
    if arrays.is_qobj(jump_ops) or len(getattr(jump_ops, "shape", ())) == 2 or callable(jump_ops):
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
