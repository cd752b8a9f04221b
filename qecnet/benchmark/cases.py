"""The problems that are timed."""

import numpy as np
import qutip
import torch

from qecnet.model import AQECModel
from qecnet.scheme import Scheme
from qecnet.solvers import evolve
from qecnet.systems import Dissipator, System, oscillator_with_ancilla
from qecnet.training import warm_start
from qecnet.units import MHZ

CASES = ("distance 2", "all-to-all", "noisy")


def _noisy(cutoff: int) -> System:
    """Distance 2, with Kerr, dephasing, heating and two-photon loss."""
    plain, a = oscillator_with_ancilla(cutoff), qutip.destroy(cutoff) & qutip.qeye(2)
    noise = [(a.dag() * a, 0.01 * MHZ), (a.dag(), 0.005 * MHZ), (a * a, 0.01 * MHZ)]
    dissipators = [*plain.dissipators, *(Dissipator(*channel) for channel in noise)]
    return System(plain.dims, -0.05 * MHZ * a.dag() ** 2 * a**2, plain.controls, dissipators)


def random_model(case: str, seed: int = 0, cutoff: int = 20, duration: float = 0.5) -> AQECModel:
    """Random code words, and amplitudes of random phase up to half the bound."""
    if case == "noisy":
        system = _noisy(cutoff)
    else:
        system = oscillator_with_ancilla(cutoff, "all" if case == "all-to-all" else 2)
    model = AQECModel(system, duration, "chebyshev", seed)
    size, phase = np.random.default_rng(seed).random((2, len(system.controls)))
    model.amplitudes.set(system.bounds / 2 * size * np.exp(2j * np.pi * phase))
    return model


def shipped_model(cutoff: int, duration: float) -> AQECModel:
    """The shipped distance-2 scheme, as far as it fits the cutoff."""
    model = AQECModel(oscillator_with_ancilla(cutoff), duration, "auto", 0)
    warm_start(model, Scheme.load("distance2"))
    return model


def modulated_gradient(solver: str, periods: int, declared: bool) -> tuple[float, float]:
    """The survival of |+⟩ if that scheme's drives swing by 30% at 10 MHz; and its derivative."""
    scheme, period = Scheme.load("distance2"), 0.1
    depth = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    h, ket = scheme.hamiltonian, torch.tensor(scheme.code.sum(0) / 2**0.5)
    swinging = [h, [h, lambda t: depth * np.cos(2 * np.pi * t / period)]]
    given = period if declared else None
    rho = evolve(swinging, list(scheme.jump_ops), ket, [periods * period], solver, period=given)[0]
    value = (ket.conj() @ rho @ ket).real
    return value.item(), torch.autograd.grad(value, depth)[0].item()
