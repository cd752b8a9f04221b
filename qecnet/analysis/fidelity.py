"""Fidelity against time, and over the Bloch sphere."""

from collections.abc import Iterable

import numpy as np

from qecnet.errors import InputError
from qecnet.inputs.arrays import ArrayLike
from qecnet.objectives import Evolution, Objective, best_decoder, get_objective, needs_of
from qecnet.objectives.scheme_values import evolve_scheme
from qecnet.scheme import Scheme


def fidelity_curve(
    scheme: Scheme, times: ArrayLike, objective: str | Objective | None = None
) -> np.ndarray:
    """The fidelity against time.

    Args:
        scheme: the scheme.
        times: sorted times in µs, shape (m,).
        objective: the name of a fidelity, or an objective; by default the scheme's `measure`.

    Returns:
        Its value at each time, shape (m,).

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> curve = analysis.fidelity_curve(qubit, [0, 1, 30])  # (3 + exp(-t) + 2 exp(-t/2))/6
        >>> curve.round(4).tolist()
        [1.0, 0.7635, 0.5]
    """
    measure = get_objective(objective or scheme.measure)
    if needs_of(measure).earlier_times:
        raise InputError("this objective looks at several times, and so has no curve")
    return np.array([float(measure(evolution)) for evolution in evolve_scheme(scheme, times)])


def break_even_curve(
    scheme: Scheme, times: ArrayLike, objective: str | Objective | None = None
) -> np.ndarray:
    """The fidelity against time of whichever idle storage mode does best at each time.

    Args:
        scheme: the scheme.
        times: sorted times in µs, shape (m,).
        objective: the name of a fidelity, or an objective; by default the scheme's `measure`.

    Returns:
        Its value at each time, shape (m,).

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> analysis.break_even_curve(qubit, [0, 1]).round(4).tolist()
        [1.0, 0.7635]
    """
    measure = needs_of(get_objective(objective or scheme.measure)).baseline
    idle = [scheme.unprotected(words) for words in scheme.references()]
    return np.max([fidelity_curve(each, times, measure) for each in idle], axis=0)


def decoded_channel(evolution: Evolution) -> np.ndarray:
    """The logical channel with the best decoder at its end, laid out as `Evolution.channel`."""
    kraus = best_decoder(evolution).kraus
    return np.einsum("rka,ijab,rlb->ijkl", kraus, evolution.stored().numpy(), kraus.conj())


def bloch_fidelity(scheme: Scheme, time: float, theta: ArrayLike, phi: ArrayLike) -> np.ndarray:
    """The fidelity of each logical state cos(θ/2)ψ₀ + e^(iφ) sin(θ/2)ψ₁.

    The mean Z rotation is undone first, and on a device the best decoder is applied. The mean over
    the sphere is the scheme's fidelity.

    Args:
        scheme: one with two words.
        time: in µs.
        theta: polar angles in rad, shape (a,).
        phi: azimuths in rad, shape (b,).

    Returns:
        F[θ, φ], shape (a, b).

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> poles = analysis.bloch_fidelity(qubit, 1.0, theta=[0, 3.14159], phi=[0])
        >>> poles.round(4).tolist()  # |0⟩ stays, and |1⟩ decays as exp(-t)
        [[1.0], [0.3679]]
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
