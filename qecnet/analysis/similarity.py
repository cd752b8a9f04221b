"""How alike two codes are, whatever their logical basis and their place in phase space."""

import contextlib
import itertools
from collections.abc import Sequence
from functools import cache

import numpy as np
import scipy.optimize

from qecnet.analysis.phase_space import mode_state
from qecnet.codes import named_code
from qecnet.errors import InputError
from qecnet.systems.operators import destroy

_SPARE_LEVELS = 16  # room to displace a code without meeting the cutoff
_ANGLES = 1024


def subspace_overlap(first: np.ndarray, second: np.ndarray) -> float:
    """d·Tr[ρ₁ρ₂] for the maximally mixed states of two codes, given as orthonormal rows."""
    return float(np.linalg.norm(first.conj() @ second.T) ** 2 / len(first))


def centred_state(code: np.ndarray, dims: Sequence[int], levels: int | None = None) -> np.ndarray:
    """The oscillator's state for a code, displaced so that ⟨a⟩ = 0."""
    state = np.pad(mode_state(code, dims), (0, (levels or dims[0]) + _SPARE_LEVELS - dims[0]))
    return _displaced(state, -np.trace(destroy(len(state)) @ state))


def rotated_overlap(first: np.ndarray, second: np.ndarray) -> float:
    """The largest Tr[ρ₁ρ₂] over rotations of ρ₂ in phase space."""
    levels = np.arange(len(first))
    harmonics = np.zeros(_ANGLES, complex)
    np.add.at(harmonics, np.subtract.outer(levels, levels) % _ANGLES, first.conj() * second)
    return float(np.fft.fft(harmonics).real.max())


def phase_space_overlap(
    first: np.ndarray, first_dims: Sequence[int], second: np.ndarray, second_dims: Sequence[int]
) -> float:
    """How alike two codes are in their first mode, at the best rotation and displacement.

    Args:
        first: one code's words as rows, shape (d, n).
        first_dims: the number of levels of each of its modes.
        second: the other code's words.
        second_dims: the number of levels of each of its modes.

    Returns:
        d·Tr(ρ₁ρ₂) of the codes' maximally mixed states, which is 1 for the same code.

    Example:
        >>> from qecnet import analysis, codes
        >>> code = codes.binomial(cutoff=5)
        >>> rotated = code * [1, 1, 1, 1, -1]  # by π/4, up to the words' phases
        >>> round(analysis.phase_space_overlap(code, [5], rotated, [5]), 4)
        1.0
    """
    levels = max(first_dims[0], second_dims[0])
    one = centred_state(first, first_dims, levels)
    other = centred_state(second, second_dims, levels)
    best = scipy.optimize.minimize(
        lambda shift: -rotated_overlap(_displaced(one, complex(*shift)), other),
        [0.0, 0.0],
        method="Nelder-Mead",
        options={"initial_simplex": [[0, 0], [0.2, 0], [0, 0.2]], "xatol": 1e-3, "fatol": 1e-7},
    )
    return len(first) * -float(best.fun)


def nearest_named_code(code: np.ndarray, dims: Sequence[int]) -> tuple[str, float]:
    """The known qubit code that is most like this one.

    Args:
        code: two words as rows, shape (2, n). The first mode is the oscillator.
        dims: the number of levels of each mode, with product n.

    Returns:
        Its name, as `named_code` takes it, and the `phase_space_overlap` with it.
    """
    levels = max(dims[0], 12)
    names = ["sqrt3", "sqrt3-variant", "sqrt17"]
    names += [f"fock:{m},{n}" for m, n in itertools.combinations(range(min(levels, 20)), 2)]
    names += [f"binomial:{n},{s}" for n in (1, 2, 3) for s in (1, 2, 3)]
    names += [f"cat:{alpha:.2f},{legs}" for legs in (2, 4, 6) for alpha in np.arange(1, 4, 0.05)]
    known = {}
    for name in names:
        with contextlib.suppress(InputError):  # too large for this cutoff
            known[name] = named_code(name, levels)
    ours = centred_state(code, dims, levels)
    rough = {n: rotated_overlap(ours, centred_state(c, [levels])) for n, c in known.items()}
    close = sorted(known, key=lambda name: -rough[name])[:4]
    overlaps = {name: phase_space_overlap(code, dims, known[name], [levels]) for name in close}
    best = max(overlaps, key=overlaps.__getitem__)
    return best, overlaps[best]


@cache
def _momentum_basis(levels: int) -> tuple[np.ndarray, np.ndarray]:
    a = destroy(levels)
    return np.linalg.eigh(1j * (a.T - a))


def _displaced(state: np.ndarray, alpha: complex) -> np.ndarray:
    momenta, basis = _momentum_basis(len(state))
    turned = np.exp(1j * np.angle(alpha) * np.arange(len(state)))[:, None] * basis
    displacement = turned * np.exp(-1j * abs(alpha) * momenta) @ turned.conj().T
    return displacement @ state @ displacement.conj().T
