"""A block that is periodic in some rotating frame, solved by a power of one period's propagator.

If A(t + τ) = A(t), then x(N·τ) = Mᴺ·x(0), where M is the propagator over one period. This is
Floquet's theorem, and M is called the monodromy matrix. See Shirley, Physical Review 138, B979
(1965). `beats` finds the frame and the period, `stepping` computes M for each sector, and
`solvers.matrix_powers` raises it to the power N.

The period is detected from the frequencies. A change δ of one frequency would break it. But to
first order that only multiplies a term by 1 + i·δ·t, so each frequency gets its true gradient.

Two other modules skip periods. `doubling` also handles frequencies with no common period, but gives
no gradient. `varying.periods` is for arbitrary functions of time, whose period the user states.

A *block* is the equation dx/dt = A(t)·x for m elements of ρ (see `generator.Block`). A is a
constant diagonal plus *terms*, each of which couples two elements and may oscillate. The elements
fall into *sectors*, which A does not mix, and `block.edges` holds the boundaries between those. A
term *beats* if it still oscillates in the best rotating frame. To *pack* vectors is to store four
of them in the layout of the compiled steps.

Of the block's *diagonal*, the real part is the decay. The *interaction picture* removes the
imaginary part, and the rotating `frame` of a `Period` is a further rotation on top of that. Shapes
are given for b vectors. The gradient *for* x is the gradient of the loss with respect to x.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from qecnet.solvers.derivatives import needs_gradient
from qecnet.solvers.jit.simd import LANES
from qecnet.solvers.matrix_powers import apply_all_powers, apply_powers, binary_powers
from qecnet.solvers.sparse import runs, stepping
from qecnet.solvers.sparse.beats import find_beats
from qecnet.solvers.sparse.generator import (
    MAX_PROPAGATOR_SIZE,
    Block,
    sector_matrices,
    sector_slices,
    stack_sectors,
)
from qecnet.solvers.sparse.kernel_inputs import pack
from qecnet.solvers.sparse.step_control import StepControl
from qecnet.solvers.threads import one_blas_thread

_MAX_STORED_NUMBERS = 2**24  # a gradient needs the vectors at the start of every period
_ROUNDING_PER_PERIOD = 1e-15
_MIN_PERIOD_TOLERANCE = 1e-14
_NEGLIGIBLE_REMAINDER = 1e-12  # as a fraction of the duration

# The gradient is computed from the principal directions of the states (see `_SinglePeriod`). Those
# whose weight is below these fractions of the largest are left out.
_MIN_SINGULAR_VALUE = 1e-14
_MIN_GRAM_EIGENVALUE = 1e-17


class Period(NamedTuple):
    """The period of a block in a rotating frame."""

    time: float
    repeats: int  # how many whole periods fit into the evolution
    frame: np.ndarray  # the frequency at which each element rotates, shape (m,)


def propagate(block: Block, vectors: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
    """Evolve vectors (b, m), skipping whole periods if that pays. This is a `sectors.Method`."""
    rotating = block.in_interaction_picture()
    assert rotating.frequencies is not None
    duration = float(times[-1])
    inputs = (vectors, rotating.diagonal.real, rotating.amplitudes, rotating.frequencies)

    period = None
    if len(times) == 1 and vectors.is_cpu:
        period = find_period(rotating, duration, tolerance)
    if period is None:
        return stepping.propagate(block, vectors, times, tolerance)
    if needs_gradient(*inputs) and period.repeats * vectors.numel() > _MAX_STORED_NUMBERS:
        return stepping.propagate(block, vectors, times, tolerance)

    state = _WholePeriods.apply(*inputs, rotating, period, tolerance)
    elapsed = period.repeats * period.time
    remainder = duration - elapsed
    if remainder > _NEGLIGIBLE_REMAINDER * duration:
        # Step through the rest. The steps count time from zero, so the amplitudes take the phases
        # that they have reached by now.
        amplitudes = rotating.amplitudes * torch.exp(1j * elapsed * rotating.frequencies)
        later_block = rotating._replace(amplitudes=amplitudes)
        state = stepping.propagate(later_block, state, np.array([remainder]), tolerance / 10)[0]
    return state * block.phases(times)  # back from the interaction picture


def find_period(block: Block, duration: float, tolerance: float) -> Period | None:
    """The period of a block in the interaction picture; None if using one would not save time."""
    # A propagator takes one vector for each element of the largest sector through one period. So
    # it pays only if the number of periods is comparable to that size.
    largest_sector = np.diff(block.edges).max()
    total_phase = duration * block.fastest_oscillation()
    if largest_sector > MAX_PROPAGATOR_SIZE or total_phase < 2 * largest_sector:
        return None

    # The beats are written as whole multiples of a few base frequencies, the `generators`. A period
    # exists only if one generator is enough. An error of a frequency may add up to a phase of a
    # tenth of the tolerance, over the duration.
    beats = find_beats(block, tolerance / duration / 10, max_generators=1)
    if beats is None:
        return None
    # If nothing beats, there is no generator. The block is then constant in this frame, and any
    # time serves as its period.
    frequency = beats.generators[0] if len(beats.generators) else block.fastest_oscillation()
    period = 2 * math.pi / frequency

    repeats = duration / period
    saves_time = repeats > max(1, largest_sector / 3)
    is_accurate = repeats < tolerance / _ROUNDING_PER_PERIOD
    if saves_time and is_accurate:
        return Period(period, int(repeats), beats.frame)
    return None


class _Sector(NamedTuple):
    """One sector of the block, with the binary powers M, M², M⁴, … of its propagator."""

    elements: slice
    powers: list[np.ndarray]


class _Saved(NamedTuple):
    """What the backward pass needs from the forward pass."""

    sectors: list[_Sector]
    period: Period
    trial: runs.Run  # a run through one period, whose steps were found to be short enough
    start: np.ndarray  # the vectors as columns, shape (m, b)
    end_phases: np.ndarray  # these lead out of the rotating frame after the last period
    tolerance: float


class _WholePeriods(torch.autograd.Function):
    """The vectors (b, m) after all the whole periods, as a differentiable operation.

    `decay`, `amplitudes` and `frequencies` are those of the `block`. They are arguments so that
    autograd passes their gradients on.
    """

    @staticmethod
    @one_blas_thread()
    def forward(
        ctx: Any,
        vectors: Tensor,
        decay: Tensor,
        amplitudes: Tensor,
        frequencies: Tensor,
        block: Block,
        period: Period,
        tolerance: float,
    ) -> Tensor:
        # Random vectors excite every mode, so steps that suit them suit the whole propagator.
        probe = np.random.default_rng(0).normal(size=(LANES, 2 * len(decay))).view(complex)
        period_tolerance = max(tolerance / period.repeats, _MIN_PERIOD_TOLERANCE)
        trial = StepControl(block).single_run(pack(probe), period.time, period_tolerance)
        sectors = _sector_propagators(block, period, trial)

        start = vectors.numpy(force=True).T.copy()
        sector_ends = []
        for elements, powers in sectors:
            transposes = [power.T for power in powers]  # `apply_powers` works on rows
            # This adds a list of one array, the result for the one exponent.
            sector_ends += apply_powers(start[elements].T, transposes, [period.repeats])
        end_phases = np.exp(1j * period.repeats * period.time * period.frame)

        ctx.saved = _Saved(sectors, period, trial, start, end_phases, tolerance)
        return torch.from_numpy(np.hstack(sector_ends) * end_phases)

    @staticmethod
    @one_blas_thread()
    def backward(ctx: Any, grad_output: Tensor) -> tuple[Tensor | None, ...]:
        saved: _Saved = ctx.saved
        grad_end = grad_output.numpy(force=True) * saved.end_phases.conj()

        # The gradient for the start is (M†)ᴺ·g. As a row, that is conj(conj(g) @ Mᴺ).
        conjugates = []
        for elements, powers in saved.sectors:
            conjugates += apply_powers(grad_end[:, elements].conj(), powers, [saved.period.repeats])
        grad_vectors = torch.from_numpy(np.hstack(conjugates).conj())

        _, needs_decay, needs_amplitudes, needs_frequencies, *_ = ctx.needs_input_grad
        if not (needs_decay or needs_amplitudes or needs_frequencies):
            return grad_vectors, None, None, None, None, None, None
        gradients = _block_gradients(saved, grad_end.T, needs_frequencies)
        grad_decay = torch.from_numpy(gradients.decay)
        grad_amplitudes = torch.from_numpy(gradients.amplitudes)
        grad_frequencies = torch.from_numpy(gradients.frequencies)
        return grad_vectors, grad_decay, grad_amplitudes, grad_frequencies, None, None, None


def _sector_propagators(block: Block, period: Period, trial: runs.Run) -> list[_Sector]:
    """Each sector's propagator in the rotating frame, computed with the steps of the `trial`."""
    into_frame = np.exp(-1j * period.time * period.frame)[:, None]

    def one_period(columns: np.ndarray) -> np.ndarray:
        return into_frame * runs.take_steps(trial.stepper, trial.count, columns.T).T

    matrices = sector_matrices(one_period, block.edges)
    sectors = []
    for elements, matrix in zip(sector_slices(block.edges), matrices, strict=True):
        sectors.append(_Sector(elements, list(binary_powers(matrix, period.repeats))))
    return sectors


