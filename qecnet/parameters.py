"""Free, dimensionless parameters for quantities that are constrained.

Each module holds one real `nn.Parameter`, and every value of it is allowed. Bounded quantities go
through a sine, which reaches the bound (as good schemes do) where tanh would only approach it.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from qecnet.systems import System

# The sine is flat on the bound. A value set there starts just inside, so that it can leave again.
_JUST_INSIDE = 1 - 1e-12


def _assign(parameter: nn.Parameter, values: np.ndarray) -> None:
    tensor = torch.from_numpy(np.ascontiguousarray(values))
    with torch.no_grad():
        parameter.copy_(torch.view_as_real(tensor) if tensor.is_complex() else tensor)


class CodeWords(nn.Module):
    """Orthonormal rows, made from free ones by Gram–Schmidt."""

    def __init__(self, words: int, size: int) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.zeros(words, size, 2, dtype=torch.float64))

    def forward(self) -> Tensor:
        rows = torch.view_as_complex(self.raw)
        factor = torch.linalg.cholesky_ex(rows @ rows.mH).L
        return torch.linalg.solve_triangular(factor, rows, upper=False)

    def set(self, code: np.ndarray) -> None:
        _assign(self.raw, code.astype(complex))


class Amplitudes(nn.Module):
    """α = bound · sin|u| · u/|u|, so that the modulus is bounded and the phase is free."""

    bounds: Tensor
    in_use: Tensor

    def __init__(self, system: System) -> None:
        super().__init__()
        self.raw = nn.Parameter(torch.zeros(len(system.controls), 2, dtype=torch.float64))
        in_use = np.array([[1, not control.is_real] for control in system.controls], float)
        self.register_buffer("bounds", torch.tensor(system.bounds), persistent=False)
        self.register_buffer("in_use", torch.tensor(in_use.reshape(-1, 2)), persistent=False)

    def forward(self) -> Tensor:
        u = torch.view_as_complex(self.raw * self.in_use)
        return u * (self.bounds * torch.sinc(u.abs() / math.pi))

    def set(self, amplitudes: np.ndarray) -> None:
        """Values past the bound are clipped to it."""
        fraction = np.minimum(abs(amplitudes) / self.bounds.numpy(force=True), _JUST_INSIDE)
        _assign(self.raw, np.arcsin(fraction) * np.exp(1j * np.angle(amplitudes)))


class Rates(nn.Module):
    """√rate of each dissipator. A trainable one swings with sin(u) between its bounds.

    The root is what enters a jump operator, and unlike the rate it stays smooth at zero.
    """

    middle: Tensor
    swing: Tensor

    def __init__(self, system: System) -> None:
        super().__init__()
        low, high = np.sqrt([d.bounds for d in system.dissipators]).reshape(-1, 2).T
        self.trainable = bool((high > low).any())
        self.raw = nn.Parameter(torch.zeros(len(low), dtype=torch.float64), self.trainable)
        self.register_buffer("middle", torch.tensor((high + low) / 2), persistent=False)
        self.register_buffer("swing", torch.tensor((high - low) / 2), persistent=False)
        self.set(np.array([dissipator.rate for dissipator in system.dissipators]))

    def forward(self) -> Tensor:
        return self.middle + self.swing * torch.sin(self.raw)

    def set(self, rates: np.ndarray) -> None:
        """Values past the bounds are clipped to them."""
        middle, swing = self.middle.numpy(force=True), self.swing.numpy(force=True)
        fraction = (np.sqrt(rates) - middle) / np.where(swing > 0, swing, np.inf)
        _assign(self.raw, np.arcsin(np.clip(fraction, -_JUST_INSIDE, _JUST_INSIDE)))
