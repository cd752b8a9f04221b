"""Qubit b alone: its levels, and the operators through which it is coupled and driven."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.units import MHZ

GHZ = 1000 * MHZ
MOST_LEVELS = 40

_BASIS_SIZES = (100, 150, 250, 400, 650, 1000, 1500)


class Levels(NamedTuple):
    """The lowest eigenstates of a qubit, with signs for which ⟨k|φ|k + 1⟩ is not negative.

    Attributes:
        energies: above the ground state.
        lowering: the part of the charge that lowers the energy, over its g–e element.
        phases: the eigenvalues of φ − ⟨g|φ|g⟩, over its g–e element.
        waves: [phase, level] is each level in that eigenbasis.
    """

    energies: np.ndarray
    lowering: np.ndarray
    phases: np.ndarray
    waves: np.ndarray

    @classmethod
    def of(cls, energies: np.ndarray, phase: np.ndarray, states: np.ndarray) -> "Levels":
        """From the operator φ, and the eigenstates as columns."""
        links = np.diag(states.T @ phase @ states, 1)
        states = states * np.cumprod([1, *np.where(links < 0, -1, 1)])
        elements = states.T @ phase @ states
        scale = max(elements[0, 1], 1e-150)
        charge = np.triu((energies - energies[:, None]) * elements)  # n ∝ [H, φ]
        values, vectors = np.linalg.eigh(phase)
        gap, phases = energies[1] - energies[0], (values - elements[0, 0]) / scale
        return cls(energies - energies[0], charge / gap / scale, phases, vectors.T @ states)

    @classmethod
    def measured(cls, omega_ge: float, omega_ef: float, ratio: float) -> "Levels":
        """The three levels that these numbers describe."""
        links = np.diag([1, ratio**0.5 * omega_ge / omega_ef], 1)
        return cls.of(np.cumsum([0, omega_ge, omega_ef]), links + links.T, np.eye(3))

    def lowest(self, count: int) -> "Levels":
        lowering = self.lowering[:count, :count]
        return Levels(self.energies[:count], lowering, self.phases, self.waves[:, :count])

    def exp_i(self, zero_point: float) -> np.ndarray:
        """exp(iφ) across a SQUID on which the g–e element of φ is `zero_point`."""
        return self.waves.T * np.exp(1j * zero_point * self.phases) @ self.waves

    def transitions(self) -> tuple[float, float, float]:
        """ω_ge, ω_ef and r."""
        omega_ge, omega_ef = np.diff(self.energies[:3]).tolist()
        return omega_ge, omega_ef, float(self.lowering[1, 2] ** 2)


@dataclass(frozen=True)
class Fluxonium:
    """The qubit 4E_C n² − E_J cos(φ + 2π·flux) + E_L φ²/2.

    Attributes:
        e_c: the charging energy, in rad/µs.
        e_j: the Josephson energy, in rad/µs.
        e_l: the inductive energy, in rad/µs.
        flux: the external flux, in flux quanta.

    Example:
        >>> from qecnet.circuit import Fluxonium
        >>> from qecnet.units import MHZ
        >>> levels = Fluxonium(950 * MHZ, 4750 * MHZ, 650 * MHZ).levels()
        >>> (levels.energies[:3] / MHZ).round().tolist()
        [0.0, 5426.0, 9300.0]
    """

    e_c: float
    e_j: float
    e_l: float
    flux: float = 0.0

    def __post_init__(self) -> None:
        for name in ("e_c", "e_j", "e_l"):
            arrays.to_number(getattr(self, name), name)
        arrays.to_real(self.flux, "flux")

    def levels(self) -> Levels:
        """Diagonalise with scqubits, in a basis that is enlarged until the energies converge.

        Returns:
            The lowest 40 levels: their `energies` in rad/µs, and their charge and phase operators.
        """
        return _converged_levels(self)


@lru_cache(maxsize=256)
def _converged_levels(qubit: Fluxonium) -> Levels:
    try:
        import scqubits
    except ImportError:
        raise InputError(
            'scqubits is not installed: run pip install ".[circuit]", '
            "or give the qubit's omega_ge, omega_ef and ratio"
        ) from None
    before = np.zeros(MOST_LEVELS)
    for size in _BASIS_SIZES:
        made = scqubits.Fluxonium(
            EJ=qubit.e_j / GHZ, EC=qubit.e_c / GHZ, EL=qubit.e_l / GHZ, flux=qubit.flux, cutoff=size
        )
        energies, states = np.linalg.eigh(made.hamiltonian().real * GHZ)
        energies, states = energies[:MOST_LEVELS], states[:, :MOST_LEVELS]
        change = abs(energies - energies[0] - before)
        before = energies - energies[0]
        if (change <= np.where(np.arange(MOST_LEVELS) < 3, 1e-8, 1e-4) * before + 1e-6).all():
            return Levels.of(energies, made.phi_operator().real, states)
    raise InputError(f"the spectrum of this fluxonium has not converged in {size} levels")
