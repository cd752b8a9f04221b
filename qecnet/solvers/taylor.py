"""exp(𝓛t) as Taylor steps in plain torch: slow, but differentiable in every way."""

import math

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs import limits
from qecnet.inputs.tensors import largest
from qecnet.solvers.lindbladian import Lindbladian

_STEP = 3.0  # ‖𝓛‖ times a step
_SPARE_TERMS = 3  # each derivative takes one order


def propagate(
    lindbladian: Lindbladian, states: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """See `Solver`."""
    hamiltonian, jump_ops, _ = lindbladian
    n = len(hamiltonian)
    centred = hamiltonian - hamiltonian.diagonal().mean().real * torch.eye(n, device=states.device)
    decay = (jump_ops.mH @ jump_ops).sum(0)
    spread, fastest = (2 * largest(op.abs().sum(1)) for op in (centred, decay))
    limits.check_work(spread, fastest, times[-1])
    rate = max(spread + fastest, 1 / times[-1]) / _STEP
    allowed = tolerance / (rate * times[-1] + len(times))
    order = next(k for k in range(4, 99) if _STEP**k / math.factorial(k) < allowed) + _SPARE_TERMS
    if torch.is_grad_enabled():
        kept = (rate * times[-1] + len(times)) * order * (3 + len(jump_ops)) * states.numel()
        limits.check_array_size(int(kept), "the graph for a second or forward derivative")
    generator, path = -1j * centred - decay / 2, [states]
    for interval in np.diff(times, prepend=0.0).tolist():
        rho, steps = path[-1], math.ceil(rate * interval)
        for _ in range(steps):
            term = rho
            for k in range(1, order + 1):
                jumped = (jump_ops[:, None] @ term @ jump_ops[:, None].mH).sum(0)
                term = (generator @ term + term @ generator.mH + jumped) * (interval / steps / k)
                rho = rho + term
        path.append(rho)
    return torch.stack(path[1:])
