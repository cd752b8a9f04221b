"""The series for exp(𝓛t): its error control, and its reverse.

The spectrum of 𝓛 lies near −c ± if, with c half the fastest decay and f the spread of H. With
S = 2(𝓛 + c)/f, the recurrence of `kernels` generates Chebyshev polynomials of the second kind,
and exp(𝓛t) = e^(−ct) Σ 2(k + 1) Jₖ₊₁(ft)/(ft) · φₖ.

𝓛 is not normal, so no choice of c and f is safe for every system. The series is therefore
watched as it is summed. If its terms do not die out, or grow so large that their cancellation
would cost the tolerance, the step is halved. Short steps always work, as a Taylor series does.
"""

import math
from dataclasses import dataclass

import numpy as np

from qecnet import limits
from qecnet.errors import SolverError
from qecnet.solvers.chebyshev import kernels
from qecnet.solvers.chebyshev.layout import align, aligned_cells, make_layout, make_stencil
from qecnet.solvers.chebyshev.preparation import coefficients, scale_operators
from qecnet.solvers.chebyshev.simd import LANES, TILE
from qecnet.solvers.lindbladian import Support

_TAPE_BYTES = 3 * 2**29  # the most that the terms of one step may occupy
_SPARE_BYTES = 2**27  # a tape up to this size is kept for the next call
_MAX_PHASE = 600.0  # of one step, so that the tape of a long evolution stays small
_MAX_DECAY = 100.0  # ct of one step, so that neither e^(−ct) nor ‖φₖ‖² leaves the float range
_ROUNDING = 1e-14  # error per unit of the largest term, with room for its build-up
_MAX_HALVINGS = 12

_spare_memory: list[np.ndarray] = []  # the system would have to zero fresh pages for each call


@dataclass
class Step:
    """One application of the series: what the backward pass needs to know of it."""

    start: np.ndarray  # the packed matrices before the step
    coefficients: np.ndarray


