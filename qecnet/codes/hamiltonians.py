"""Analytic drives. A *coupling* H̃ acts on the oscillator, and enters as H̃ ⊗ |g⟩⟨e| + h.c."""

import numpy as np

from qecnet.codes.named import sqrt3
from qecnet.inputs import arrays
from qecnet.inputs.arrays import ArrayLike
from qecnet.systems.operators import destroy
from qecnet.units import MHZ


def with_ancilla(coupling: ArrayLike, max_drive: float = 10 * MHZ) -> np.ndarray:
    """H̃ ⊗ |g⟩⟨e| + h.c., scaled so that its largest element has modulus `max_drive`."""
    matrix = arrays.to_operator(coupling, "coupling")
    drive = np.kron(matrix, destroy(2)) * max_drive / (abs(matrix).max() or 1)
    return drive + drive.conj().T


def error_to_code(code: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Σ |ψᵢ⟩⟨χᵢ|, where χᵢ is the part of error·ψᵢ outside the code, made orthonormal.

    Words that the error annihilates, or leaves within the code, are left out.
    """
    damaged = code @ error.T
    outside = damaged - damaged @ code.conj().T @ code
    left, sizes, right = np.linalg.svd(outside, full_matrices=False)
    kept = sizes > 1e-9 * np.linalg.norm(damaged)
    return code.T @ (left[:, kept] @ right[kept]).conj()


def recovery_coupling(code: ArrayLike, error: ArrayLike | None = None) -> np.ndarray:
    """The textbook H̃ = Σ |χᵢ⟩⟨ψᵢ|, which turns each error state back into its word.

    Args:
        code: d kets of the oscillator, or an array (d, cutoff).
        error: shape (cutoff, cutoff). By default, photon loss.
    """
    cutoff = arrays.to_numpy(code, "code").shape[1]
    words = arrays.orthonormalise(arrays.to_kets(code, "code", [cutoff]), "the code words")
    matrix = destroy(cutoff) if error is None else arrays.to_operator(error, "error", [cutoff])
    return error_to_code(words, matrix).conj().T


def sqrt3_coupling(stabilised: bool = True, *, cutoff: int = 20) -> np.ndarray:
    """The paper's distance-2 H̃ for the √3 code.

    It is the textbook recovery, plus terms between unused states that cancel each element beyond
    distance 2. The stabilising terms also hold the words against their drift to fewer photons
    while none is lost.
    """
    code = sqrt3(cutoff=cutoff).real
    a1, a4, a6 = code[1, [1, 4, 6]]
    ket = np.eye(cutoff)
    spare4 = a4 * ket[1] - a1 * ket[4]
    spare5 = a1 * ket[1] + a4 * ket[4] - (a1**2 + a4**2) / a6 * ket[6]
    spare6 = a1 * ket[0] + 2 * a4 * ket[3] - (a1**2 + 4 * a4**2) / (6**0.5 * a6) * ket[5]
    spare4, spare5, spare6 = (v / np.linalg.norm(v) for v in (spare4, spare5, spare6))

    coupling = recovery_coupling(code).real
    far = abs(np.subtract.outer(range(cutoff), range(cutoff))) > 2
    terms = np.array([np.outer(spare6, spare4), np.outer(spare6, spare5)])
    betas = np.linalg.lstsq(terms[:, far].T, -coupling[far], rcond=None)[0]
    coupling = coupling + np.tensordot(betas, terms, 1)
    if stabilised:
        coupling += np.outer(spare4, ket[2]) + np.outer(a6 * ket[4] - a4 * ket[6], ket[5])
    return np.where(abs(coupling) > 1e-12, coupling, 0.0)
