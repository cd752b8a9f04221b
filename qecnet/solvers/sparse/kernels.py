"""The compiled inner loops of `stepping`: equal Runge–Kutta steps, and their exact reverse.

The equation is that of a `Block` in the interaction picture, dx/dt = A(t)·x, and the method is
DOP853 (see `solvers.tableau`). `reverse` is reverse-mode differentiation of the steps themselves,
also called the discrete adjoint. A name `grad_x` means the gradient of the loss with respect to x.

All vectors are *packed*: an array of shape (cells, 8) holds four complex vectors, with one cell for
each element. A *cell* is the four real parts and the four imaginary parts (see `cells`). A *tape*
is a stack of packed arrays, with the states at successive steps.

A `Block` holds A, for m elements of ρ, as a constant diagonal and a list of *terms*, each of which
couples two elements. A step has several *stages*. The *input* of a stage is the state plus a
weighted sum of the earlier slopes, and its *slope* is A times that input.

The phases and the values of the couplings at the twelve stages of a step are computed together.
They are stored *by stage*, in arrays of shape (3, count, 8): the cell [k, i] holds number i at the
stages 4k to 4k + 3.

`combine(base, weights, arrays, scale, out)` sets out = scale·base + Σ weights[s]·arrays[s].
`add_scaled(total, factor, cell)` gives total + factor·cell, and `real_overlap(a, b)` gives Re Σ
conj(a)·b over the four vectors. The gradient *for* x is the gradient of the loss with respect to x.
"""

from typing import NamedTuple

import numpy as np

from qecnet.solvers.jit.simd import LANES, aligned_cells, helper, kernel
from qecnet.solvers.sparse.cells import (
    add_elementwise,
    add_product,
    add_scaled,
    combine,
    load,
    real_overlap,
    store,
    sum_of,
    times_i,
    zero,
)

# Adding this keeps an index unsigned, which spares Numba's test for negative indices.
_ONE = np.uint32(1)

STAGE_GROUPS = 3  # of four stages each; the loops below are written out for this number


class Stepper(NamedTuple):
    """The matrix A(t) and the Runge–Kutta coefficients, as plain arrays. `stepper_of` builds it.

    A(t) is a real diagonal plus a sparse matrix in compressed row form, which has three levels:

    - A *coupling* is one non-zero position of the sparse matrix.
    - Its *entries* are its parts amplitude·exp(i·frequency·t), one for each frequency. The terms of
      the block that have the same position and frequency are added into one entry.
    - Its *value* is the sum of its entries at some time. An element of H acts on a whole row of ρ,
      so many couplings have the same value. Each distinct value is computed only once.
    """

    decay: np.ndarray  # the real diagonal, shape (m,)

    row_starts: np.ndarray  # where each row's couplings start, shape (m + 1,)
    columns: np.ndarray  # the column of each coupling

    entry_starts: np.ndarray  # where each coupling's entries start, shape (couplings + 1,)
    amplitudes: np.ndarray  # the amplitude of each entry
    frequency_of: np.ndarray  # for each entry, its index in `frequencies`
    frequencies: np.ndarray  # the distinct frequencies

    term_amplitudes: np.ndarray  # the amplitude of each term of the block
    entry_of: np.ndarray  # for each term, the entry to which it adds

    representatives: np.ndarray  # for each distinct value, one coupling that has it
    value_of: np.ndarray  # for each coupling, the index of its value

    step: float
    weights: np.ndarray  # the tableau times the step; its last row gives the result of the step
    offsets: np.ndarray  # the time of each stage since the start of the step
    stage_phases: np.ndarray  # exp(i·frequency·offset), by stage


class GradientSums(NamedTuple):
    """The gradients to which `reverse` adds.

    Attributes:
        decay: the gradient for `Stepper.decay`, shape (m,).
        entries: shape (entries, 2). Column 0 is the gradient for each entry's amplitude. Column 1
            is the same sum with each contribution multiplied by its time, from which the gradient
            for the frequency follows.
    """

    decay: np.ndarray
    entries: np.ndarray


@kernel
def advance(
    stepper: Stepper, start_time: float, count: int, tape: np.ndarray, work: np.ndarray
) -> None:
    """Take `count` steps from the state in tape[0], which belongs to the `start_time`.

    The state after k steps goes to tape[k % len(tape)]. So a tape of count + 1 states records them
    all, and a tape of two keeps only the last. `work` is space for stages + 1 packed arrays.
    """
    stages = len(stepper.offsets)
    slopes = work[:stages]
    stage_input = work[stages : stages + 1]  # a stack of one, which every stage overwrites
    start_phases = np.exp(1j * start_time * stepper.frequencies)
    phases_per_step = np.exp(1j * stepper.step * stepper.frequencies)
    phases = aligned_cells(STAGE_GROUPS, len(stepper.frequencies))
    values = aligned_cells(STAGE_GROUPS, len(stepper.representatives))
    for k in range(count):
        x = tape[k % len(tape)]
        _evaluate_couplings(stepper, start_phases, phases, values)
        _compute_slopes(stepper, values, x, stage_input, slopes)
        # The row of weights after those of the stages gives the state after the step.
        combine(x, stepper.weights[stages], slopes, 1.0, tape[(k + 1) % len(tape)])
        start_phases *= phases_per_step


