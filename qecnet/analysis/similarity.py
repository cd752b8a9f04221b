"""How alike two codes are, whatever their logical basis and their place in phase space."""

from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.optimize

from qecnet.analysis.phase_space import mode_state

_SPARE_LEVELS = 16  # room to displace a code without meeting the cutoff
_ANGLES = 1024


def is_oscillator(dims: Sequence[int], jump_ops: np.ndarray) -> bool:
    """Whether the first mode loses photons as an oscillator does, so that it has a phase space."""
    rest = np.eye(int(np.prod(dims[1:])))
    a = np.kron(_destroy(dims[0]), rest)
    overlaps = [abs(np.vdot(a, jump)) / (np.linalg.norm(jump) or 1) for jump in jump_ops]
    return dims[0] > 2 and bool(max(overlaps, default=0) > (1 - 1e-9) * np.linalg.norm(a))


def subspace_overlap(first: np.ndarray, second: np.ndarray) -> float:
    """d·Tr[ρ₁ρ₂] for the maximally mixed states of two codes, given as orthonormal rows."""
    return float(np.linalg.norm(first.conj() @ second.T) ** 2 / len(first))


def centred_state(code: np.ndarray, dims: Sequence[int], levels: int | None = None) -> np.ndarray:
    """The oscillator's state for a code, displaced so that ⟨a⟩ = 0."""
    state = np.pad(mode_state(code, dims), (0, (levels or dims[0]) + _SPARE_LEVELS - dims[0]))
    return _displaced(state, -np.trace(_destroy(len(state)) @ state))


def rotated_overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The largest Tr[ρ₁ρ₂] over rotations of ρ₂ in phase space."""
    levels = np.arange(len(first))
    harmonics = np.zeros(_ANGLES, complex)
    np.add.at(harmonics, np.subtract.outer(levels, levels) % _ANGLES, first.conj() * second)
    return float(np.fft.fft(harmonics).real.max())


def phase_space_overlap(
    first: np.ndarray, first_dims: Sequence[int], second: np.ndarray, second_dims: Sequence[int]
) -> float:
    """d·Tr[ρ₁ρ₂] of two codes' oscillator states, at the best rotation and displacement."""
    levels = max(first_dims[0], second_dims[0])
    one, other = (
        centred_state(first, first_dims, levels),
        centred_state(second, second_dims, levels),
    )
    best = scipy.optimize.minimize(
        lambda shift: -rotated_overlap(_displaced(one, complex(*shift)), other),
        [0.0, 0.0],
        method="Nelder-Mead",
        options={"initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]], "xatol": 1e-3, "fatol": 1e-7},
    )
    return len(first) * -float(best.fun)


def _destroy(levels: int) -> np.ndarray:
    return np.diag(np.sqrt(np.arange(1, levels)), 1)


@cache
def _momentum_basis(levels: int) -> tuple[np.ndarray, np.ndarray]:
    a = _destroy(levels)
    return np.linalg.eigh(1j * (a.T - a))


def _displaced(state: np.ndarray, alpha: complex) -> np.ndarray:
    momenta, basis = _momentum_basis(len(state))
    turned = np.exp(1j * np.angle(alpha) * np.arange(len(state)))[:, None] * basis
    displacement = turned * np.exp(-1j * abs(alpha) * momenta) @ turned.conj().T
    return displacement @ state @ displacement.conj().T
