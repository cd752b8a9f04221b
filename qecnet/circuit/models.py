"""The circuit's master equation at levels 2 and 3, and how each is integrated."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qecnet.circuit.compiler import Program
from qecnet.devices import frames
from qecnet.errors import InputError
from qecnet.inputs import limits
from qecnet.solvers import evolve
from qecnet.solvers.simd import kernel
from qecnet.solvers.terms import Terms, join

_FAINT_DECAY = 1e-5  # of the photon loss rate
_FAINT_LINK = 1e-3  # the amplitude that a term must bring to a state, for that state to be kept
_FINE_PHASE = 0.6  # of the fastest crosstalk, in one step of level 2
_DECAY_PER_SPLIT = 0.1  # of the fastest decay, between two applications of the dissipators
_SLOW_PHASE = 0.05  # of the fastest jump operator, in one step of level 3


class Model:
    """H and the jump operators as `Terms`, on the states that can be reached.

    Level 2 keeps each tone's action on every transition within the comb of photon numbers, and
    level 3 only on resonant ones. In both, whatever is faster acts through second order.
    """

    def __init__(self, program: Program, level: int) -> None:
        self.level, width = level, program.linewidth
        chi = program.device.spectrum(program.hardware.dims[0]).chi
        self.cutoff = max(width, 1.2 * abs(chi).sum()) if level == 2 else width
        hamiltonian = frames.average(program.hamiltonian(), self.cutoff, width)
        # Level 3 takes long steps, and so lets the bath tell apart all lines but the g ladder's.
        ladder = np.ptp(np.diff(program.frame.reshape(program.hardware.dims)[:, 0, 0]))
        resolution = width if level == 2 else min(width, 2 * ladder + 1e-7)
        jumps = []
        for op in program.jump_ops():
            jump = frames.in_frame(op, program.frame)
            jump = jump.where(abs(jump.amplitudes) ** 2 > _FAINT_DECAY * program.device.loss)
            jumps += frames.split_by_frequency(jump, resolution)
        reach = abs(hamiltonian.amplitudes) / np.maximum(abs(hamiltonian.frequencies), width)
        self.states = _reachable(program, join(hamiltonian.where(reach > _FAINT_LINK), *jumps))
        self.size = len(self.states)
        self.hamiltonian = self._restrict(hamiltonian)
        self.jumps = [kept for jump in jumps if len((kept := self._restrict(jump)).rows)]
        self._superoperator = _as_superoperator(self.jumps, self.size)
        self.fastest_decay = sum(program.decay_rates) + program.device.loss * len(chi)
        self.fastest_decay += sum(np.linalg.norm(op, 2) ** 2 for op in program.jump_ops()[3:])
        every = join(*self.jumps)
        strong = abs(every.amplitudes) ** 2 > 0.1 * program.device.loss
        self.drift = abs(every.frequencies[strong]).max(initial=0)

    def _restrict(self, whole: Terms) -> Terms:
        kept = whole.where(np.isin(whole.rows, self.states) & np.isin(whole.columns, self.states))
        rows, columns = np.searchsorted(self.states, [kept.rows, kept.columns])
        return kept._replace(rows=rows, columns=columns)

    def run(self, operators: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        """The operators (b, size, size) at each of the sorted times, from t = 0."""
        if self.level == 2:
            step, rate = self._split_step, self.fastest_decay / _DECAY_PER_SPLIT
        else:
            step, rate = self._averaged_step, self.drift / _SLOW_PHASE
        if rate * times[-1] > limits.MAX_WORK:
            raise InputError(f"simulating {times[-1]:g} µs would take too many steps at this level")
        now = 0.0
        for time in times:
            edges = np.linspace(now, time, max(1, math.ceil((time - now) * rate)) + 1)
            for start, end in itertools.pairwise(edges) if time > now else ():
                operators = step(operators, start, end)
            now = time
            yield operators

    def _jump_ops(self, start: float, end: float) -> list[np.ndarray]:
        middle = (start + end) / 2
        return [jump.mean(self.size, middle, middle) for jump in self.jumps]

    def _averaged_step(self, operators: np.ndarray, start: float, end: float) -> np.ndarray:
        h, jumps = self.hamiltonian.mean(self.size, start, end), self._jump_ops(start, end)
        h = (h + h.conj().T) / 2
        return evolve(h, jumps, operators, [end - start], "chebyshev", tolerance=1e-9)[0].numpy()

    def _split_step(self, operators: np.ndarray, start: float, end: float) -> np.ndarray:
        """Half the decay, the drives in steps that resolve all crosstalk, and the other half."""
        fastest = abs(self.hamiltonian.frequencies).max(initial=0)
        fastest += 30 * abs(self.hamiltonian.amplitudes).max(initial=0)
        steps = max(1, math.ceil((end - start) * fastest / _FINE_PHASE))
        unitary = _unitary(*self.hamiltonian, self.size, start, (end - start) / steps, steps)
        decay = self._dissipator((start + end) / 2) * ((end - start) / 2)

        def damp(operators: np.ndarray) -> np.ndarray:
            total = term = operators.reshape(len(operators), -1).T
            for order in range(1, 5):
                term = decay @ term / order
                total = total + term
            return total.T.reshape(operators.shape)

        return damp(unitary @ damp(operators) @ unitary.conj().T)

    def _dissipator(self, time: float) -> scipy.sparse.coo_array:
        rows, columns, amplitudes, frequencies = self._superoperator
        values = amplitudes * np.exp(1j * frequencies * time)
        return scipy.sparse.coo_array((values, (rows, columns)), shape=(self.size**2,) * 2)


def _reachable(program: Program, links: Terms) -> np.ndarray:
    size = len(program.frame)
    graph = scipy.sparse.csr_array(
        (abs(links.amplitudes), (links.columns, links.rows)), (size, size)
    )
    seeds = np.flatnonzero(program.embed(np.ones((1, program.reduction.scheme.size))))
    distances = scipy.sparse.csgraph.dijkstra(graph, indices=seeds, unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(distances))


def _as_superoperator(jumps: list[Terms], n: int) -> Terms:
    """Σ 𝒟[L], acting on flattened matrices."""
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


@kernel
def _unitary(
    rows: np.ndarray,
    columns: np.ndarray,
    amplitudes: np.ndarray,
    frequencies: np.ndarray,
    size: int,
    start: float,
    step: float,
    steps: int,
) -> np.ndarray:
    """The product of exp(−i∫H) over short steps. Terms of one element must be adjacent."""
    angles = frequencies * step
    values = -1j * step * amplitudes * np.sinc(angles / (2 * np.pi))
    values *= np.exp(1j * (frequencies * start + angles / 2))
    turns = np.exp(1j * angles)
    is_new = np.ones(len(rows), np.bool_)
    is_new[1:] = (rows[1:] != rows[:-1]) | (columns[1:] != columns[:-1])
    element_of, firsts = np.cumsum(is_new) - 1, np.flatnonzero(is_new)
    elements = np.empty(len(firsts), np.complex128)
    unitary = np.eye(size).astype(np.complex128)
    term, product = np.empty_like(unitary), np.empty_like(unitary)
    for _ in range(steps):
        elements[:] = 0
        for t in range(len(values)):
            elements[element_of[t]] += values[t]
            values[t] *= turns[t]
        term[:] = unitary
        for order in (1, 2):  # the exponent is tiny
            product[:] = 0
            for e in range(len(firsts)):
                source, target = term[columns[firsts[e]]], product[rows[firsts[e]]]
                factor = elements[e] / order
                for k in range(size):
                    target[k] += factor * source[k]
            unitary += product
            term, product = product, term
    return unitary
