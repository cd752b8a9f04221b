"""How the fidelity at the scheme's duration falls when the drives are miscalibrated.

Each function solves the scheme again for every error that it is given, and nothing is retrained.
An error of the amplitudes scales the parameters whose role is "strength". For the effect of the
hardware's parameters on the lifetime, see `parameter_sensitivities.py`.
"""

from collections.abc import Iterable

import numpy as np

from qecnet.inputs.arrays import to_index
from qecnet.objectives import scheme_fidelity
from qecnet.protection.parameters import with_role
from qecnet.scheme import Scheme


def amplitude_sensitivity(scheme: Scheme, errors: Iterable[float]) -> np.ndarray:
    """The fidelity with all drive amplitudes off by the same fraction.

    Args:
        scheme: the scheme.
        errors: the relative errors, such as 0.05 for 5% too strong.

    Returns:
        The fidelity for each error.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> drive = 0.5 * qutip.sigmax()  # turns a qubit by 1 rad about X in 1 µs
        >>> turned = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [])
        >>> values = analysis.amplitude_sensitivity(turned, [-1, 0])  # (2 + cos θ)/3
        >>> values.round(4).tolist()
        [1.0, 0.8468]
    """
    return np.array([scheme_fidelity(with_amplitude_error(scheme, error)) for error in errors])


def with_amplitude_error(scheme: Scheme, error: float) -> Scheme:
    """The scheme with all its drive amplitudes off by that fraction."""
    strengths = with_role(scheme.protection.parameters(), "strength")
    factor = 1 + np.asarray(error)
    return scheme.with_values({key: each.value * factor for key, each in strengths.items()})


def scatter_fidelity(scheme: Scheme, spread: float, samples: int = 32, seed: int = 0) -> np.ndarray:
    """The fidelity with each drive amplitude off by its own random fraction.

    Args:
        scheme: the scheme.
        spread: the standard deviation of the Gaussian relative errors.
        samples: the number of draws.
        seed: of those draws.

    Returns:
        The fidelity for each draw, shape (samples,).

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> drive = 0.5 * qutip.sigmax()  # turns a qubit by 1 rad about X in 1 µs
        >>> turned = Scheme([2], 1.0, codes.fock(cutoff=2), drive, [])
        >>> analysis.scatter_fidelity(turned, spread=0.05, samples=4).shape
        (4,)
    """
    rng = np.random.default_rng(seed)
    strengths = with_role(scheme.protection.parameters(), "strength")
    fidelities = []
    for _ in range(samples):
        values = {}
        for key, strength in strengths.items():
            errors = rng.normal(0, spread, np.shape(strength.value))
            values[key] = strength.value * (1 + errors)
        fidelities.append(scheme_fidelity(scheme.with_values(values)))
    return np.array(fidelities)


def detuning_sensitivity(scheme: Scheme, detunings: Iterable[float], mode: int = 0) -> np.ndarray:
    """The fidelity with δ·n̂ of one mode added to the Hamiltonian.

    Args:
        scheme: the scheme.
        detunings: the values of δ, in rad/µs.
        mode: the index of the mode.

    Returns:
        The fidelity for each δ.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> analysis.detuning_sensitivity(qubit, [0, 5]).round(5).tolist()  # Z rotations are free
        [0.96788, 0.96788]
    """
    mode = to_index(mode, "mode", len(scheme.dims))
    key = f"modes.{scheme.mode_names()[mode]}.frequency"
    frequency = scheme.protection.parameter(key).value
    fidelities = []
    for detuning in detunings:
        detuned = scheme.with_values({key: frequency + detuning})
        fidelities.append(scheme_fidelity(detuned))
    return np.array(fidelities)
