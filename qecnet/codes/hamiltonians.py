"""The textbook way to undo an error."""

import numpy as np


def error_to_code(code: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Σ |ψᵢ⟩⟨χᵢ|, where χᵢ is the part of error·ψᵢ outside the code, made orthonormal.

    Words that the error annihilates, or leaves within the code, are left out.
    """
    damaged = code @ error.T
    outside = damaged - damaged @ code.conj().T @ code
    left, sizes, right = np.linalg.svd(outside, full_matrices=False)
    kept = sizes > 1e-9 * np.linalg.norm(damaged)
    return code.T @ (left[:, kept] @ right[kept]).conj()
