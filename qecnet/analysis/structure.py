"""What a scheme is made of: how correctable its code is, and which couplings do the work."""

from typing import Any, NamedTuple

import numpy as np

from qecnet.analysis.fidelity import occupations
from qecnet.analysis.phase_space import mode_first, photon_distributions
from qecnet.analysis.similarity import nearest_named_code
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.systems.operators import is_oscillator, stored_quanta


class Coupling(NamedTuple):
    """The drive term amplitude · |row⟩⟨column| (+ h.c.), between basis states."""

    row: int
    column: int
    amplitude: complex  # in rad/µs


def knill_laflamme(scheme: Scheme) -> dict[int, float]:
    """For each idle jump operator L that acts on the code, how far {1, L} is from correctable.

    With L scaled so that ⟨L†L⟩ = 1 on the code, it is the root mean square of the traceless
    parts of L and L†L within the code: 0 if the conditions hold, and √2 for (|0⟩, |1⟩).
    """
    code, violations = scheme.code, {}
    for index, jump in enumerate(scheme.idle_jump_ops):
        damaged = jump @ code.T
        rate = np.linalg.norm(damaged) ** 2 / len(code)
        if rate > 1e-4 * np.linalg.norm(jump, 2) ** 2:
            linear, quadratic = code.conj() @ damaged / rate**0.5, damaged.conj().T @ damaged / rate
            blocks = np.array([linear, quadratic])
            blocks -= np.einsum("bii,jk->bjk", blocks, np.eye(len(code))) / len(code)
            violations[index] = float(np.linalg.norm(blocks) / len(code) ** 0.5)
    return violations


def _check_explicit(scheme: Scheme) -> None:
    if not scheme.protection.is_explicit:
        raise InputError("only ideal drives are elements of one H: a device has scheme.tones")


def _peak(matrices: np.ndarray) -> np.ndarray:
    """Each element at the slice of time in which it is largest."""
    stack = matrices.reshape(-1, *matrices.shape[-2:])
    return np.take_along_axis(stack, abs(stack).argmax(0)[None], 0)[0]


def hamiltonian_distance(scheme: Scheme, couplings: list[Coupling] | None = None) -> int:
    """The most quanta of the storage that one element of H, or of `couplings`, spans."""
    _check_explicit(scheme)
    if couplings is None:
        sizes = abs(_peak(scheme.hamiltonian))
        rows, columns = np.nonzero(sizes > 1e-9 * sizes.max())
    else:
        rows, columns = np.array([c[:2] for c in couplings], int).reshape(-1, 2).T
    photons = stored_quanta(scheme.dims, scheme.storage)
    return int(abs(photons[rows] - photons[columns]).max(initial=0))


def couplings_in_use(
    scheme: Scheme, weakest: float = 0.02, emptiest: float = 1e-4
) -> list[Coupling]:
    """The drives that matter, strongest first.

    Training leaves arbitrary values on levels that are never reached. A drive is in use if one of
    its two states holds over `emptiest` of the population, and it is over `weakest` of the
    strongest such drive.
    """
    _check_explicit(scheme)
    reached = occupations(scheme).max(0) > emptiest
    drive = np.triu(_peak(scheme.hamiltonian - scheme.drift)) * (reached[:, None] | reached)
    pairs = np.argwhere(abs(drive) > weakest * abs(drive).max())
    found = [Coupling(int(i), int(j), complex(drive[i, j])) for i, j in pairs]
    return sorted(found, key=lambda coupling: -round(abs(coupling.amplitude), 6))


def code_facts(scheme: Scheme) -> dict[str, Any]:
    """The keys of `evaluate` that describe the code alone."""
    photons = photon_distributions(scheme.code, scheme.dims, scheme.storage)
    levels = np.arange(photons.shape[1])
    means, mode, nearest = photons @ levels, scheme.storage[0], None
    is_qubit_in_one_mode = len(scheme.code) == 2 and len(scheme.storage) == 1
    if is_qubit_in_one_mode and is_oscillator(scheme.dims, scheme.idle_jump_ops, mode):
        name, overlap = nearest_named_code(*mode_first(scheme.code, scheme.dims, mode))
        nearest = {"name": name, "overlap": overlap}
    names = scheme.unprotected().channel_names()
    return {
        "knill_laflamme": [
            {"jump_op": index, "channel": names[index], "violation": violation}
            for index, violation in knill_laflamme(scheme).items()
        ],
        "photon_number": float(means.mean()),
        "photon_means": means.tolist(),
        "photon_variances": np.maximum(photons @ levels**2 - means**2, 0).tolist(),
        "photon_distributions": photons.tolist(),
        "nearest_code": nearest,
    }