@kernel
def reverse(
    stepper: Stepper,
    start_time: float,
    tape: np.ndarray,
    grad_state: np.ndarray,
    work: np.ndarray,
    sums: GradientSums,
) -> None:
    """Carry `grad_state` from the last state on the tape to the first, and add to the `sums`.

    `grad_state` is changed in place. `work` is space for 2·stages + 1 packed arrays.
    """
    stages = len(stepper.offsets)
    slopes = work[:stages]
    stage_inputs = work[stages : 2 * stages]
    grad_slope = work[2 * stages]
    grad_inputs = slopes  # the slopes are no longer needed when these are written
    weights_by_slope = stepper.weights.T.copy()  # row s has the weights with which slope s is used
    ones = np.ones(stages)

    end_time = start_time + (len(tape) - 1) * stepper.step
    start_phases = np.exp(1j * end_time * stepper.frequencies)
    phases_per_step_back = np.exp(-1j * stepper.step * stepper.frequencies)
    phases = aligned_cells(STAGE_GROUPS, len(stepper.frequencies))
    values = aligned_cells(STAGE_GROUPS, len(stepper.representatives))
    grad_values = aligned_cells(STAGE_GROUPS, len(stepper.columns))  # one for each coupling
    stage_times = aligned_cells(1, STAGE_GROUPS)[0]

    for k in range(len(tape) - 2, -1, -1):
        # The tape holds only the state before each step, so the stages are computed again.
        start_phases *= phases_per_step_back
        _evaluate_couplings(stepper, start_phases, phases, values)
        _compute_slopes(stepper, values, tape[k], stage_inputs, slopes)

        for stage in range(stages - 1, -1, -1):
            # A slope enters the result of the step and the inputs of all later stages.
            result_weight = weights_by_slope[stage, stages]
            # So its gradient is the weighted sum of their gradients.
            later_weights = weights_by_slope[stage, stage + 1 : stages]
            combine(grad_state, later_weights, grad_inputs[stage + 1 :], result_weight, grad_slope)
            group, lane = divmod(stage, LANES)
            _apply_matrix_reverse(
                stepper,
                values[group],
                lane,
                stage_inputs[stage],
                grad_slope,
                grad_inputs[stage],
                grad_values[group],
                sums.decay,
            )
            time = start_time + k * stepper.step + stepper.offsets[stage]
            stage_times[group, lane] = time
            stage_times[group, lane + LANES] = time
        _evaluate_couplings_reverse(stepper, phases, stage_times, grad_values, sums.entries)
        # The state enters the result and the input of every stage, each time with weight one.
        combine(grad_state, ones, grad_inputs, 1.0, grad_state)


@helper
def _evaluate_couplings(
    stepper: Stepper, start_phases: np.ndarray, phases: np.ndarray, values: np.ndarray
) -> None:
    """Fill the `phases` of the frequencies and the distinct `values` of one step, by stage.

    `start_phases` holds exp(i·frequency·t) at the start of the step.
    """
    phase_count = len(start_phases)
    for group in range(STAGE_GROUPS):
        for index in range(phase_count):
            at = group * phase_count + index  # `load` counts cells through the whole array
            since_start = load(stepper.stage_phases, at)
            now = add_product(zero(), start_phases[index], since_start, times_i(since_start))
            store(phases, at, now)

    entry_starts = stepper.entry_starts
    value_count = len(stepper.representatives)
    for index, coupling in enumerate(stepper.representatives):
        # The sums Σ Re(amplitude)·phase and Σ Im(amplitude)·phase, for each group of stages.
        real0 = real1 = real2 = zero()
        imag0 = imag1 = imag2 = zero()
        for entry in range(entry_starts[coupling], entry_starts[coupling + _ONE]):
            amplitude = stepper.amplitudes[entry]
            at = stepper.frequency_of[entry]
            phase0 = load(phases, at)
            phase1 = load(phases, at + phase_count)
            phase2 = load(phases, at + 2 * phase_count)
            real0 = add_scaled(real0, amplitude.real, phase0)
            real1 = add_scaled(real1, amplitude.real, phase1)
            real2 = add_scaled(real2, amplitude.real, phase2)
            imag0 = add_scaled(imag0, amplitude.imag, phase0)
            imag1 = add_scaled(imag1, amplitude.imag, phase1)
            imag2 = add_scaled(imag2, amplitude.imag, phase2)
        store(values, index, add_scaled(real0, 1.0, times_i(imag0)))
        store(values, index + value_count, add_scaled(real1, 1.0, times_i(imag1)))
        store(values, index + 2 * value_count, add_scaled(real2, 1.0, times_i(imag2)))


