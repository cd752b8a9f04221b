"""The Chebyshev solver as a torch operation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qecnet.errors import InputError
from qecnet.solvers.chebyshev.propagation import Propagation
from qecnet.solvers.derivatives import needs_gradient
from qecnet.solvers.lindbladian import AnyLindbladian, Support
from qecnet.solvers.sparse import SparseLindbladian, compiled


def propagate(
    lindbladian: AnyLindbladian, states: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """Evolve `states` under the `lindbladian` to each of the `times`, within the `tolerance`.

    It is a `Solver`. A `SparseLindbladian` goes to the compiled methods of `sparse` instead.
    """
    if isinstance(lindbladian, SparseLindbladian):
        return compiled.propagate(lindbladian, states, times, tolerance)
    hamiltonian, jump_ops, support = lindbladian
    if needs_gradient(hamiltonian, jump_ops, states):
        support = support or Support.from_masks(
            np.full(hamiltonian.shape, hamiltonian.requires_grad),
            np.full(jump_ops.shape, jump_ops.requires_grad),
        )
    else:
        support = None
    return _Propagate.apply(hamiltonian, jump_ops, states, times, tolerance, support)


def as_array(tensor: Tensor) -> np.ndarray:
    if not tensor.is_cpu:
        raise InputError(f'"chebyshev" runs on the CPU; use solver="adjoint" on {tensor.device}')
    return np.ascontiguousarray(tensor.numpy(force=True))


class _Propagate(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hamiltonian: Tensor,
        jump_ops: Tensor,
        states: Tensor,
        times: np.ndarray,
        tolerance: float,
        support: Support | None,
    ) -> Tensor:
        h, jumps, initial = map(as_array, (hamiltonian, jump_ops, states))
        ctx.propagation = Propagation(h, jumps.copy(), initial, times, tolerance, support)
        return torch.from_numpy(ctx.propagation.path)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_path: Tensor) -> tuple[Tensor | None, ...]:
        gradients = ctx.propagation.backward(as_array(by_path))
        return (*map(torch.from_numpy, gradients), None, None, None)
