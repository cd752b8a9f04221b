"""The dressed states of the oscillator and the qubit, with every coupling term and level."""

from typing import NamedTuple, Self

import numpy as np
import scipy.optimize

from qecnet.circuit.qubit import Levels
from qecnet.circuit.spectrum import Ladders
from qecnet.errors import InputError
from qecnet.systems.operators import destroy
from qecnet.units import HZ, MHZ

_SIZES = [(4, 12), (6, 16), (8, 20), (11, 26), (14, 32), (18, 40)]  # spare photons; qubit levels
_CONVERGED = 1 * HZ
_MOST_MIXED = 0.25  # the weight of a state one photon away, which is what makes χ
_MOST_FOREIGN = 0.01  # and that of any other
_CLOSE = 10 * MHZ  # a gap that a small error of fabrication closes
_FELT = 1000 * HZ  # the least coupling across such a gap that matters


def state_name(photons: int, level: int) -> str:
    return f"|{photons},{'gef'[level] if level < 3 else level}⟩"


class Resonance(NamedTuple):
    """A state (photons, qubit level) that is in use, and one that it should keep clear of."""

    state: tuple[int, int]
    other: tuple[int, int]
    gap: float
    weight: float

    def __str__(self) -> str:
        ours, theirs = state_name(*self.state), state_name(*self.other)
        return f"{ours} lies {abs(self.gap) / MHZ:.3g} MHz from {theirs} ({self.weight:.1e} of it)"


class DressedSpectrum(Ladders):
    """The eigenstates of ω_a a†a + H_b + g₁ · i(a† − a) · n/|n_ge|.

    Dressed states are paired with bare states so that the total overlap is greatest. So no label
    is used twice or lost, however close a resonance is.

    Args:
        qubit: the levels of b, from `Circuit.qubit` or `Fluxonium.levels`.
        omega_a: the oscillator's frequency, in rad/µs.
        coupling: g₁, in rad/µs.
        levels: the number of photon numbers to keep, from 0.
        spare: how many more photon numbers the basis has.

    Attributes:
        dims: the numbers of photon numbers and of qubit levels in the basis.
        energies: [n, level of b] above the ground state in rad/µs, less ω_a for each excitation;
            shape (levels, dims[1]).
        states: [n, level, m, k] is the amplitude of the bare state |m, k⟩.
        change: the most that a g or an e level moved when `converged` last enlarged the basis,
            in rad/µs.

    Example:
        >>> from qecnet.config import load_circuit
        >>> from qecnet.units import MHZ
        >>> spectrum = load_circuit(model="converged").spectrum()
        >>> round(float(spectrum.chi[0]) / MHZ, 2)
        -10.53
    """

    change = np.nan

    def __init__(
        self, qubit: Levels, omega_a: float, coupling: float, levels: int, spare: int
    ) -> None:
        self.qubit, self.dims = qubit, (levels + spare, len(qubit.energies))
        a, b = destroy(self.dims[0]), qubit.lowering
        n, k = np.indices(self.dims)
        bare = np.diag((omega_a * n + qubit.energies[k]).ravel())
        values, vectors = np.linalg.eigh(bare + coupling * np.kron(a.T - a, b - b.T))
        order = scipy.optimize.linear_sum_assignment(vectors**2, maximize=True)[1]
        vectors = vectors[:, order] * np.where(vectors[np.arange(len(order)), order] < 0, -1, 1)
        self._absolute = (values[order] - values[order[0]]).reshape(self.dims)
        self.energies = (self._absolute - omega_a * (n + k))[:levels]
        self.states = vectors.T.reshape(self.dims * 2)[:levels]

    @classmethod
    def rough(cls, qubit: Levels, omega_a: float, coupling: float, levels: int) -> Self:
        """Diagonalise in a small basis, for scanning many designs.

        Args:
            qubit: the levels of b, from `Circuit.qubit` or `Fluxonium.levels`.
            omega_a: the oscillator's frequency, in rad/µs.
            coupling: g₁, in rad/µs.
            levels: the number of photon numbers to keep, from 0.

        Returns:
            The spectrum with at most ten qubit levels, and three spare photon numbers.
        """
        return cls(qubit.lowest(10), omega_a, coupling, levels, 3)

    @classmethod
    def converged(cls, qubit: Levels, omega_a: float, coupling: float, levels: int) -> Self:
        """Add photon numbers and qubit levels until no g or e level moves by 1 Hz.

        Args:
            qubit: the levels of b, from `Circuit.qubit` or `Fluxonium.levels`.
            omega_a: the oscillator's frequency, in rad/µs.
            coupling: g₁, in rad/µs.
            levels: the number of photon numbers to keep, from 0.

        Returns:
            The spectrum in the last basis.

        Raises:
            InputError: the levels still move in the largest basis.
        """
        before = np.array(np.inf)
        for spare, count in _SIZES:
            spectrum = cls(qubit.lowest(count), omega_a, coupling, levels, spare)
            spectrum.change = float(abs(spectrum.energies[:, :2] - before).max())
            if spectrum.change < _CONVERGED:
                return spectrum
            before = spectrum.energies[:, :2]
        raise InputError(
            f"the dressed levels still move by {spectrum.change / HZ:.3g} Hz with {count} levels "
            "of the qubit: the coupling is too strong for its g–e charge element"
        )

    @property
    def purity(self) -> float:
        """The least weight that a dressed g or e state has on its bare state."""
        return float((np.einsum("nknk->nk", self.states[:, :2, : len(self.states), :2]) ** 2).min())

    def resonances(self, levels: int | None = None) -> list[Resonance]:
        """Find the states that a g or an e level mixes with, or nearly crosses.

        Args:
            levels: how many photon numbers to look at; by default all.

        Returns:
            The pairs of states, each with its gap in rad/µs, the most mixed first.
        """
        weights = self.states[:levels, :2] ** 2
        n, k, m, other = np.indices(weights.shape)
        gaps = self._absolute[m, other] - self._absolute[n, k]
        mixed = weights > np.where(abs(n - m) == 1, _MOST_MIXED, _MOST_FOREIGN)
        close = (abs(gaps) < _CLOSE) & (weights**0.5 * abs(gaps) > _FELT)
        found = [
            Resonance((i, j), (p, q), float(gaps[i, j, p, q]), float(weights[i, j, p, q]))
            for i, j, p, q in np.argwhere((mixed | close) & ((n != m) | (k != other))).tolist()
        ]
        return sorted(found, key=lambda resonance: -resonance.weight)