@helper
def _evaluate_couplings_reverse(
    stepper: Stepper,
    phases: np.ndarray,
    stage_times: np.ndarray,
    grad_values: np.ndarray,
    grad_entries: np.ndarray,
) -> None:
    """The reverse of `_evaluate_couplings`: add one step's part to `GradientSums.entries`.

    A value is Σ amplitude·phase, so the gradient for an amplitude is Σ conj(phase)·grad_value over
    the stages. Its imaginary part follows from Im z = Re(−i·z).
    """
    entry_starts = stepper.entry_starts
    phase_count = len(stepper.frequencies)
    coupling_count = len(stepper.columns)
    for coupling in range(coupling_count):
        for entry in range(entry_starts[coupling], entry_starts[coupling + 1]):
            real = imag = timed_real = timed_imag = zero()
            for group in range(STAGE_GROUPS):
                grad_value = load(grad_values, group * coupling_count + coupling)
                phase = load(phases, group * phase_count + stepper.frequency_of[entry])
                real_part = add_elementwise(zero(), phase, grad_value)
                imag_part = add_elementwise(zero(), times_i(phase), grad_value)
                real = add_scaled(real, 1.0, real_part)
                imag = add_scaled(imag, 1.0, imag_part)
                times = load(stage_times, group)
                timed_real = add_elementwise(timed_real, times, real_part)
                timed_imag = add_elementwise(timed_imag, times, imag_part)
            grad_entries[entry, 0] += complex(sum_of(real), sum_of(imag))
            grad_entries[entry, 1] += complex(sum_of(timed_real), sum_of(timed_imag))


@helper
def _compute_slopes(
    stepper: Stepper,
    values: np.ndarray,
    x: np.ndarray,
    stage_inputs: np.ndarray,
    slopes: np.ndarray,
) -> None:
    """Fill the `slopes` of a step from x. `stage_inputs` has room for one input, or for all."""
    for stage in range(len(stepper.offsets)):
        stage_input = stage_inputs[stage % len(stage_inputs)]
        combine(x, stepper.weights[stage, :stage], slopes, 1.0, stage_input)
        group, lane = divmod(stage, LANES)
        _apply_matrix(stepper, values[group], lane, stage_input, slopes[stage])


@helper
def _apply_matrix(
    stepper: Stepper, values: np.ndarray, lane: int, x: np.ndarray, out: np.ndarray
) -> None:
    """out = A·x, where the couplings of A have the values in one `lane` of these cells."""
    real_lane = np.uint64(lane)
    imag_lane = np.uint64(lane + LANES)
    for row in range(len(stepper.decay)):
        real_sum = add_scaled(zero(), stepper.decay[row], load(x, row))  # Σ Re(A)·x
        imag_sum = zero()  # Σ Im(A)·x
        for coupling in range(stepper.row_starts[row], stepper.row_starts[row + 1]):
            index = stepper.value_of[coupling]
            cell = load(x, stepper.columns[coupling])
            real_sum = add_scaled(real_sum, values[index, real_lane], cell)
            imag_sum = add_scaled(imag_sum, values[index, imag_lane], cell)
        store(out, row, add_scaled(real_sum, 1.0, times_i(imag_sum)))


@helper
def _apply_matrix_reverse(
    stepper: Stepper,
    values: np.ndarray,
    lane: int,
    x: np.ndarray,
    grad_out: np.ndarray,
    grad_x: np.ndarray,
    grad_values: np.ndarray,
    grad_decay: np.ndarray,
) -> None:
    """The reverse of `_apply_matrix`, which gives grad_x = A†·grad_out.

    It also sets each coupling's gradient in that `lane` of `grad_values`, and adds to `grad_decay`.
    """
    real_lane = np.uint64(lane)
    imag_lane = np.uint64(lane + LANES)

    # The diagonal comes first, in a pass of its own, because it overwrites grad_x.
    for row in range(len(stepper.decay)):
        grad_cell = load(grad_out, row)
        store(grad_x, row, add_scaled(zero(), stepper.decay[row], grad_cell))
        grad_decay[row] += real_overlap(load(x, row), grad_cell)

    # The couplings then add to grad_x, each at its column.
    for row in range(len(stepper.decay)):
        grad_cell = load(grad_out, row)
        minus_i_grad = add_scaled(zero(), -1.0, times_i(grad_cell))
        for coupling in range(stepper.row_starts[row], stepper.row_starts[row + 1]):
            index = stepper.value_of[coupling]
            column = stepper.columns[coupling]

            # grad_x[column] += conj(value)·grad_out[row]
            total = add_scaled(load(grad_x, column), values[index, real_lane], grad_cell)
            store(grad_x, column, add_scaled(total, values[index, imag_lane], minus_i_grad))

            # grad_value = Σ conj(x[column])·grad_out[row], over the four vectors.
            x_cell = load(x, column)
            grad_values[coupling, real_lane] = real_overlap(x_cell, grad_cell)
            grad_values[coupling, imag_lane] = real_overlap(x_cell, minus_i_grad)


@kernel
def sampled_product(
    left: np.ndarray, right: np.ndarray, rows: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """The elements of left @ right† at these rows and columns, without forming the product.

    It plays no part in the steps above. `np.vdot` conjugates its first argument.
    """
    values = np.empty(len(rows), left.dtype)
    for at in range(len(rows)):
        values[at] = np.vdot(right[columns[at]], left[rows[at]])
    return values
