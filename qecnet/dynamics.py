"""The bridge from code words to a solver, shared by the model and by finished schemes."""

from functools import cache

import numpy as np
import torch
from torch import Tensor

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


def evolve_code(
    code: Tensor, lindbladian: Lindbladian, times: np.ndarray, solver: str, tolerance: float
) -> Tensor:
    """Each |ψᵢ⟩⟨ψⱼ| at strictly increasing positive times, shape (m, d, d, n, n)."""
    words, n = code.shape
    basis = _hermitian_basis(words, code.device)
    operators = code[:, None, :, None] * code.conj()[None, :, None, :]
    states = (basis @ operators.reshape(words**2, -1)).reshape(-1, n, n)
    path = get_solver(solver)(lindbladian, states, times, tolerance)
    return (basis.mH @ path.flatten(2)).reshape(-1, words, words, n, n)


def observe(code: Tensor, operators: Tensor, dims: tuple[int, ...]) -> Evolution:
    return Evolution(code, operators, code.conj() @ operators @ code.T, dims)


def scheme_fidelity(
    scheme: Scheme,
    objective: str | Objective = "modified",
    solver: str = "chebyshev",
    tolerance: float = DEFAULT_TOLERANCE,
) -> float:
    """The value of an objective for a finished scheme, at its duration."""
    code, hamiltonian, jump_ops = map(
        torch.from_numpy, (scheme.code, scheme.hamiltonian, scheme.jump_ops)
    )
    times = np.array([scheme.duration])
    path = evolve_code(code, Lindbladian(hamiltonian, jump_ops), times, solver, tolerance)
    return float(get_objective(objective)(observe(code, path[-1], scheme.dims)))
