"""Analytic drives. A *coupling* H̃ acts on the oscillator, and enters as H̃ ⊗ |g⟩⟨e| + h.c."""

import numpy as np

from qecnet.codes.named import sqrt3
from qecnet.inputs import ArrayLike, arrays
from qecnet.systems.operators import destroy
from qecnet.units import MHZ


def with_ancilla(coupling: ArrayLike, max_drive: float = 10 * MHZ) -> np.ndarray:
    """The Hamiltonian H̃ ⊗ |g⟩⟨e| + h.c. of an oscillator and a two-level ancilla.

    Args:
        coupling: H̃, shape (cutoff, cutoff).
        max_drive: the modulus to which the largest element is scaled, in rad/µs.

    Returns:
        The Hamiltonian in rad/µs, shape (2·cutoff, 2·cutoff).

    Example:
        >>> from qecnet import codes
        >>> drive = codes.with_ancilla([[0, 1], [0, 0]], max_drive=3)
        >>> float(drive[0, 3].real)  # couples |0, g⟩ to |1, e⟩
        3.0
    """
    matrix = arrays.to_operator(coupling, "coupling")
    drive = np.kron(matrix, destroy(2)) * max_drive / (abs(matrix).max() or 1)
    return drive + drive.conj().T


def error_to_code(code: np.ndarray, error: np.ndarray) -> np.ndarray:
    """The operator Σ |ψᵢ⟩⟨χᵢ|, which takes each error state back to its word.

    χᵢ is the part of error·ψᵢ outside the code, made orthonormal. Words that the error annihilates,
    or leaves within the code, are left out.

    Args:
        code: orthonormal words as rows, shape (d, n).
        error: shape (n, n).

    Returns:
        A matrix of shape (n, n).

    Example:
        >>> import qutip
        >>> from qecnet import codes
        >>> back = codes.error_to_code(codes.fock(1, 3, cutoff=4), qutip.destroy(4).full())
        >>> abs(back).diagonal(-1).round(6).tolist()  # |1⟩⟨0| + |3⟩⟨2|
        [1.0, 0.0, 1.0]
    """
    damaged = code @ error.T
    outside = damaged - damaged @ code.conj().T @ code
    left, sizes, right = np.linalg.svd(outside, full_matrices=False)
    kept = sizes > 1e-9 * np.linalg.norm(damaged)
    return code.T @ (left[:, kept] @ right[kept]).conj()


def recovery_coupling(code: ArrayLike, error: ArrayLike | None = None) -> np.ndarray:
    """The textbook H̃ = Σ |χᵢ⟩⟨ψᵢ|, with which an ancilla turns each error state into its word.

    Args:
        code: d kets of the oscillator, or an array (d, cutoff).
        error: shape (cutoff, cutoff). By default, photon loss.

    Returns:
        H̃ for `with_ancilla`, shape (cutoff, cutoff).

    Example:
        >>> from qecnet import codes
        >>> coupling = codes.recovery_coupling(codes.fock(1, 3, cutoff=4))
        >>> abs(coupling).diagonal(1).round(6).tolist()  # |0⟩⟨1| + |2⟩⟨3|
        [1.0, 0.0, 1.0]
    """
    cutoff = arrays.to_numpy(code, "code").shape[1]
    words = arrays.orthonormalise(arrays.to_kets(code, "code", [cutoff]), "the code words")
    matrix = destroy(cutoff) if error is None else arrays.to_operator(error, "error", [cutoff])
    return error_to_code(words, matrix).conj().T


def sqrt3_coupling(stabilised: bool = True, *, cutoff: int = 20) -> np.ndarray:
    """The paper's distance-2 H̃ for the √3 code.

    It is the textbook recovery, plus terms between unused states that cancel each element beyond
    distance 2.

    Args:
        stabilised: whether to add the terms that hold the words against their drift to fewer
            photons while none is lost.
        cutoff: the number of levels of the oscillator.

    Returns:
        H̃ for `with_ancilla`, shape (cutoff, cutoff).

    Example:
        >>> from qecnet import codes
        >>> rows, columns = codes.sqrt3_coupling().nonzero()
        >>> int(abs(rows - columns).max())
        2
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
