"""How the fidelity falls when the drives are miscalibrated."""

from collections.abc import Iterable

import numpy as np

from qecnet.dynamics import scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.systems.operators import mode_levels


def _with_drive_scaled(scheme: Scheme, factor: float | np.ndarray) -> float:
    drive = scheme.hamiltonian - scheme.drift
    return scheme_fidelity(scheme.replace(hamiltonian=scheme.drift + factor * drive))


def amplitude_sensitivity(scheme: Scheme, errors: Iterable[float]) -> np.ndarray:
    """The fidelity with all drives off by the same fraction, for each of `errors`."""
    return np.array([_with_drive_scaled(scheme, 1 + error) for error in errors])


def scatter_fidelity(scheme: Scheme, spread: float, samples: int = 32, seed: int = 0) -> np.ndarray:
    """Sampled fidelities, with each drive off by its own Gaussian fraction of size `spread`."""
    rng = np.random.default_rng(seed)
    draws = (np.triu(rng.normal(0, spread, (scheme.size,) * 2)) for _ in range(samples))
    return np.array([_with_drive_scaled(scheme, 1 + e + np.triu(e, 1).T) for e in draws])


def detuning_sensitivity(scheme: Scheme, detunings: Iterable[float], mode: int = 0) -> np.ndarray:
    """The fidelity with δ·n̂ of one mode added to H, for each δ in rad/µs."""
    number = np.diag(mode_levels(scheme.dims)[mode])
    detuned = (scheme.replace(hamiltonian=scheme.hamiltonian + d * number) for d in detunings)
    return np.array([scheme_fidelity(variant) for variant in detuned])
