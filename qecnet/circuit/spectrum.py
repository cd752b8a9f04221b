"""χ and the emission bandwidth, and the paper's spectrum: three levels in the rotating wave."""

from typing import Any

import numpy as np

from qecnet.units import MHZ


class Ladders:
    """χ and 𝓑, from `energies[n, level of b]`, which have ω_a subtracted for each excitation."""

    energies: np.ndarray

    @property
    def chi(self) -> np.ndarray:
        """The shift of the g–e transition as photon n + 1 is added: rad/µs, shape (levels − 1,)."""
        return np.diff(self.energies[:, 1] - self.energies[:, 0])

    @property
    def bandwidth(self) -> float:
        """𝓑, in rad/µs: the spread of the frequencies of the photons that the g ladder emits."""
        return float(np.ptp(np.diff(self.energies[:, 0])))


class Spectrum(Ladders):
    """The eigenstates of Δ₁|e⟩⟨e| + Δ₂|f⟩⟨f| + g₁(a†|g⟩⟨e| + √r a†|e⟩⟨f| + h.c.).

    Each number of excitations is a tridiagonal block of at most three states. Its levels cannot
    cross as the coupling is turned on, so the order of the bare energies labels them exactly,
    however strongly they mix.

    Args:
        delta_1: Δ₁ = ω_ge − ω_a, in rad/µs.
        delta_2: Δ₂ = ω_ge + ω_ef − 2ω_a, in rad/µs.
        g_1: the coupling of a to the g–e transition, in rad/µs.
        ratio: r = g₂²/g₁².
        levels: the number of photon numbers, from 0.

    Attributes:
        energies: [n, level of b] in rad/µs, less ω_a for each excitation; shape (levels, 3).
        states: [n, level, k] is the amplitude of the bare state |n + level − k, k⟩; shape
            (levels, 3, 3).

    Example:
        >>> from qecnet.circuit import Spectrum
        >>> from qecnet.units import MHZ
        >>> spectrum = Spectrum(1000 * MHZ, 1200 * MHZ, 100 * MHZ, ratio=1.2)
        >>> round(spectrum.bandwidth / MHZ, 4)
        0.0683
    """

    def __init__(
        self, delta_1: float, delta_2: float, g_1: float, ratio: float, levels: int = 8
    ) -> None:
        self.energies, self.states = np.zeros((levels, 3)), np.zeros((levels, 3, 3))
        for total in range(levels + 2):
            block = _block(delta_1, delta_2, g_1, ratio, total)
            energies, vectors = np.linalg.eigh(block)
            for rank, level in enumerate(np.argsort(block.diagonal())):
                if (n := total - level) < levels:
                    self.energies[n, level] = energies[rank]
                    vector = vectors[:, rank]
                    self.states[n, level, : total + 1] = vector if vector[level] >= 0 else -vector

    @property
    def purity(self) -> float:
        """The least weight that a dressed g or e state has on its bare state."""
        return float(np.einsum("nkk->nk", self.states)[:, :2].min() ** 2)


def _block(delta_1: float, delta_2: Any, g_1: float, ratio: Any, total: int) -> np.ndarray:
    """The lower triangle of H for `total` excitations. Δ₂ and r may be arrays that broadcast."""
    block = np.zeros((*np.broadcast(delta_2, ratio).shape, 3, 3))
    block[..., 1, 1], block[..., 2, 2] = delta_1, delta_2
    block[..., 1, 0] = g_1 * np.sqrt(total)
    block[..., 2, 1] = g_1 * np.sqrt(ratio * max(0, total - 1))
    return block[..., : total + 1, : total + 1]


def bandwidth_map(
    ratios: np.ndarray,
    detuning_ratios: np.ndarray,
    delta_1: float = 1000 * MHZ,
    g_1: float = 100 * MHZ,
) -> np.ndarray:
    """Map the bandwidth 𝓑 of the photon numbers 0 to 7, in the paper's model.

    It is least near where the two ratios are equal.

    Args:
        ratios: values of r = g₂²/g₁², shape (m,).
        detuning_ratios: values of Δ₂/Δ₁, shape (k,).
        delta_1: Δ₁ = ω_ge − ω_a, in rad/µs.
        g_1: the coupling of a to the g–e transition, in rad/µs.

    Returns:
        𝓑 in rad/µs, shape (k, m).

    Example:
        >>> from qecnet.circuit import bandwidth_map
        >>> from qecnet.units import MHZ
        >>> (bandwidth_map([1.2], [1.2, 1.5]) / MHZ).round(3).tolist()
        [[0.068], [0.251]]
    """
    delta_2, ground = delta_1 * np.array(detuning_ratios, float)[:, None], []
    for total in range(8):
        blocks = _block(delta_1, delta_2, g_1, np.array(ratios), total)
        rank = (blocks.diagonal(0, -2, -1) < 0).sum(-1, keepdims=True)  # the levels below g
        ground.append(np.take_along_axis(np.linalg.eigvalsh(blocks), rank, -1))
    return np.ptp(np.diff(np.dstack(ground)), axis=-1)


def transmon_advice(ratio: float) -> str:
    return (
        f"a qubit with r = {ratio:.3g}, like a transmon's 2, will not do: where the Kerr term "
        "cancels, χ = (g₁²/Δ₁)(r − 2)/(r − 1) vanishes too, and no tone can single out one level"
    )
