"""The coherence that a drifting frequency leaves, W(t) = ⟨exp(−i Δn ∫ s(t′) δ(t′) dt′)⟩.

The two levels differ by Δn quanta. In a Ramsey experiment s = 1, and an echo changes its sign
halfway. For a Gaussian drift with the correlation time τ, and with x = t/τ,

    Ramsey:  W = exp(−Δn²σ²τ² (x − 1 + e⁻ˣ)),
    echo:    W = exp(−Δn²σ²τ² (x − 3 + 4e^(−x/2) − e⁻ˣ)).

A telegraph is solved exactly as a pair of equations. See Klauder and Anderson, Phys. Rev. 125, 912
(1962). These forms are the whole average whenever nothing else changes that mode's quanta.
"""

import torch
from torch import Tensor

from qecnet.protection.parameters import real_tensor
from qecnet.slow_noise.rules import Noise


def coherence(noise: Noise, times: Tensor, quanta: Tensor, echo: bool = False) -> Tensor:
    """W for `times` in µs and differences of `quanta`, which are broadcast against each other."""
    phases = real_tensor(noise.sigma) * quanta * times  # Δn·σ·t
    if noise.drift.kind == "telegraph":
        return _telegraph_coherence(phases, noise.rates[0] * times, echo)
    variances = [_phase_variance(rate * times, echo) for rate in noise.rates]
    return torch.exp(-(phases**2) * torch.stack(variances).mean(0) / 2)


def _phase_variance(x: Tensor, echo: bool) -> Tensor:
    """The variance of the phase, as a fraction of (Δn·σ·t)². It is 1 for a constant drift."""
    is_small = x < 1e-4  # the exact forms then lose their digits, and are 0/0 at zero
    safe_x = torch.where(is_small, 1.0, x)
    if echo:
        exact = safe_x + 4 * torch.expm1(-safe_x / 2) - torch.expm1(-safe_x)
        return torch.where(is_small, x / 6, 2 * exact / safe_x**2)
    exact = safe_x + torch.expm1(-safe_x)
    return torch.where(is_small, 1 - x / 3, 2 * exact / safe_x**2)


def _telegraph_coherence(phases: Tensor, x: Tensor, echo: bool) -> Tensor:
    """W for a telegraph, from its two coupled equations.

    Let D be the part of the coherence that is odd in the telegraph's state, up to a phase. Then

        dW/dt = −Δn·σ·D,    dD/dt = Δn·σ·W − D/τ,

    starting from W = 1 and D = 0. The `phases` are Δn·σ·t, and `x` is t/τ.
    """
    phases, x = torch.broadcast_tensors(phases, x)
    elements = torch.stack([torch.zeros_like(x), -phases, phases, -x], dim=-1)
    generator = elements.unflatten(-1, (2, 2))
    first_half = torch.matrix_exp(generator / 2)
    # The echo reverses the sign of the phase, which transposes the generator.
    second_half = first_half.mT if echo else first_half
    return (second_half @ first_half)[..., 0, 0]
