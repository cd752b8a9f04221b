"""The work around the series: spectral bounds, scaling and unscaling, coefficients.

These are compiled too, because in NumPy they would take as long as the series itself.
"""

import numpy as np

from qecnet.solvers.simd import kernel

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
def _cascade_rate(jump: np.ndarray) -> float:
    """The fastest rate at which one level is both filled from others and emptied into others."""
    filled, emptied = np.zeros(len(jump)), np.zeros(len(jump))
    for i in range(len(jump)):
        for j in range(len(jump)):
            if i != j and jump[i, j] != 0:
                filled[i] += abs(jump[i, j]) ** 2
                emptied[j] += abs(jump[i, j]) ** 2
    return np.sqrt((filled * emptied).max())


@kernel
def _ellipse(spread: float, decay: float, cascade: float, duration: float) -> tuple[float, float]:
    """The centre c and the focus f. The factors are those that gave the fewest terms.

    The series converges on ellipses about −c with foci ±if. The one through the steady state
    reaches ±i√(f² + c²), so f may be less than the spread of H. A long cascade of jumps, as down
    an oscillator's ladder, makes 𝓛 act as if its spectrum were wider than it is.
    """
    widening = cascade * min(1.0, cascade * duration / 30)
    centre, height = (decay + 0.6 * widening) / 2, spread + 0.3 * widening
    return centre, max(np.sqrt(max(height**2 - 1.5 * centre**2, centre**2 / 4)), 0.1 / duration)


@kernel
def scale_operators(
    hamiltonian: np.ndarray, jump_ops: np.ndarray, duration: float
) -> tuple[np.ndarray, float, float, float]:
    """G and the jumps of S = 2(𝓛 + c)/f, as one array; then c, f and the spread of H.

    The spread is NaN if the input is not finite.
    """
    count, n, _ = jump_ops.shape
    operators = np.empty((1 + count, n, n), np.complex128)
    decay = np.zeros((n, n), np.complex128)
    cascade = 0.0
    for jump in jump_ops:
        cascade += _cascade_rate(jump)
        for row in jump:
            for p in range(n):
                if row[p] != 0:
                    for q in range(n):
                        decay[p, q] += np.conj(row[p]) * row[q]
    if not np.isfinite(np.vdot(hamiltonian.ravel(), hamiltonian.ravel()) + decay.sum()):
        return operators, 0.0, 0.0, np.nan
    lowest, highest = spectral_range(hamiltonian)
    centre, focus = _ellipse(highest - lowest, spectral_range(decay)[1], cascade, duration)
    scale = 2 / focus
    # Taking out the mean energy changes nothing, and spares digits if it is large.
    shift = centre / 2 + 1j * np.trace(hamiltonian).real / n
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


@kernel
def coherence_modes(
    hamiltonian: np.ndarray, jump_ops: np.ndarray, states: np.ndarray, spread: float
) -> np.ndarray:
    """For each level, about the eigenvalue of 𝓛 for its coherence with the states.

    Couplings to levels that decay much faster only damp it, and do not add to its frequency.
    """
    n, lowest, highest = len(hamiltonian), np.inf, -np.inf
    for k in range(len(states)):
        weight, energy = 0.0, 0.0
        for i, j in np.ndindex(n, n):
            weight += states[k, i, j].real * (i == j)
            energy += (states[k, i, j].conjugate() * hamiltonian[i, j]).real
        if weight > 0.5:
            lowest, highest = min(lowest, energy / weight), max(highest, energy / weight)
    decay, modes = np.zeros(n), np.empty(n, np.complex128)
    for k, i, j in np.ndindex(jump_ops.shape):
        decay[j] += (i != j) * (jump_ops[k, i, j].real ** 2 + jump_ops[k, i, j].imag ** 2)
    for i in range(n):
        coupling = 0.0
        for j in range(n):
            square = hamiltonian[i, j].real ** 2 + hamiltonian[i, j].imag ** 2
            if j != i and (decay[j] <= decay[i] or (decay[j] - decay[i]) ** 2 < square):
                coupling += square
        own = hamiltonian[i, i].real
        frequency = max(abs(own - lowest), abs(own - highest)) + np.sqrt(coupling)
        modes[i] = complex(-decay[i] / 2, min(frequency, spread))
    return modes


@kernel
def terms_for_modes(weights: np.ndarray, eigenvalues: np.ndarray, allowed: float) -> int:
    """After how many terms the series has converged for these eigenvalues of S."""
    needed = 1
    for eigenvalue in eigenvalues:
        before, term = 0j, 1 + 0j
        for k in range(len(weights)):
            if k >= needed and weights[k] ** 2 * (term.real**2 + term.imag**2) > allowed**2:
                needed = k + 1
            before, term = term, eigenvalue * term + before
    return min(needed, len(weights) - 4)


@kernel
def collect_gradients(
    entries: tuple[np.ndarray, np.ndarray],
    sums: tuple[np.ndarray, np.ndarray],
    jump_ops: np.ndarray,
    scale: float,
) -> tuple[np.ndarray, np.ndarray]:
    """From the kernels' sums, which are cleared, the gradients for H and the jump operators."""
    n = jump_ops.shape[2]
    by_hamiltonian, by_decay = np.zeros((n, n), np.complex128), np.zeros((n, n), np.complex128)
    for e in range(len(sums[0])):
        i, k, value = entries[0][e, 0], entries[0][e, 1], scale * sums[0][e]
        by_hamiltonian[i, k] -= 1j * value
        by_hamiltonian[k, i] += 1j * np.conj(value)
        by_decay[i, k] -= value
        by_decay[k, i] -= np.conj(value)
    by_jumps = np.zeros_like(jump_ops)
    for e in range(len(sums[1])):
        op, j, q = entries[1][e]
        by_jumps[op, j, q] = 2 * np.sqrt(scale) * sums[1][e] + np.vdot(by_decay[q], jump_ops[op, j])
    sums[0][:], sums[1][:] = 0, 0
    return by_hamiltonian, by_jumps
