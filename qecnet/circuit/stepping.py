"""Level 2's steps: decay and drives in turn, with all oscillations integrated in closed form."""

import numpy as np
import scipy.sparse

from qecnet.devices import frames
from qecnet.solvers.terms import Terms, join, matches

_FAINT_TURN = 1e-9  # rad in one step
_ORDERS = range(1, 5)  # of the Taylor series; the exponents are about 0.1


def split_steps(
    hamiltonian: Terms, decay: Terms, operators: np.ndarray, start: float, end: float, count: int
) -> np.ndarray:
    """`count` steps of operators (b, n, n). `decay` is from `as_superoperator`."""
    size, step = operators.shape[-1], (end - start) / count
    exponent = magnus(hamiltonian, step)
    places = exponent.rows * size + exponent.columns
    indices = np.arange(len(places))
    gather = scipy.sparse.csr_array(
        (exponent.amplitudes, (places, indices)), (size**2, len(places))
    )
    phases, turns = (np.exp(1j * exponent.frequencies * time) for time in (start, step))
    rates = decay.amplitudes * np.exp(1j * decay.frequencies * start)
    rate_turns, edges = np.exp(1j * decay.frequencies * step), np.arange(size**2 + 1)
    generator = scipy.sparse.csr_array(
        (rates, decay.columns, np.searchsorted(decay.rows, edges)), (size**2,) * 2
    )

    def damp(operators: np.ndarray, time: float) -> np.ndarray:
        total = term = np.ascontiguousarray(operators.reshape(len(operators), -1).T)
        for order in _ORDERS:
            term = generator @ term * (time / order)
            total = total + term
        return np.ascontiguousarray(total.T).reshape(operators.shape)

    for index in range(count):
        operators = damp(operators, step if index else step / 2)
        half = (gather @ phases).reshape(size, size) / 2
        even = np.eye(size) + half @ half / 3
        unitary = np.linalg.solve(even - half, even + half)  # Padé's form keeps the trace exactly
        operators = unitary @ operators @ unitary.conj().T
        phases *= turns
        generator.data *= rate_turns
    return damp(operators, step / 2)


def magnus(hamiltonian: Terms, step: float) -> Terms:
    """The logarithm of the propagator from t to t + step, to second order, as a function of t."""

    def integral(omega: np.ndarray) -> np.ndarray:
        return step * np.exp(0.5j * omega * step) * np.sinc(omega * step / (2 * np.pi))

    rows, columns, amplitudes, omegas = hamiltonian
    first = hamiltonian._replace(amplitudes=-1j * amplitudes * integral(omegas))
    p, q = matches(columns, rows)
    fastest = np.maximum(abs(omegas[p]), abs(omegas[q]))
    felt = abs(amplitudes[p] * amplitudes[q]) * step > _FAINT_TURN * fastest
    p, q = (index[felt & (fastest * step > 1e-4)] for index in (p, q))
    swapped = abs(omegas[p]) > abs(omegas[q])
    slow, fast = np.where(swapped, omegas[[q, p]], omegas[[p, q]])
    ordered = (integral(slow + fast) - integral(slow)) / (1j * fast)
    commutator = np.where(swapped, -1, 1) * (2 * ordered - integral(slow) * integral(fast))
    values = -amplitudes[p] * amplitudes[q] * commutator / 2
    both = frames.merge(join(first, Terms(rows[p], columns[q], values, slow + fast)))
    return both.where(abs(both.amplitudes) > _FAINT_TURN)


def as_superoperator(jumps: list[Terms], n: int) -> Terms:
    """Σ 𝒟[L], acting on flattened matrices, with its rows in order."""
    parts, every = [], np.arange(n)[:, None]
    for jump in jumps:
        first, second = np.indices((len(jump.rows),) * 2).reshape(2, -1)
        one, other = jump.where(first), jump.where(second)
        values = one.amplitudes * other.amplitudes.conj()
        omegas = one.frequencies - other.frequencies
        parts.append(
            Terms(one.rows * n + other.rows, one.columns * n + other.columns, values, omegas)
        )
        same = one.rows == other.rows  # these make up L†L
        i, j = other.columns[same], one.columns[same]
        halves, omegas = np.tile(-values[same] / 2, n), np.tile(omegas[same], n)
        parts.append(Terms((i * n + every).ravel(), (j * n + every).ravel(), halves, omegas))
        parts.append(Terms((every * n + j).ravel(), (every * n + i).ravel(), halves, omegas))
    return frames.merge(join(*parts))
