"""The bridge from code words to a solver, shared by the model and by finished schemes."""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch import Tensor

from qecnet import arrays
from qecnet.arrays import ArrayLike
from qecnet.objectives import Evolution, Objective, get_objective
from qecnet.scheme import Scheme
from qecnet.solvers import DEFAULT_TOLERANCE, Lindbladian, get_solver


@cache
def _hermitian_basis(words: int, device: torch.device) -> Tensor:
    """The unitary that turns the d² operators |i⟩⟨j| into d² Hermitian ones."""
    identity = np.eye(words**2)
    swap = identity.reshape(words, words, -1).transpose(1, 0, 2).reshape(identity.shape)
    with torch.inference_mode(False):  # the cached tensor must serve later gradients too
        return torch.as_tensor((1 + 1j) / 2 * identity + (1 - 1j) / 2 * swap, device=device)


def hermitian_states(code: Tensor) -> Tensor:
    """d² Hermitian matrices that span the |ψᵢ⟩⟨ψⱼ|."""
    words, n = code.shape
    operators = code[:, None, :, None] * code.conj()[None, :, None, :]
    return (_hermitian_basis(words, code.device) @ operators.reshape(-1, n * n)).reshape(-1, n, n)


def outer_products(states: Tensor) -> Tensor:
    """The evolved |ψᵢ⟩⟨ψⱼ|, from the evolved `hermitian_states`."""
    *batch, count, n, _ = states.shape
    words = math.isqrt(count)
    flat = _hermitian_basis(words, states.device).mH @ states.flatten(-2)
    return flat.reshape(*batch, words, words, n, n)


def evolve_code(
    code: Tensor, lindbladian: Lindbladian, times: np.ndarray, solver: str, tolerance: float
) -> Tensor:
    """Each |ψᵢ⟩⟨ψⱼ| at strictly increasing positive times, shape (m, d, d, n, n)."""
    return outer_products(get_solver(solver)(lindbladian, hermitian_states(code), times, tolerance))


def observe(code: Tensor, operators: Tensor, dims: tuple[int, ...]) -> Evolution:
    return Evolution(code, operators, code.conj() @ operators @ code.T, dims)


def evolve_scheme(
    scheme: Scheme,
    times: ArrayLike,
    solver: str = "chebyshev",
    tolerance: float = DEFAULT_TOLERANCE,
) -> Iterator[Evolution]:
    """What has become of a finished scheme's code at each of the sorted `times`."""
    code = torch.from_numpy(scheme.code)
    lindbladian = Lindbladian(
        torch.from_numpy(scheme.hamiltonian), torch.from_numpy(scheme.jump_ops)
    )
    instants = arrays.to_times(times)
    states, now = hermitian_states(code), 0.0
    for time in instants:  # one at a time, so that a long curve takes no more memory
        if time > now:
            share = max(tolerance * (time - now) / instants[-1], 1e-13)
            states = get_solver(solver)(lindbladian, states, np.array([time - now]), share)[0]
        yield observe(code, outer_products(states), scheme.dims)
        now = time


def scheme_fidelity(
    scheme: Scheme,
    objective: str | Objective = "modified",
    solver: str = "chebyshev",
    tolerance: float = DEFAULT_TOLERANCE,
) -> float:
    """The value of an objective for a finished scheme, at its duration."""
    (evolution,) = evolve_scheme(scheme, [scheme.duration], solver, tolerance)
    return float(get_objective(objective)(evolution))
