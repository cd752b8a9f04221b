"""Runge–Kutta steps in plain torch across one short panel, such as a single sample of a waveform.

A call of torchdiffeq costs many times as much as the step or two that such a panel needs.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.solvers.adjoint import apply_lindbladian
from qecnet.solvers.tableau import tableau

MOST_STEPS = 8

# From times and the parameters to G = −iH − ½ΣL†L and each L, stacked over the times.
Generators = Callable[[np.ndarray, Sequence[Tensor]], list[Tensor]]


def cross(
    generators: Generators,
    rho: Tensor,
    parameters: Sequence[Tensor],
    interval: tuple[float, float],
    count: int,
    allowed: float,
) -> Tensor | None:
    """ρ at the end of `interval`, by at least `count` steps. None if that takes too many."""
    while count <= MOST_STEPS:
        times = np.linspace(*interval, count + 1)
        with torch.no_grad():
            end, error = _steps(generators, times, rho, *parameters)
        if error <= allowed:
            return _Recomputed.apply(generators, times, end, rho, *parameters)
        count *= 2
    return None


def _steps(
    generators: Generators, times: np.ndarray, rho: Tensor, *parameters: Tensor
) -> tuple[Tensor, float]:
    """The state after steps between these times, and an estimate of its error."""
    weights, offsets = tableau()
    stages, step, error = len(offsets), times[1] - times[0], 0.0
    scaled = rho.new_tensor(step * weights)
    for time in times[:-1]:
        slopes = rho.new_zeros((0, rho.numel()))
        operators = (x.unbind() for x in generators(time + step * offsets, parameters))
        for stage, (generator, *jumps) in enumerate(zip(*operators, strict=True)):
            point = rho + (scaled[stage, :stage] @ slopes).view(rho.shape)
            slope = apply_lindbladian(point, generator, jumps)
            slopes = torch.cat([slopes, slope.reshape(1, -1)])
        sums = scaled[stages:] @ slopes
        rho = rho + sums[0].view(rho.shape)
        # Hairer's blend of the estimates of fifth and of third order.
        fifth, third = (torch.view_as_real(sums[1:].detach()) ** 2).sum((1, 2)).tolist()
        error += fifth / (fifth + third / 100 + 1e-300) ** 0.5
    return rho, error / len(rho) ** 0.5


class _Recomputed(torch.autograd.Function):
    """The steps are taken again for the gradient, so that only one state is kept for each panel."""

    @staticmethod
    def forward(
        ctx: Any, generators: Generators, times: np.ndarray, end: Tensor, *sources: Tensor
    ) -> Tensor:
        ctx.generators, ctx.times = generators, times
        ctx.save_for_backward(*sources)
        return end.clone()

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        leaves = [x.detach().requires_grad_(x.requires_grad) for x in ctx.saved_tensors]
        with torch.enable_grad():
            _steps(ctx.generators, ctx.times, *leaves)[0].backward(cotangent)
        return None, None, None, *(leaf.grad for leaf in leaves)
