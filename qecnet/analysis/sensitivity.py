"""How the fidelity falls when the drives are miscalibrated."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from qecnet.devices.tones import frequencies, retuned
from qecnet.objectives import scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.systems.operators import mode_levels


def _with_drive_scaled(scheme: Scheme, factor: float | np.ndarray) -> float:
    if scheme.device:
        factors = np.broadcast_to(factor, len(scheme.tones))
        tones = [
            replace(t, rate=abs(f) * t.rate, phase=t.phase + np.angle(f))
            for t, f in zip(scheme.tones, factors, strict=True)
        ]
        return scheme_fidelity(scheme.replace(tones=tones))
    drive = scheme.hamiltonian - scheme.drift
    return scheme_fidelity(scheme.replace(hamiltonian=scheme.drift + factor * drive))


def amplitude_sensitivity(scheme: Scheme, errors: Iterable[float]) -> np.ndarray:
    """The fidelity with all drives off by the same fraction, for each of `errors`."""
    return np.array([_with_drive_scaled(scheme, 1 + error) for error in errors])


def scatter_fidelity(scheme: Scheme, spread: float, samples: int = 32, seed: int = 0) -> np.ndarray:
    """Sampled fidelities, with each drive off by its own Gaussian fraction of size `spread`."""
    rng = np.random.default_rng(seed)
    if scheme.device:
        errors = rng.normal(0, spread, (samples, len(scheme.tones)))
        return np.array([_with_drive_scaled(scheme, 1 + error) for error in errors])
    draws = (np.triu(rng.normal(0, spread, (scheme.size,) * 2)) for _ in range(samples))
    return np.array([_with_drive_scaled(scheme, 1 + e + np.triu(e, 1).T) for e in draws])


def detuning_sensitivity(scheme: Scheme, detunings: Iterable[float], mode: int = 0) -> np.ndarray:
    """The fidelity with δ·n̂ of one mode added to H, for each δ in rad/µs."""
    return np.array([scheme_fidelity(_detuned(scheme, d, mode)) for d in detunings])


def _detuned(scheme: Scheme, detuning: float, mode: int) -> Scheme:
    if not (device := scheme.device):
        number = np.diag(mode_levels(scheme.dims)[mode])
        return scheme.replace(hamiltonian=scheme.hamiltonian + detuning * number)
    # A mode that moves up is the same as tones that move down by each quantum that they add.
    name, tones = device.modes[mode].name, []
    for tone, frequency in zip(scheme.tones, frequencies(scheme.tones), strict=True):
        drive = device.drive(tone.drive)
        quanta = drive.raises.count(name) - drive.lowers.count(name)
        tones.append(retuned(device, tone, frequency - quanta * detuning))
    return scheme.replace(tones=tones)
