"""Fidelity against time, and over the Bloch sphere."""

import numpy as np

from qecnet.arrays import ArrayLike
from qecnet.dynamics import evolve_scheme
from qecnet.errors import InputError
from qecnet.objectives import Objective, get_objective
from qecnet.scheme import Scheme


def fidelity_curve(
    scheme: Scheme, times: ArrayLike, objective: str | Objective = "modified"
) -> np.ndarray:
    """The fidelity at each of the sorted `times`, in µs."""
    measure = get_objective(objective)
    if hasattr(measure, "earlier_times"):
        raise InputError("this objective looks at several times, and so has no curve")
    return np.array([float(measure(evolution)) for evolution in evolve_scheme(scheme, times)])


def break_even_curve(
    scheme: Scheme, times: ArrayLike, objective: str | Objective = "modified"
) -> np.ndarray:
    """The fidelity of the same device's unprotected storage."""
    return fidelity_curve(scheme.unprotected(), times, objective)


def bloch_fidelity(scheme: Scheme, time: float, theta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    """F[θ, φ] of cos(θ/2)ψ₀ + e^(iφ) sin(θ/2)ψ₁ at `time`, after undoing the mean Z rotation.

    Its mean over the sphere is the modified average fidelity.
    """
    if len(scheme.code) != 2:
        raise InputError(f"the Bloch sphere needs 2 code words, not {len(scheme.code)}")
    channel = next(evolve_scheme(scheme, [time])).channel.numpy()
    polar, azimuth = np.meshgrid(theta, phi, indexing="ij")
    start = np.array([np.cos(polar / 2), np.exp(1j * azimuth) * np.sin(polar / 2)])
    target = np.array([start[0], start[1] * np.exp(1j * np.angle(channel[1, 0, 1, 0]))])
    parts = start, start.conj(), channel, target.conj(), target
    return np.einsum("i...,j...,ijkl,k...,l...->...", *parts).real


def occupations(scheme: Scheme) -> np.ndarray:
    """The population of each basis state, over the code, at nine times across the duration."""
    path = evolve_scheme(scheme, np.linspace(0, scheme.duration, 9))
    return np.array([np.einsum("iinn->n", e.operators.numpy()).real for e in path]) / len(
        scheme.code
    )
