"""The circuit's Hamiltonian and decay operators, as matrices on a ⊗ b ⊗ c."""

from functools import reduce

import numpy as np

from qecnet.circuit.device import Device
from qecnet.systems.operators import destroy


class Hardware:
    """H(t) = H₀ + ε₁(t)·drives[0] + ε₂(t)·drives[1], in the lab frame and the basis of H₀.

    The states are the dressed |n, level of b, level of c⟩ with n < `levels`, in that order.

    Attributes:
        energies: the diagonal of H₀.
        drives: the cosine and the sine terms of both SQUIDs, to all orders.
        lowering: the bare operators a, b and c.
    """

    def __init__(self, device: Device, levels: int) -> None:
        self.dims = (levels, 3, 2)
        spectrum, bare_levels = device.spectrum(levels), levels + 8  # so that cos is exact
        n, b, c = np.unravel_index(np.arange(6 * levels), self.dims)
        self.energies = spectrum.energies[n, b] + device.omega_a * (n + b) + device.omega_c * c
        dressing = np.zeros((bare_levels, 3, 2, len(n)))
        for k in range(3):
            (states,) = np.nonzero(n + b >= k)
            photons = (n + b - k)[states]
            dressing[photons, k, c[states], states] = spectrum.states[n, b, k][states]
        basis = dressing.reshape(-1, len(n))

        modes = [destroy(bare_levels), np.diag([1, device.ratio**0.5], 1), destroy(2)]
        ones = [np.eye(len(mode)) for mode in modes]
        bare = [reduce(np.kron, [*ones[:i], mode, *ones[i + 1 :]]) for i, mode in enumerate(modes)]
        x_a, x_b, x_c = (phi * (op + op.T) for phi, op in zip(device.zero_point, bare, strict=True))
        ab, bc = _exp_i(x_a + x_b), _exp_i(x_b + x_c)
        g = device.squid_energies
        drives = [g[0] * ab.real + g[1] * bc.real, g[2] * ab.imag + g[3] * bc.imag]
        self.drives = basis.T @ np.array(drives) @ basis
        self.lowering = basis.T @ np.array(bare) @ basis

    def index(self, photons: int, qubit: int = 0, reset: int = 0) -> int:
        return int(np.ravel_multi_index((photons, qubit, reset), self.dims))


def _exp_i(symmetric: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(symmetric)
    return vectors * np.exp(1j * values) @ vectors.T
