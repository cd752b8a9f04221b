"""The decay rates of the logical information.

The slowest modes of 𝓛 can be leakage, so modes are chosen by how much of the logical operators
they carry. They come from a block Arnoldi iteration with exp(𝓛τ), started from those operators.
It sees only modes that they reach, finds them at any frequency, and never forms the n² × n² 𝓛.
"""

from typing import NamedTuple

import numpy as np
import torch

from qecnet.errors import InputError, SolverError
from qecnet.objectives import MasterEquation, best_unprotected
from qecnet.scheme import Scheme

_MOST_BLOCKS = 80
_SETTLED = 1e-7  # residual of a mode
_MOST_WORK = 3e4  # ‖𝓛‖τ


class LogicalDecay(NamedTuple):
    """The d² − 1 modes that carry most of the traceless logical operators, slowest first."""

    rates: np.ndarray  # in 1/µs
    weights: np.ndarray  # the share that each carries; near 1 if it alone tells the decay


def logical_decay(scheme: Scheme) -> LogicalDecay:
    words = len(scheme.code)
    if words < 2:
        raise InputError("a single state holds no logical information to decay")
    if scheme.device:
        raise InputError(
            "tones have no constant decay modes: use analysis.lifetime_us for a device"
        )
    step, count = _time_step(scheme), words**2 - 1
    basis = block = _traceless_operators(scheme.code)
    images = np.zeros((0, basis.shape[1]))
    for blocks in range(1, _MOST_BLOCKS + 1):
        latest = _propagate(scheme, block, step)
        images = np.concatenate([images, latest])
        block = _new_directions(latest, basis)
        if blocks % 4 == 0 or not len(block):
            factors, modes = np.linalg.eig(basis @ images.T)
            weights = abs(np.einsum("bm,mb->m", modes[:count], np.linalg.pinv(modes)[:, :count]))
            chosen = np.argsort(-weights)[:count]
            residuals = np.linalg.norm(block @ images.T @ modes[:, chosen], axis=0)
            if residuals.max() < _SETTLED:
                rates = -np.log(np.maximum(abs(factors[chosen]), 1e-300)) / step
                rates[rates * step < 1e-9] = 0
                order = np.argsort(rates)
                return LogicalDecay(rates[order], weights[chosen][order])
        basis = np.concatenate([basis, block])
    raise SolverError("the logical information does not settle into a few decaying modes")


def lifetime_gain(scheme: Scheme) -> float:
    """How much longer the code lives than unprotected storage: the ratio of summed rates.

    It is infinite for a code that never decays, and NaN if the reference does not either.
    """
    protected, bare = (logical_decay(s).rates.sum() for s in (scheme, best_unprotected(scheme)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(bare / protected)


def _time_step(scheme: Scheme) -> float:
    """About the time in which an error occurs, so that only slow modes outlast one step."""
    states = np.concatenate([scheme.code, scheme.reference])
    error_rate = np.linalg.norm(scheme.idle_jump_ops @ states.T) ** 2 / len(states)
    if not error_rate:
        return scheme.duration
    hamiltonian, jump_ops = scheme.slices()[0]
    fastest = 2 * np.linalg.norm(hamiltonian, 2) + sum(np.linalg.norm(j, 2) ** 2 for j in jump_ops)
    step = float(min(1 / error_rate, _MOST_WORK / (fastest or error_rate)))
    return step if scheme.is_constant else scheme.duration * max(1, round(step / scheme.duration))


def _traceless_operators(code: np.ndarray) -> np.ndarray:
    """An orthonormal basis. A Hermitian matrix is held as the real vector of Re + Im."""
    words = len(code)
    identity = np.eye(words).reshape(1, -1)
    real = np.linalg.svd(identity)[2][1:].reshape(-1, words, words)
    return _as_real(code.T @ _as_hermitian(real) @ code.conj())


def _as_hermitian(real: np.ndarray) -> np.ndarray:
    return (1 + 1j) / 2 * real + (1 - 1j) / 2 * real.swapaxes(1, 2)


def _as_real(matrices: np.ndarray) -> np.ndarray:
    return (matrices.real + matrices.imag).reshape(len(matrices), -1)


def _propagate(scheme: Scheme, vectors: np.ndarray, time: float) -> np.ndarray:
    states = _as_hermitian(vectors.reshape(-1, scheme.size, scheme.size))
    motion = MasterEquation.of(scheme, tolerance=1e-11)
    return _as_real(motion.advance(torch.from_numpy(states), 0, time, time).numpy())


def _new_directions(vectors: np.ndarray, basis: np.ndarray) -> np.ndarray:
    for smallest in (1e-9, 0.5):  # twice, as once leaves rounding errors that build up
        vectors = vectors - vectors @ basis.T @ basis
        _, sizes, directions = np.linalg.svd(vectors, full_matrices=False)
        vectors = directions[sizes > smallest]
    return vectors