class _SinglePeriod(NamedTuple):
    """A problem over one period that has the same gradient as all the periods together.

    The gradient for M is Σ g[n+1]·x[n]†, where x[n] is a state after n periods and g[n] is its
    gradient. All these states span only a few directions. So it is enough to run those directions
    backwards through one period, each with the right sum of the g[n].

    Attributes:
        starts: the directions, as columns of shape (sector size, r).
        grad_ends: the gradient for each of them after one period, with the same shape.
        timed_grad_ends: the same sums, with each period weighted by the time at which it starts.
            The gradient for the frequencies needs these.
    """

    starts: np.ndarray
    grad_ends: np.ndarray
    timed_grad_ends: np.ndarray


def _block_gradients(
    saved: _Saved, grad_end: np.ndarray, needs_frequencies: bool
) -> runs.BlockGradients:
    """The gradients for the block, from the gradient (m, b) for the end in the rotating frame."""
    problems = [_reduce_to_single_period(saved, sector, grad_end) for sector in saved.sectors]
    starts = _packed_groups([problem.starts for problem in problems])
    grad_ends = _packed_groups([problem.grad_ends for problem in problems])
    timed_grad_ends = _packed_groups([problem.timed_grad_ends for problem in problems])

    stepper = saved.trial.stepper
    sums = runs.zero_sums(stepper)
    timed_sums = runs.zero_sums(stepper)
    for start, grad, timed_grad in zip(starts, grad_ends, timed_grad_ends, strict=True):
        run = runs.Run(stepper, saved.trial.count, start, tape_bytes=runs.MAX_TAPE_BYTES)
        run.reverse(grad, sums)
        if needs_frequencies:
            run.reverse(timed_grad, timed_sums)
    # The frequencies need the gradient for the amplitudes, weighted by the time. Column 0 of
    # `entries` is that gradient, and column 1 is weighted only by the time within a period. The
    # part from the time at which each period starts is column 0 of the second pass, whose input
    # already has that weight.
    sums.entries[:, 1] += timed_sums.entries[:, 0]
    return runs.block_gradients(stepper, sums)


