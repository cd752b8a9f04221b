"""The circuit's master equation at levels 2 and 3, and how each is integrated.

For `distance2`, level 3 takes 3 to 6 times as long by `solvers.sparse`, and 5 by `AveragedModel`.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph

from qecnet.circuit.compiler import Program
from qecnet.circuit.split_step import as_superoperator, split_steps
from qecnet.devices import frames
from qecnet.errors import InputError
from qecnet.inputs import limits
from qecnet.solvers import evolve
from qecnet.solvers.terms import Terms, join

_FAINT_DECAY = 1e-5  # of the photon loss rate
_FAINT_LINK = 1e-3  # the amplitude that a term must bring to a state, for that state to be kept
_DECAY_PER_SPLIT = 0.1  # of the fastest decay, between two applications of the dissipators
_SLOW_PHASE = 0.05  # of the fastest jump operator, in one step of level 3


class Model:
    """H and the jump operators as `Terms`, on the states that can be reached.

    Level 2 keeps each tone's action on every transition within the comb of photon numbers, and
    level 3 only on resonant ones. In both, whatever is faster acts through second order.
    """

    def __init__(self, program: Program, level: int) -> None:
        self.level, width = level, program.linewidth
        chi = program.hardware.spectrum.chi
        self.cutoff = max(width, 1.2 * abs(chi).sum()) if level == 2 else width
        ladders = program.hardware.numbers[1] < 2
        among = ladders if program.device.model == "converged" else None
        hamiltonian = frames.average(program.hamiltonian(), self.cutoff, width, among)
        # For long steps, level 3 gives each emission line a jump operator, but one to the g ladder.
        ladder = np.ptp(np.diff(program.frame.reshape(program.hardware.dims)[:, 0, 0]))
        resolution = width if level == 2 else min(width, 2 * ladder + 1e-7)
        jumps = []
        for op in program.jump_ops():
            jump = frames.in_frame(op, program.frame)
            felt = abs(jump.amplitudes) ** 2 > _FAINT_DECAY * program.device.loss
            jump = jump.where(felt & (program.hardware.numbers[1, jump.columns] < 4))
            jumps += frames.split_by_frequency(jump, resolution)
        reach = abs(hamiltonian.amplitudes) / np.maximum(abs(hamiltonian.frequencies), width)
        links = [jump.where(ladders[jump.rows]) for jump in jumps]
        reached = _reachable(program, join(hamiltonian.where(reach > _FAINT_LINK), *links))
        self.states = np.union1d(reached, len(ladders) - 1)
        self.size, self._kept = len(self.states), np.isin(np.arange(len(ladders)), self.states)
        self.hamiltonian = self._restrict(hamiltonian)
        self.jumps = [kept for jump in jumps if len((kept := self._restrict(jump)).rows)]
        self.jumps += self._leaks(join(*jumps))
        self.fastest_decay = sum(program.decay_rates) + program.device.loss * len(chi)
        self.fastest_decay += sum(np.linalg.norm(op, 2) ** 2 for op in program.jump_ops()[3:])
        every = join(*self.jumps)
        strong = abs(every.amplitudes) ** 2 > 0.1 * program.device.loss
        self.drift = abs(every.frequencies[strong]).max(initial=0)

    def _restrict(self, whole: Terms) -> Terms:
        kept = whole.where(self._kept[whole.rows] & self._kept[whole.columns])
        rows, columns = np.searchsorted(self.states, [kept.rows, kept.columns])
        return kept._replace(rows=rows, columns=columns)

    def _leaks(self, jumps: Terms) -> list[Terms]:
        """Decay to a state that is not kept counts as failure: it leads to the last state."""
        rows, columns, amplitudes, _ = jumps
        leaving = np.bincount(columns, abs(amplitudes) ** 2 * ~self._kept[rows], len(self._kept))
        return [
            Terms(*np.atleast_1d(self.size - 1, source, complex(rate**0.5), 0.0))
            for source, rate in enumerate(leaving[self.states])
            if rate
        ]

    def run(self, operators: np.ndarray, times: np.ndarray) -> Iterator[np.ndarray]:
        """The operators (b, size, size) at each of the sorted times, from t = 0."""
        rate = self.drift / _SLOW_PHASE
        if self.level == 2:
            strongest = abs(self.hamiltonian.amplitudes).max(initial=0)
            rate = max(self.fastest_decay, strongest) / _DECAY_PER_SPLIT
            decay = as_superoperator(self.jumps, self.size)
        if rate * times[-1] > limits.MAX_WORK:
            raise InputError(f"simulating {times[-1]:g} µs would take too many steps at this level")
        now = 0.0
        for time in times:
            count = max(1, math.ceil((time - now) * rate))
            if time > now and self.level == 2:
                operators = split_steps(self.hamiltonian, decay, operators, now, time, count)
            elif time > now:
                for start, end in itertools.pairwise(np.linspace(now, time, count + 1)):
                    operators = self._averaged_step(operators, start, end)
            now = time
            yield operators

    def _averaged_step(self, operators: np.ndarray, start: float, end: float) -> np.ndarray:
        h, middle = self.hamiltonian.mean(self.size, start, end), (start + end) / 2
        jumps = [jump.mean(self.size, middle, middle) for jump in self.jumps]
        h = (h + h.conj().T) / 2
        return evolve(h, jumps, operators, [end - start], "chebyshev", tolerance=1e-8)[0].numpy()


def _reachable(program: Program, links: Terms) -> np.ndarray:
    shape = (len(program.frame),) * 2
    graph = scipy.sparse.csr_array((abs(links.amplitudes), (links.columns, links.rows)), shape)
    seeds = np.flatnonzero(program.embed(np.ones((1, program.reduction.scheme.size))))
    distances = scipy.sparse.csgraph.dijkstra(graph, indices=seeds, unweighted=True, min_only=True)
    return np.flatnonzero(np.isfinite(distances))
