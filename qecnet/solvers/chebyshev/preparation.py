"""The work around the series: spectral bounds, scaling and unscaling, coefficients.

These are compiled too, because in NumPy they would take as long as the series itself. They
avoid BLAS, whose idle threads would keep busy the core that the helper thread needs.
"""

import numpy as np

from qecnet.solvers.simd import inline, kernel

_LANCZOS_STEPS = 14


@inline
def _square(z: complex) -> float:
    return z.real**2 + z.imag**2


@kernel
def nonzeros(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values, by rows. One pass, where `np.nonzero` takes several."""
    rows, columns = np.empty(matrix.size, np.uint32), np.empty(matrix.size, np.uint32)
    count = 0
    for i in range(len(matrix)):
        for j, value in enumerate(matrix[i]):
            if value != 0:
                rows[count], columns[count] = i, j
                count += 1
    values = np.empty(count, matrix.dtype)
    for e in range(count):
        values[e] = matrix[rows[e], columns[e]]
    return rows[:count], columns[:count], values


@kernel
def spectral_range(matrix: np.ndarray) -> tuple[float, float]:
    """The extreme eigenvalues of a finite Hermitian matrix, to about a percent of their spread."""
    n, (rows, columns, values) = len(matrix), nonzeros(matrix)
    diagonal = np.diag(matrix).real
    if (rows == columns).all():
        return diagonal.min(), diagonal.max()
    shift = diagonal.mean()
    vector = np.exp(1j * np.arange(n) ** 2) / np.sqrt(n)  # a fixed start, with no structure
    other = np.zeros_like(vector)
    steps = min(n, _LANCZOS_STEPS)
    tridiagonal = np.zeros((steps, steps))
    length = largest = 0.0
    for k in range(steps):
        for i in range(n):
            other[i] = -shift * vector[i] - length * other[i]
        for e in range(len(values)):  # by columns, so that one sum does not wait for the last
            other[columns[e]] += np.conj(values[e]) * vector[rows[e]]
        along = length = 0.0
        for i in range(n):
            along += (np.conj(vector[i]) * other[i]).real
        for i in range(n):
            other[i] -= along * vector[i]
            length += _square(other[i])
        tridiagonal[k, k], length, largest = along, np.sqrt(length), max(largest, abs(along))
        if k + 1 == steps or length <= 1e-10 * largest:
            break
        tridiagonal[k, k + 1] = tridiagonal[k + 1, k] = length
        other *= 1 / length
        vector, other, largest = other, vector, max(largest, length)
    ritz = np.linalg.eigvalsh(tridiagonal) + shift
    return min(ritz[0], diagonal.min()), max(ritz[-1], diagonal.max())


@kernel
def _add_decay(jump: np.ndarray, decay: np.ndarray) -> float:
    """Add L†L. Returns the fastest rate at which a level is both filled and emptied by L."""
    rows, columns, values = nonzeros(jump)
    filled, emptied, first = np.zeros(len(jump)), np.zeros(len(jump)), 0
    for e in range(len(values)):
        if rows[e] != columns[e]:
            filled[rows[e]] += _square(values[e])
            emptied[columns[e]] += _square(values[e])
        first = other = first if rows[first] == rows[e] else e
        while other < len(values) and rows[other] == rows[e]:
            decay[columns[e], columns[other]] += np.conj(values[e]) * values[other]
            other += 1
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
        cascade += _add_decay(jump, decay)
    size = np.trace(decay).real
    for value in hamiltonian.ravel():
        size += _square(value)
    if not np.isfinite(size):
        return operators, 0.0, 0.0, np.nan
    lowest, highest = spectral_range(hamiltonian)
    centre, focus = _ellipse(highest - lowest, spectral_range(decay)[1], cascade, duration)
    scale = 2 / focus
    # Taking out the mean energy changes nothing, and spares digits if it is large.
    shift = centre / 2 + 1j * np.trace(hamiltonian).real / n
    for i in range(n):
        for j in range(n):
            h, loss = hamiltonian[i, j], decay[i, j]
            operators[0, i, j] = complex(
                scale * (h.imag - loss.real / 2), scale * (-h.real - loss.imag / 2)
            )
        operators[0, i, i] += scale * shift
    given, scaled = jump_ops.ravel().view(np.float64), operators[1:].ravel().view(np.float64)
    for e in range(len(given)):
        scaled[e] = np.sqrt(scale) * given[e]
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
    rows, columns, values = nonzeros(hamiltonian)
    for state in states:
        weight, energy = np.trace(state).real, 0.0
        for e in range(len(values) if weight > 0.5 else 0):
            energy += (np.conj(state[rows[e], columns[e]]) * values[e]).real
        if weight > 0.5:
            lowest, highest = min(lowest, energy / weight), max(highest, energy / weight)
    decay, coupling, modes = np.zeros(n), np.zeros(n), np.empty(n, np.complex128)
    for jump in jump_ops:
        for i in range(n):
            for j in range(n):
                decay[j] += _square(jump[i, j]) if i != j else 0.0
    for e in range(len(values)):
        i, j, square = rows[e], columns[e], _square(values[e])
        if j != i and (decay[j] <= decay[i] or (decay[j] - decay[i]) ** 2 < square):
            coupling[i] += square
    for i in range(n):
        own = hamiltonian[i, i].real
        frequency = max(abs(own - lowest), abs(own - highest)) + np.sqrt(coupling[i])
        modes[i] = complex(-decay[i] / 2, min(frequency, spread))
    return modes


@kernel
def terms_for_modes(weights: np.ndarray, eigenvalues: np.ndarray, allowed: float) -> int:
    """After how many terms the series has converged for these eigenvalues of S."""
    needed = 1
    before, term = np.zeros_like(eigenvalues), np.ones_like(eigenvalues)
    for k in range(len(weights)):
        largest = 0.0
        for i in range(len(term)):
            largest = max(largest, _square(term[i]))
            before[i], term[i] = term[i], eigenvalues[i] * term[i] + before[i]
        needed = k + 1 if weights[k] ** 2 * largest > allowed**2 else needed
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
