"""The circuit's parameters."""

from dataclasses import dataclass

import numpy as np

from qecnet.circuit.spectrum import Spectrum
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.units import MHZ

GHZ = 1000 * MHZ

_FLUXONIUM_LEVELS = (100, 150, 250, 400, 650, 1000, 1500)


@dataclass(frozen=True)
class Device:
    """Frequencies and rates in rad/µs. `qecnet.config.load_device` gives the paper's.

    Attributes:
        omega_ge, omega_ef: the transitions of qubit b.
        ratio: r = g₂²/g₁², the squared ratio of their charge matrix elements.
        omega_a, omega_c: the oscillator, and the lossy qubit.
        coupling: g₁, between a and the g–e transition.
        loss: κ, of the oscillator. It sets the time scale.
        qubit_loss: of b.
        reset_ratio: the decay rate of c, over the ancilla decay rate that it has to provide.
        zero_point: φ of a, b and c across the SQUIDs.
        squid_energies: g_ab⁽¹⁾, g_bc⁽¹⁾, g_ab⁽²⁾ and g_bc⁽²⁾, which the flux drives multiply.
    """

    omega_ge: float
    omega_ef: float
    ratio: float
    omega_a: float
    omega_c: float
    coupling: float
    loss: float
    qubit_loss: float
    reset_ratio: float
    zero_point: tuple[float, float, float]
    squid_energies: tuple[float, float, float, float]

    def __post_init__(self) -> None:
        if (len(self.zero_point), len(self.squid_energies)) != (3, 4):
            raise InputError("zero_point needs 3 values, and squid_energies 4")
        for name, value in vars(self).items():
            for number in value if isinstance(value, tuple | list) else [value]:
                arrays.to_number(number, name, allow_zero=name == "qubit_loss")

    def spectrum(self, levels: int = 8) -> Spectrum:
        """The dressed states of a and b, for this many photon numbers."""
        first = self.omega_ge - self.omega_a
        second = first + self.omega_ef - self.omega_a
        return Spectrum(first, second, self.coupling, self.ratio, levels)


def fluxonium(e_c: float, e_j: float, e_l: float, flux: float = 0.0) -> tuple[float, float, float]:
    """ω_ge, ω_ef and r of a fluxonium, from its energies in rad/µs and its flux in flux quanta."""
    try:
        import scqubits
    except ImportError:
        raise InputError(
            'scqubits is not installed: run pip install ".[circuit]", '
            "or give the qubit's omega_ge, omega_ef and ratio"
        ) from None
    before = np.zeros(3)
    for levels in _FLUXONIUM_LEVELS:
        qubit = scqubits.Fluxonium(
            EJ=e_j / GHZ, EC=e_c / GHZ, EL=e_l / GHZ, flux=flux, cutoff=levels
        )
        energies, states = qubit.eigensys(3)
        charge = abs(qubit.matrixelement_table("n_operator", states, evals_count=3))
        found = np.array([*np.diff(energies) * GHZ, (charge[2, 1] / charge[1, 0]) ** 2])
        # Across a high barrier the charge elements are below rounding, and r cannot settle.
        if np.allclose(found[:2], before[:2], 1e-8, 1e-6):
            return float(found[0]), float(found[1]), float(found[2])
        before = found
    raise InputError(f"the spectrum of this fluxonium has not converged in {levels} levels")
