"""Rough times of the methods for a constant 𝓛, in seconds on one core. Only their ratios matter."""

import math

import numpy as np

ALWAYS_WHOLE = 160  # elements of ρ, up to which 𝓛 is exponentiated whole
_MOST_WHOLE = 2600


def speed(hamiltonian: np.ndarray, jump_ops: np.ndarray) -> float:
    """About the terms of the series for each unit of time."""
    energies = hamiltonian.diagonal().real
    couplings = np.linalg.norm(hamiltonian - np.diag(energies), axis=1).max()
    decay = np.linalg.norm(jump_ops, axis=(0, 1)).max() ** 2 if len(jump_ops) else 0.0
    return math.hypot(np.ptp(energies) + 3 * couplings, decay)


def _row_length(hamiltonian: np.ndarray, jump_ops: np.ndarray) -> float:
    return 1 + (np.count_nonzero(hamiltonian) + np.count_nonzero(jump_ops)) / len(hamiltonian)


def _term_seconds(hamiltonian: np.ndarray, jump_ops: np.ndarray) -> float:
    return 3e-7 + 4e-10 * hamiltonian.size * (4 + _row_length(hamiltonian, jump_ops))


def series_seconds(
    hamiltonian: np.ndarray, jump_ops: np.ndarray, duration: float, gradient: bool
) -> float:
    terms = 20 + speed(hamiltonian, jump_ops) * duration
    return (4 if gradient else 1) * terms * _term_seconds(hamiltonian, jump_ops)


def whole_seconds(size: int, work: float, gradient: bool) -> float:
    """For the dense exponential of 𝓛 on `size` elements, with ‖𝓛‖·T = `work`."""
    if size > _MOST_WHOLE:
        return math.inf
    products = 8 + math.log2(1 + work)
    return (1 + 5 * gradient) * (5e-4 + 6e-11 * size**3 * products)


def krylov_seconds(
    hamiltonian: np.ndarray, jump_ops: np.ndarray, duration: float, gradient: bool
) -> float:
    size = hamiltonian.size
    if size <= ALWAYS_WHOLE:
        return whole_seconds(size, speed(hamiltonian, jump_ops) * duration, gradient)
    factoring = min(1e-8 * size**1.5 * _row_length(hamiltonian, jump_ops) ** 2, 1e-10 * size**3)
    survey = 1200 * _term_seconds(hamiltonian, jump_ops)
    return survey + factoring + (2 + gradient) * (4e-3 + 6e-6 * size)


def adjoint_seconds(
    hamiltonian: np.ndarray, jump_ops: np.ndarray, duration: float, words: int
) -> float:
    """For a value alone, of that many code words."""
    products = (2 + 2 * len(jump_ops)) * (1e-5 + 1.5e-10 * words**2 * len(hamiltonian) ** 3)
    return 5 * speed(hamiltonian, jump_ops) * duration * (5e-5 + products)
