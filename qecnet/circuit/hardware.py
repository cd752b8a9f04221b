"""The circuit's Hamiltonian and decay operators, as matrices on a ⊗ b ⊗ c."""

import numpy as np

from qecnet.circuit.dressed import DressedSpectrum
from qecnet.circuit.parameters import Circuit
from qecnet.circuit.spectrum import Spectrum
from qecnet.systems.operators import destroy

_QUBIT_LEVELS = 12  # the dressed ones that are kept, for the Stark shifts that they cause
_SPARE_PHOTONS = 8  # so that cos is exact


class Hardware:
    """H(t) = H₀ + ε₁(t)·drives[0] + ε₂(t)·drives[1], in the lab frame and the basis of H₀.

    The states are the dressed |n, level of b, level of c⟩ with n < `levels`, in that order.

    Attributes:
        spectrum: the device's own, unless a rougher one is given.
        energies: the diagonal of H₀.
        drives: the cosine and the sine terms of both SQUIDs, to all orders.
        lowering: the bare operators a, b and c, less any part that would raise the energy.
        numbers: the label of each state, for a, b and c.
    """

    def __init__(
        self, device: Circuit, levels: int, spectrum: Spectrum | DressedSpectrum | None = None
    ) -> None:
        self.spectrum = spectrum = spectrum or device.spectrum(levels)
        phi_a, phi_b, phi_c = device.zero_point
        if isinstance(spectrum, DressedSpectrum):
            states, b = spectrum.states[:, :_QUBIT_LEVELS], spectrum.qubit.lowering
            turn_b = spectrum.qubit.exp_i(phi_b)
        else:
            states, b = _product_states(spectrum), np.diag([1, device.ratio**0.5], 1)
            turn_b = _exp_i(phi_b, b)
        self.dims, photons = (*states.shape[:2], 2), states.shape[2]
        n, k, c = self.numbers = np.indices(self.dims).reshape(3, -1)
        self.energies = spectrum.energies[n, k] + device.omega_a * (n + k) + device.omega_c * c
        basis = states.reshape(len(n) // 2, -1)

        def dressed(on_a: np.ndarray, on_b: np.ndarray, on_c: np.ndarray) -> np.ndarray:
            return np.kron(basis @ np.kron(on_a, on_b) @ basis.T, on_c)

        one_a, one_b, one_c = np.eye(photons), np.eye(len(b)), np.eye(2)
        turn_a = _exp_i(phi_a, destroy(photons + _SPARE_PHOTONS))[:photons, :photons]
        ab, bc = dressed(turn_a, turn_b, one_c), dressed(one_a, turn_b, _exp_i(phi_c, destroy(2)))
        g = device.squid_energies
        self.drives = np.array([g[0] * ab.real + g[1] * bc.real, g[2] * ab.imag + g[3] * bc.imag])
        bare = (destroy(photons), one_b, one_c), (one_a, b, one_c), (one_a, one_b, destroy(2))
        downward = self.energies[:, None] < self.energies
        self.lowering = np.array([dressed(*factors) for factors in bare]) * downward

    @classmethod
    def rough(cls, device: Circuit, levels: int) -> "Hardware":
        """The converged model in a smaller basis, for trying many circuits."""
        spectrum = DressedSpectrum.rough(device.qubit(), device.omega_a, device.coupling, levels)
        return cls(device, levels, spectrum)

    def index(self, photons: int, qubit: int = 0, reset: int = 0) -> int:
        return int(np.ravel_multi_index((photons, qubit, reset), self.dims))


def _product_states(spectrum: Spectrum) -> np.ndarray:
    """The paper's dressed states, laid out as those of a `DressedSpectrum`."""
    levels = len(spectrum.states)
    states = np.zeros((levels, 3, levels + 2, 3))
    for n, level, k in np.argwhere(spectrum.states):
        states[n, level, n + level - k, k] = spectrum.states[n, level, k]
    return states


def _exp_i(zero_point: float, lowering: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(zero_point * (lowering + lowering.T))
    return vectors * np.exp(1j * values) @ vectors.T
