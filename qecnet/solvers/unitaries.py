"""exp(−iH) of Hermitian matrices, with a gradient that holds where eigenvalues coincide."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable


def unitary(generators: Tensor) -> Tensor:
    """exp(−iH) for each H of the `generators`, shape (..., n, n). Its cost ignores ‖H‖."""
    return _Unitary.apply(generators)


class _Unitary(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, generators: Tensor) -> Tensor:
        ctx.spectrum = values, vectors = torch.linalg.eigh(generators)
        return vectors * torch.exp(-1j * values)[..., None, :] @ vectors.mH

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_result: Tensor) -> Tensor:
        values, vectors = ctx.spectrum
        gaps, halves = values[..., None] - values[..., None, :], torch.exp(0.5j * values)
        # The divided differences of exp(−ix), conjugated.
        slopes = 1j * halves[..., None] * halves[..., None, :] * torch.sinc(gaps / (2 * math.pi))
        return vectors @ (slopes * (vectors.mH @ by_result @ vectors)) @ vectors.mH