class Series:
    """exp(𝓛t) for one Lindbladian, acting on packed groups of four Hermitian matrices.

    `support` names the gradients that `reverse` will sum; None means that it is never called.
    There is one tape, which holds the terms of the latest step. Earlier steps are recomputed.
    """

    def __init__(
        self,
        hamiltonian: np.ndarray,
        jump_ops: np.ndarray,
        support: Support | None,
        duration: float,
        tolerance: float,
    ) -> None:
        self.operators, self.centre, self.focus, spread = scale_operators(
            hamiltonian, jump_ops, 0.1 / duration
        )
        if math.isnan(spread):
            raise SolverError("the Hamiltonian or a jump operator contains NaN or infinity")
        limits.check_work(spread, 2 * self.centre, duration)
        self.duration, self.tolerance, self.jump_ops = duration, tolerance, jump_ops
        self.differentiable = support is not None
        self.entries = _gradient_entries(support, jump_ops)
        self.gradients = tuple(np.zeros(len(entries), complex) for entries in self.entries)
        self.layout = make_layout(self.operators, *self.entries)
        self.stencil = make_stencil(self.operators, self.layout, False)
        panel_cells = len(self.layout.origins) * TILE * TILE
        self.scratch = aligned_cells(1, len(self.operators) * panel_cells)[0]
        self.longest_step = self._first_guess()
        self.halvings = self.terms = 0
        self._memory = np.empty(0)
        self._taped: tuple[Step, np.ndarray] | None = None

    def _first_guess(self) -> float:
        phase = _MAX_PHASE
        if self.differentiable:
            terms = _TAPE_BYTES / (16 * LANES * self.layout.cells)
            while _most_terms(phase) > terms and phase > 0.1:
                phase *= 0.9
        step = phase / math.hypot(self.focus, self.centre)
        return min(step, _MAX_DECAY / self.centre) if self.centre else step

    def advance(
        self, state: np.ndarray, interval: float, probe: np.ndarray | None
    ) -> tuple[np.ndarray, list[Step]]:
        """The state after `interval`, and the steps that `reverse` will need.

        A `probe` must converge in each step too, though its result is not used.
        """
        steps: list[Step] = []
        while interval > 0:
            length = interval / math.ceil(interval / self.longest_step * (1 - 1e-12))
            if (taken := self._try_step(state, length, probe)) is None:
                self._shorten(length)
                continue
            state, step = taken
            if self.differentiable:
                steps.append(step)
            interval -= length
        return state, steps

    def _shorten(self, length: float) -> None:
        self.halvings += 1
        self.longest_step = length / 2
        if self.halvings > _MAX_HALVINGS:
            raise SolverError(
                f"the chebyshev solver cannot reach the tolerance {self.tolerance:g}; "
                'loosen it, or use solver="adjoint"'
            )

    def _try_step(
        self, state: np.ndarray, length: float, probe: np.ndarray | None
    ) -> tuple[np.ndarray, Step] | None:
        # Terms of a steady state peak here. Before it they can be tiny, yet still growing.
        peak = math.hypot(self.focus, self.centre) * length
        phase = max(self.focus * length, 1e-100)
        weights = coefficients(phase, self.centre * length, _most_terms(peak))
        allowed = self.tolerance * length / self.duration
        terms = int(peak) + 1
        for x in [state] if probe is None else [probe, state]:
            tape = self._new_tape(len(weights) if self.differentiable else 3)
            result, terms, largest = kernels.sum_series(
                self.stencil, self.layout, weights, terms, allowed, x, tape, self.scratch
            )
            if not terms or (largest > 10 and largest * _ROUNDING > allowed):
                return None
        step = Step(state, weights[:terms])
        self._taped = step, tape
        self.terms += terms
        return result, step

    def _new_tape(self, terms: int) -> np.ndarray:
        self._taped = None
        size = 2 * LANES * (terms * self.layout.cells + 1)
        if len(self._memory) < size:
            try:
                self._memory = _spare_memory.pop()
            except IndexError:
                self._memory = np.empty(0)
        if len(self._memory) < size:
            self._memory = np.empty(size)
        return align(self._memory, terms, self.layout.cells)

    def _tape_of(self, step: Step) -> np.ndarray:
        if self._taped is not None and self._taped[0] is step:
            return self._taped[1]
        weights = step.coefficients
        tape = self._new_tape(len(weights) + 1)
        kernels.sum_series(
            self.stencil, self.layout, weights, len(weights), 0.0, step.start, tape, self.scratch
        )
        return tape

    def reverse(self, steps: list[Step], cotangent: np.ndarray) -> None:
        """Pull a packed cotangent back through `steps`, in place, adding to the gradients."""
        adjoint = make_stencil(self.operators, self.layout, True)
        for step in reversed(steps):
            kernels.reverse_series(
                self.stencil,
                adjoint,
                self.layout,
                step.coefficients,
                self._tape_of(step),
                cotangent,
                self.entries,
                self.gradients,
                self.scratch,
            )

    def take_gradients(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradients for H and for the jump operators. Clears the sums and frees the tape."""
        if not _spare_memory and self._memory.nbytes <= _SPARE_BYTES:
            _spare_memory.append(self._memory)
        self._memory, self._taped = np.empty(0), None

        scale = 2 / self.focus
        by_generator = np.zeros(self.operators.shape[1:], complex)
        by_generator[tuple(self.entries[0].T)] = scale * self.gradients[0]
        by_jumps = np.zeros(self.jump_ops.shape, complex)
        if len(self.entries[1]):
            by_jumps[tuple(self.entries[1].T)] = 2 * scale**0.5 * self.gradients[1]
            by_jumps -= self.jump_ops @ (by_generator + by_generator.conj().T)
        for gradient in self.gradients:
            gradient[:] = 0
        return 1j * (by_generator - by_generator.conj().T), by_jumps


def _most_terms(peak: float) -> int:
    return int(1.15 * peak + 7 * math.sqrt(peak)) + 24


def _gradient_entries(
    support: Support | None, jump_ops: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The indices of the elements of G, and of the jumps, whose gradient is needed."""
    if support is None:
        return np.zeros((0, 2), np.int64), np.zeros((0, 3), np.int64)
    if not len(support.jump_ops):
        return support.hamiltonian, support.jump_ops
    n = jump_ops.shape[-1]
    wanted = np.zeros(jump_ops.shape)
    wanted[tuple(support.jump_ops.T)] = 1
    generator = wanted.reshape(-1, n).T @ (jump_ops != 0).reshape(-1, n)  # through L†L
    generator[tuple(support.hamiltonian.T)] = 1
    return Support.from_masks(generator + generator.T, wanted)