def _reduce_to_single_period(saved: _Saved, sector: _Sector, grad_end: np.ndarray) -> _SinglePeriod:
    """Build one sector's `_SinglePeriod`, from the gradient (m, b) after the last period.

    Write each state in an orthonormal basis, as x[n] = Σ_j c[n, j]·u_j. The gradient for M becomes
    Σ_n g[n+1]·x[n]† = Σ_j (Σ_n conj(c[n, j])·g[n+1])·u_j†. So the u_j are the `starts`, and the
    sums in brackets are the `grad_ends`.
    """
    period = saved.period
    start = saved.start[sector.elements]

    # Within one sector, the b states are often linearly dependent. Keep independent mixtures.
    _, singular_values, right_vectors = np.linalg.svd(start, full_matrices=False)
    mixtures = right_vectors[singular_values >= _MIN_SINGULAR_VALUE * singular_values[0]].conj().T
    start = start @ mixtures
    grad_end = grad_end[sector.elements] @ mixtures

    # With N periods, `states` has the rows x[0], …, x[N−1], and `grads` has g[N], …, g[1].
    states = apply_all_powers(start.T, [power.T for power in sector.powers], period.repeats)
    grads = apply_all_powers(grad_end.T, [power.conj() for power in sector.powers], period.repeats)

    # The principal directions of all the states, from their Gram matrix Σ x·x†. BLAS's `zherk`
    # fills its lower triangle, which is all that `eigh` reads.
    gram = scipy.linalg.blas.zherk(1.0, states.T, lower=1)
    eigenvalues, directions = np.linalg.eigh(gram)
    threshold = max(saved.tolerance**2, _MIN_GRAM_EIGENVALUE) * eigenvalues[-1]
    basis = directions[:, eigenvalues >= threshold]

    # The conjugate coordinates of the states in that basis, shape (periods, mixtures, r).
    weights = (states @ basis.conj()).conj().reshape(period.repeats, -1, basis.shape[1])
    timed_weights = weights * period.time * np.arange(period.repeats)[:, None, None]
    # M is the steps followed by a rotation into the frame. Only the steps will be reversed later,
    # so the gradient is taken back through that rotation here.
    out_of_frame = np.exp(1j * period.time * period.frame[sector.elements, None])

    def sum_gradients(period_weights: np.ndarray) -> np.ndarray:
        # Reversing the weights pairs x[n] with g[n+1].
        last_period_first = period_weights[::-1].reshape(len(grads), -1)
        return out_of_frame * (grads.T @ last_period_first)

    return _SinglePeriod(basis, sum_gradients(weights), sum_gradients(timed_weights))


def _packed_groups(sector_columns: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Join the sectors' columns into vectors of the block, and pack them four at a time."""
    vectors = stack_sectors(sector_columns).T + 0j
    return [pack(vectors[first : first + LANES]) for first in range(0, len(vectors), LANES)]
