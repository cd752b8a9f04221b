"""The series for exp(𝓛t): its coefficients, its error control, and its reverse.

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
from qecnet.solvers.chebyshev.layout import (
    add_packed,
    aligned_cells,
    make_layout,
    make_stencil,
    tile_reach,
)
from qecnet.solvers.chebyshev.simd import LANES, TILE, kernel
from qecnet.solvers.lindbladian import Support, spectral_range

TAPE_BYTES = 3 * 2**29  # the most that the terms of one step may occupy
_MAX_PHASE = 600.0  # of one step, so that the tape of a long evolution stays small
_MAX_DECAY = 100.0  # ct of one step, so that neither e^(−ct) nor ‖φₖ‖² leaves the float range
_ROUNDING = 1e-14  # error per unit of the largest term, with room for its build-up
_MAX_HALVINGS = 12


@kernel
def coefficients(phase: float, decay: float, count: int) -> np.ndarray:
    """e^(−decay) · 2(k + 1) Jₖ₊₁(phase)/phase for k < count, where count is well above phase.

    Miller's downward recurrence gives all orders at once. `scipy.special.jv` would take a tenth
    of the time of a whole gradient.
    """
    bessel = np.zeros(count + 32)
    bessel[-2] = 1e-280
    for k in range(len(bessel) - 2, 0, -1):
        bessel[k - 1] = 2 * k / phase * bessel[k] - bessel[k + 1]
        if abs(bessel[k - 1]) > 1e100:
            bessel *= 1e-100
    bessel /= bessel[0] + 2 * bessel[2::2].sum()
    return bessel[1 : count + 1] * np.arange(1, count + 1) * (2 * np.exp(-decay) / phase)


@dataclass
class Step:
    """One application of the series: what the backward pass needs to know of it."""

    start: np.ndarray  # the packed matrices before the step
    coefficients: np.ndarray
    tape: np.ndarray | None = None  # φₖ, unless it was dropped to save memory


class Series:
    """exp(𝓛t) for one Lindbladian, acting on packed groups of four Hermitian matrices.

    `support` names the gradients that `reverse` will sum; None means that it is never called.
    """

    def __init__(
        self,
        hamiltonian: np.ndarray,
        jump_ops: np.ndarray,
        support: Support | None,
        duration: float,
        tolerance: float,
    ) -> None:
        n = len(hamiltonian)
        stacked = jump_ops.reshape(-1, n)
        decay = stacked.conj().T @ stacked
        lowest, highest = spectral_range(hamiltonian)
        self.centre = spectral_range(decay)[1] / 2
        if not math.isfinite(highest - lowest + self.centre):
            raise SolverError("the Hamiltonian or a jump operator contains NaN or infinity")
        limits.check_work(highest - lowest, 2 * self.centre, duration)
        self.focus = max(highest - lowest, self.centre / 2, 0.1 / duration)
        self.duration, self.tolerance, self.jump_ops = duration, tolerance, jump_ops

        generator = -1j * hamiltonian - decay / 2
        # Taking out the mean energy changes nothing, and spares digits if it is large.
        generator.flat[:: n + 1] += self.centre / 2 + 0.5j * (highest + lowest)
        self.scale = 2 / self.focus
        self.operators = np.concatenate([generator[None] * self.scale, jump_ops * self.scale**0.5])

        self.differentiable = support is not None
        self.entries, halo = _gradient_entries(support, jump_ops)
        self.gradients = tuple(np.zeros(len(entries), complex) for entries in self.entries)
        self.layout = make_layout(self.operators, halo)
        self.stencil = make_stencil(self.operators, self.layout)
        self.scratch = aligned_cells(len(self.operators) * len(self.layout.origins) * TILE * TILE)
        self.longest_step = self._first_guess()
        self.halvings = 0

    def _first_guess(self) -> float:
        phase = _MAX_PHASE
        if self.differentiable:
            terms = TAPE_BYTES / (16 * LANES * self.layout.cells)
            while _most_terms(phase) > terms and phase > 1:
                phase *= 0.9
        step = phase / math.hypot(self.focus, self.centre)
        return min(step, _MAX_DECAY / self.centre) if self.centre else step

    def pack(self, matrices: np.ndarray) -> np.ndarray:
        packed = aligned_cells(self.layout.cells)
        packed[:] = 0
        add_packed(matrices, self.layout, packed)
        return packed

    def advance(
        self, state: np.ndarray, interval: float, probe: np.ndarray | None = None
    ) -> tuple[np.ndarray, list[Step]]:
        """The state after `interval`, and the steps taken. Only the last step keeps its tape.

        A `probe` must converge in each step too, though its result is not used.
        """
        steps: list[Step] = []
        while interval > 0:
            length = interval / math.ceil(interval / self.longest_step * (1 - 1e-12))
            if steps:
                steps[-1].tape = None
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
        for x in ([] if probe is None else [probe]) + [state]:
            slots = len(weights) if self.differentiable and x is state else 3
            result, tape, terms, largest = self._sum(x, weights, terms, allowed, slots)
            if not terms or (largest > 10 and largest * _ROUNDING > allowed):
                return None
        return result, Step(state, weights[:terms], tape)

    def _sum(
        self, x: np.ndarray, weights: np.ndarray, least: int, allowed: float, slots: int
    ) -> tuple[np.ndarray, np.ndarray, int, float]:
        result, tape = aligned_cells(len(x)), aligned_cells(slots, len(x))
        terms, largest = kernels.sum_series(
            self.stencil, self.layout, weights, least, allowed, x, result, tape, self.scratch
        )
        return result, tape, terms, largest

    def reverse(self, steps: list[Step], cotangent: np.ndarray) -> None:
        """Pull a packed cotangent back through `steps`, in place, adding to the gradients."""
        adjoint = make_stencil(self.operators.conj().transpose(0, 2, 1).copy(), self.layout)
        work = aligned_cells(2, self.layout.cells)
        for step in reversed(steps):
            tape, step.tape, terms = step.tape, None, len(step.coefficients)
            if tape is None:
                tape = self._sum(step.start, step.coefficients, terms, 0.0, terms + 1)[1]
            kernels.reverse_series(
                self.stencil,
                adjoint,
                self.layout,
                step.coefficients,
                tape,
                cotangent,
                self.entries,
                self.gradients,
                work,
                self.scratch,
            )

    def take_gradients(self) -> tuple[np.ndarray, np.ndarray]:
        """The gradients for H and for the jump operators, summed since the last call."""
        by_generator = np.zeros_like(self.operators[0])
        by_generator[tuple(self.entries[0].T)] = 2 * self.scale * self.gradients[0]
        by_jumps = np.zeros_like(self.jump_ops)
        if len(self.entries[1]):
            by_jumps[tuple(self.entries[1].T)] = 2 * self.scale**0.5 * self.gradients[1]
            by_jumps -= self.jump_ops @ (by_generator + by_generator.conj().T) / 2
        for gradient in self.gradients:
            gradient[:] = 0
        return 0.5j * (by_generator - by_generator.conj().T), by_jumps


def _most_terms(peak: float) -> int:
    return int(1.15 * peak + 7 * math.sqrt(peak)) + 24


def _gradient_entries(
    support: Support | None, jump_ops: np.ndarray
) -> tuple[tuple[np.ndarray, np.ndarray], int]:
    """The entries of G and of the jumps whose gradient is needed, and the halo that takes."""
    if support is None:
        return (np.zeros((0, 2), np.int64), np.zeros((0, 3), np.int64)), 0
    generator, jumps = support
    if not jumps.any():
        halo = max(tile_reach(generator))
        return (np.argwhere(generator).copy(), np.zeros((0, 3), np.int64)), halo
    n = len(generator)
    through_decay = jumps.reshape(-1, n).T.astype(float) @ (jump_ops != 0).reshape(-1, n) > 0
    generator = generator | through_decay | through_decay.T
    return (np.argwhere(generator).copy(), np.argwhere(jumps).copy()), n
