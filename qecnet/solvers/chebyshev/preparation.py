"""What the series needs before it starts: spectral bounds, scaled operators, coefficients.

These are compiled too, because in NumPy they would take as long as the series itself.
"""

import numpy as np

from qecnet.solvers.chebyshev.simd import kernel

_LANCZOS_STEPS = 14


@kernel
def spectral_range(matrix: np.ndarray) -> tuple[float, float]:
    """The extreme eigenvalues of a finite Hermitian matrix, to about a percent of their spread."""
    n = len(matrix)
    diagonal = np.diag(matrix).real
    if np.sum(matrix != 0) == np.sum(diagonal != 0):
        return diagonal.min(), diagonal.max()
    shift = diagonal.mean()
    vector = np.exp(1j * np.arange(n) ** 2) / np.sqrt(n)  # a fixed start, with no structure
    before = np.zeros_like(vector)
    steps = min(n, _LANCZOS_STEPS)
    tridiagonal = np.zeros((steps, steps))
    length = 0.0
    for k in range(steps):
        product = matrix @ vector - shift * vector - length * before
        tridiagonal[k, k] = np.vdot(vector, product).real
        product -= tridiagonal[k, k] * vector
        length = np.sqrt(np.vdot(product, product).real)
        if k + 1 == steps or length <= 1e-10 * np.abs(tridiagonal).max():
            break
        tridiagonal[k, k + 1] = tridiagonal[k + 1, k] = length
        before, vector = vector, product / length
    ritz = np.linalg.eigvalsh(tridiagonal) + shift
    return min(ritz[0], diagonal.min()), max(ritz[-1], diagonal.max())


@kernel
def scale_operators(
    hamiltonian: np.ndarray, jump_ops: np.ndarray, least_focus: float
) -> tuple[np.ndarray, float, float, float]:
    """G and the jumps of S = 2(𝓛 + c)/f, as one array; then c, f and the spread of H.

    The spread is NaN if the input is not finite.
    """
    count, n, _ = jump_ops.shape
    operators = np.empty((1 + count, n, n), np.complex128)
    decay = np.zeros((n, n), np.complex128)
    for jump in jump_ops:
        for row in jump:
            for p in range(n):
                if row[p] != 0:
                    for q in range(n):
                        decay[p, q] += np.conj(row[p]) * row[q]
    if not np.isfinite(np.vdot(hamiltonian.ravel(), hamiltonian.ravel()) + decay.sum()):
        return operators, 0.0, 0.0, np.nan
    lowest, highest = spectral_range(hamiltonian)
    centre = spectral_range(decay)[1] / 2
    focus = max(highest - lowest, centre / 2, least_focus)
    scale = 2 / focus
    # Taking out the mean energy changes nothing, and spares digits if it is large.
    shift = centre / 2 + 0.5j * (highest + lowest)
    for i in range(n):
        for j in range(n):
            element = -1j * hamiltonian[i, j] - 0.5 * decay[i, j] + (shift if i == j else 0)
            operators[0, i, j] = scale * element
            for k in range(count):
                operators[1 + k, i, j] = np.sqrt(scale) * jump_ops[k, i, j]
    return operators, centre, focus, highest - lowest


@kernel
def coefficients(phase: float, decay: float, count: int) -> np.ndarray:
    """e^(−decay) · 2(k + 1) Jₖ₊₁(phase)/phase for k < count, where count is well above phase.

    Miller's downward recurrence gives all orders at once, which `scipy.special.jv` cannot.
    """
    bessel = np.zeros(count + 32)
    bessel[-2] = 1e-280
    for k in range(len(bessel) - 2, 0, -1):
        bessel[k - 1] = 2 * k / phase * bessel[k] - bessel[k + 1]
        if abs(bessel[k - 1]) > 1e100:
            bessel *= 1e-100
    bessel /= bessel[0] + 2 * bessel[2::2].sum()
    return bessel[1 : count + 1] * np.arange(1, count + 1) * (2 * np.exp(-decay) / phase)
