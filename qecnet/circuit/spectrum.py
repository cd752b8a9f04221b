"""χ and the emission bandwidth; and the paper's spectrum, of three levels in the rotating wave."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy.optimize

from qecnet.errors import InputError
from qecnet.units import MHZ

if TYPE_CHECKING:
    from qecnet.circuit.device import Device


class Ladders:
    """What follows from `energies`[n, level of b], given less ω_a for each excitation."""

    energies: np.ndarray

    @property
    def chi(self) -> np.ndarray:
        """[n] is how much the g–e transition moves when photon n + 1 is added."""
        return np.diff(self.energies[:, 1] - self.energies[:, 0])

    @property
    def bandwidth(self) -> float:
        """𝓑: the spread of the frequencies of the photons that the g ladder emits."""
        return float(np.ptp(np.diff(self.energies[:, 0])))


class Spectrum(Ladders):
    """The eigenstates of Δ₁|e⟩⟨e| + Δ₂|f⟩⟨f| + g₁(a†|g⟩⟨e| + √r a†|e⟩⟨f| + h.c.).

    Each number of excitations is a tridiagonal block of at most three states. Its levels cannot
    cross as the coupling is turned on, so the order of the bare energies labels them exactly,
    however strongly they mix.

    Attributes:
        energies: [n, level of b], in the frame that rotates at ω_a for each excitation.
        states: [n, level, k] is the amplitude of the bare state |n + level − k, k⟩.
    """

    def __init__(
        self, delta_1: float, delta_2: float, g_1: float, ratio: float, levels: int = 8
    ) -> None:
        self.energies, self.states = np.zeros((levels, 3)), np.zeros((levels, 3, 3))
        for total in range(levels + 2):
            size = min(3, total + 1)
            bare = np.array([0, delta_1, delta_2])[:size]
            links = g_1 * np.sqrt([total, ratio * max(0, total - 1)])[: size - 1]
            energies, vectors = np.linalg.eigh(np.diag(bare) + np.diag(links, -1))
            for rank, level in enumerate(np.argsort(bare)):
                if (n := total - level) < levels:
                    self.energies[n, level] = energies[rank]
                    vector = vectors[:, rank]
                    self.states[n, level, :size] = vector if vector[level] >= 0 else -vector

    @property
    def purity(self) -> float:
        """The least weight that a dressed g or e state has on its bare state."""
        return float(np.einsum("nkk->nk", self.states)[:, :2].min() ** 2)


def bandwidth_map(
    ratios: np.ndarray,
    detuning_ratios: np.ndarray,
    delta_1: float = 1000 * MHZ,
    g_1: float = 100 * MHZ,
) -> np.ndarray:
    """𝓑[Δ₂/Δ₁, r] over the levels 0 to 7. It is least where the two ratios are equal."""
    totals = np.arange(8)
    bare = delta_1 * np.array([[0, 1, d] for d in detuning_ratios], float)
    blocks = np.zeros((len(bare), len(ratios), len(totals), 3, 3))  # those of `Spectrum`
    blocks[..., range(3), range(3)] = bare[:, None, None]
    blocks[..., 1, 0] = g_1 * np.sqrt(totals)
    blocks[..., 2, 1] = g_1 * np.sqrt(np.outer(ratios, np.maximum(totals - 1, 0)))
    ground = np.zeros(blocks.shape[:3])
    for size, where in ((2, np.s_[1:2]), (3, np.s_[2:])):
        energies = np.linalg.eigvalsh(blocks[:, :, where, :size, :size])
        ranks = (bare[:, :size] < 0).sum(1)
        ground[:, :, where] = energies[range(len(bare)), :, :, ranks]
    return np.ptp(np.diff(ground), axis=-1)


def tune_oscillator(device: "Device", levels: int = 8) -> "Device":
    """The device with ω_a at the least bandwidth, which lies near Δ₂/Δ₁ = r."""
    r = device.ratio
    if abs(r - 2) < 0.1:
        raise InputError(transmon_advice(r))
    guess = (device.omega_ef + (1 - r) * device.omega_ge) / (2 - r)
    if guess <= 0:
        raise InputError(f"no oscillator frequency gives Δ₂/Δ₁ = r = {r:.3g} with this qubit")

    def bandwidth(omega_a: float) -> float:
        return replace(device, omega_a=omega_a).spectrum(levels).bandwidth

    reach = 0.1 * min(guess, abs(device.omega_ge - guess))
    grid = np.linspace(guess - reach, guess + reach, 201)
    best = int(np.clip(np.argmin([bandwidth(omega) for omega in grid]), 1, len(grid) - 2))
    found = scipy.optimize.minimize_scalar(bandwidth, bounds=grid[[best - 1, best + 1]])
    return replace(device, omega_a=float(found.x))


def transmon_advice(ratio: float) -> str:
    return (
        f"a qubit with r = {ratio:.3g}, like a transmon's 2, will not do: where the Kerr term "
        "cancels, χ = (g₁²/Δ₁)(r − 2)/(r − 1) vanishes too, and no tone can single out one level"
    )
