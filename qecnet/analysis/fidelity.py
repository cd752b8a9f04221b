"""Fidelity against time, and over the Bloch sphere."""

from collections.abc import Iterable

import numpy as np

from qecnet.errors import InputError
from qecnet.inputs.arrays import ArrayLike
from qecnet.objectives import Evolution, Objective, best_decoder, get_objective, needs_of
from qecnet.objectives.scheme_values import best_unprotected, evolve_scheme
from qecnet.scheme import Scheme


def fidelity_curve(
    scheme: Scheme, times: ArrayLike, objective: str | Objective | None = None
) -> np.ndarray:
    """The fidelity, by default the scheme's own `measure`, at each of the sorted `times`, in µs."""
    measure = get_objective(objective or scheme.measure)
    if needs_of(measure).earlier_times:
        raise InputError("this objective looks at several times, and so has no curve")
    return np.array([float(measure(evolution)) for evolution in evolve_scheme(scheme, times)])


def break_even_curve(
    scheme: Scheme, times: ArrayLike, objective: str | Objective | None = None
) -> np.ndarray:
    """The fidelity of the same device's unprotected storage."""
    measure = needs_of(get_objective(objective or scheme.measure)).baseline
    return fidelity_curve(best_unprotected(scheme, measure), times, measure)


def decoded_channel(evolution: Evolution) -> np.ndarray:
    """The logical channel with the best decoder at its end, laid out as `Evolution.channel`."""
    kraus = best_decoder(evolution).kraus
    return np.einsum("rka,ijab,rlb->ijkl", kraus, evolution.stored().numpy(), kraus.conj())


def bloch_fidelity(scheme: Scheme, time: float, theta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    """F[θ, φ] of cos(θ/2)ψ₀ + e^(iφ) sin(θ/2)ψ₁ at `time`, after undoing the mean Z rotation.

    On a device, it is after the best decoder. Its mean over the sphere is the scheme's fidelity.
    """
    if len(scheme.code) != 2:
        raise InputError(f"the Bloch sphere needs 2 code words, not {len(scheme.code)}")
    evolution = next(evolve_scheme(scheme, [time]))
    is_decoded = scheme.measure == "decoded"
    channel = decoded_channel(evolution) if is_decoded else evolution.channel.numpy()
    polar, azimuth = np.meshgrid(theta, phi, indexing="ij")
    start = np.array([np.cos(polar / 2), np.exp(1j * azimuth) * np.sin(polar / 2)])
    target = np.array([start[0], start[1] * np.exp(1j * np.angle(channel[1, 0, 1, 0]))])
    parts = start, start.conj(), channel, target.conj(), target
    return np.einsum("i...,j...,ijkl,k...,l...->...", *parts).real


def occupations(scheme: Scheme) -> np.ndarray:
    """The population of each basis state, over the code, at nine times across the duration."""
    return populations(evolve_scheme(scheme, np.linspace(0, scheme.duration, 9)))


def populations(path: Iterable[Evolution]) -> np.ndarray:
    """[time, basis state], averaged over the code words."""
    return np.array([np.einsum("iinn->n", e.operators.numpy()).real / len(e.code) for e in path])
