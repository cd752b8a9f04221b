"""Level 2's steps: decay and drives in turn, with all oscillations integrated in closed form.

`solvers.sparse` must resolve each oscillation, and takes 6 to 50 times as long for `distance2`.
"""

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
    places = exponent.rows * size + exponent.columns, np.arange(len(exponent.rows))
    gather = scipy.sparse.csr_array((exponent.amplitudes, places), (size**2, len(exponent.rows)))
    phases, turns = (np.exp(1j * exponent.frequencies * time) for time in (start, step))
    rates = decay.amplitudes * np.exp(1j * decay.frequencies * start)
    rate_turns = np.exp(1j * decay.frequencies * step)
    starts = np.searchsorted(decay.rows, np.arange(size**2 + 1))
    generator = scipy.sparse.csr_array((rates, decay.columns, starts), (size**2, size**2))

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

    def sandwich(left: Terms, right: Terms) -> Terms:  # ρ → left · ρ · right†
        i, j = np.indices((len(left.rows), len(right.rows))).reshape(2, -1)
        a, b = left.where(i), right.where(j)
        values, omegas = a.amplitudes * b.amplitudes.conj(), a.frequencies - b.frequencies
        return Terms(a.rows * n + b.rows, a.columns * n + b.columns, values, omegas)

    parts, identity = [], frames.in_frame(np.eye(n), np.zeros(n))
    for jump in jumps:
        halves = np.full(len(jump.rows), 0.5)
        decay = frames.pair_terms(jump, *matches(jump.rows, jump.rows), halves)  # −½ L†L
        parts += [sandwich(jump, jump), sandwich(decay, identity), sandwich(identity, decay)]
    return frames.merge(join(*parts))
