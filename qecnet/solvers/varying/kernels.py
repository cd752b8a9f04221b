"""The compiled inner loops of `stepping`: adaptive Runge–Kutta steps, and their exact reverse.

The equation is dρ/dt = 𝓛(t)ρ, with operators that are Chebyshev series in time on each panel. The
method is DOP853 (see `solvers.tableau`), with the usual control of the step by its error estimate;
see Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section II.4.

`advance` records the steps that it accepts. `reverse` is reverse-mode differentiation of exactly
those steps, also called the discrete adjoint. A name `grad_x` means the gradient of the loss with
respect to x. `products` evaluates 𝓛ρ, and describes how a matrix is stored.

A *panel* is an interval of time. Each element of an operator is a sum of *summands*, which are an
amplitude times one function of time. A *cell* is eight floats that the processor handles at once.

A step has several *stages*. The *input* of a stage is ρ plus a weighted sum of the earlier slopes,
and its *slope* is 𝓛 applied to that input. Row s of `equation.weights` has those weights for stage
s, and the rows after the stages give the result and two estimates of its error.

A matrix has shape (2, n, n), for its real and imaginary parts. `work` is scratch space for three
matrices: the first two are overwritten by every evaluation of 𝓛 or of the error, and the third is
free for the caller. The gradient *for* x is the gradient of the loss with respect to x.
"""

from typing import NamedTuple

import numpy as np

from qecnet.solvers.jit.simd import aligned_cells, helper, kernel
from qecnet.solvers.sparse.cells import add_elementwise, combine, load, store, sum_of, zero
from qecnet.solvers.tableau import (
    FIFTH_ORDER_ERROR_ROW,
    ORDER,
    RESULT_ROW,
    THIRD_ORDER_ERROR_ROW,
    compiled_error_norm,
)
from qecnet.solvers.varying.products import (
    CELL_WIDTH,
    Equation,
    apply_lindbladian,
    apply_lindbladian_reverse,
)

# The entries of a clock, the array in which `advance` keeps its place from one call to the next.
CLOCK_TIME = 0  # the time since the start of the current panel
CLOCK_STEP = 1  # the length that is proposed for the next step

# The columns of the array in which `advance` records its steps.
STEP_LEG = 0
STEP_TIME = 1  # at the start of the step, since the start of its panel
STEP_LENGTH = 2
STEP_COLUMNS = 3

FAILED = -1  # in place of the number of steps, if no step is short enough

# The control of the step. An error ratio is the estimated error divided by the allowed error.
_SAFETY_FACTOR = 0.85
_MAX_STEP_FACTOR = 5.0
_MIN_STEP_FACTOR = 0.2
_NEGLIGIBLE_ERROR_RATIO = 1e-3
_OVERFLOW_ERROR_RATIO = 1e9  # stands for an error that is NaN or infinite
_MIN_ALLOWED_ERROR = 1e-15  # of one step; rounding alone gives that much
_MIN_STEP = 1e-14  # as a fraction of the panel's width


class Legs(NamedTuple):
    """The stretches of time to step through, with one item of each array for each leg.

    A leg lies within one panel, and starts where the one before it ended. It ends at the end of its
    panel, or at a time at which the states are wanted.
    """

    panels: np.ndarray  # the index of its panel
    widths: np.ndarray  # the width of that whole panel
    ends: np.ndarray  # the time at which it ends, since the start of the panel
    max_steps: np.ndarray  # the longest step that is allowed in it
    wanted: np.ndarray  # whether the states at its end are returned


@kernel
def advance(
    equation: Equation,
    series: np.ndarray,
    legs: Legs,
    leg: int,
    states: np.ndarray,
    probes: np.ndarray,
    clock: np.ndarray,
    error_rate: float,
    steps: np.ndarray,
) -> tuple[int, int]:
    """Step the states in place, until a wanted leg ends or the record of `steps` is full.

    Args:
        equation: the operators.
        series: the Chebyshev series of their functions, shape (panels, degree + 1, functions).
        legs: the stretches of time.
        leg: the index of the current leg.
        states: shape (b, 2, n, n). All of them take the same steps.
        probes: further matrices, for which each step must also be accurate. They are not changed.
        clock: the current time and the proposed step. It is updated.
        error_rate: the error that is allowed in each unit of time.
        steps: receives a row for each accepted step, shape (capacity, STEP_COLUMNS).

    Returns:
        The leg with which to go on, and the number of accepted steps or `FAILED`.
    """
    shape = states.shape[1:]
    slopes = _new_matrices(len(equation.offsets), shape)
    work = _new_matrices(3, shape)
    new_states = _new_matrices(len(states), shape)
    count = 0
    while count < len(steps):
        time = clock[CLOCK_TIME]
        width = legs.widths[leg]
        end = legs.ends[leg]
        # Divide the rest of the leg into equal steps, so that the last is not a tiny remainder.
        longest_step = min(clock[CLOCK_STEP], legs.max_steps[leg])
        steps_left = max(1.0, np.ceil((end - time) / longest_step))
        step = (end - time) / steps_left

        # Try the step on the probes, and then on the states. One failure is enough to reject it.
        _, _, values = _evaluate_operators(equation, series[legs.panels[leg]], width, time, step)
        weights = step * equation.weights
        allowed_error = max(error_rate * step, _MIN_ALLOWED_ERROR)
        error_ratio = 0.0
        for trial in range(len(probes) + len(states)):
            if trial < len(probes):
                rho = probes[trial]
                result = work[2:]  # a stack of one spare matrix, since only the error is needed
            else:
                index = trial - len(probes)
                rho = states[index]
                result = new_states[index : index + 1]
            _take_step(equation, values, weights, rho, result, slopes, work)
            ratio = _step_error(weights, slopes, work) / allowed_error
            if not np.isfinite(ratio):
                ratio = _OVERFLOW_ERROR_RATIO
            error_ratio = max(error_ratio, ratio)
            if error_ratio > 1:
                break

        clock[CLOCK_STEP] = _next_step(step, error_ratio, clock[CLOCK_STEP])
        if error_ratio > 1:
            if step < _MIN_STEP * width:
                return leg, FAILED
            continue

        steps[count, STEP_LEG] = leg
        steps[count, STEP_TIME] = time
        steps[count, STEP_LENGTH] = step
        count += 1
        for index in range(len(states)):
            _copy(new_states[index], states[index])
        if steps_left > 1:
            clock[CLOCK_TIME] = time + step
            continue

        # The leg is finished. The next one starts at `end` in the same panel. But if `end` is the
        # whole width, it starts at zero in the next panel, and the remainder gives that.
        clock[CLOCK_TIME] = end % width
        leg += 1
        if legs.wanted[leg - 1]:
            break
    return leg, count


@helper
def _next_step(step: float, error_ratio: float, last_proposal: float) -> float:
    """The step to try after one of length `step` has had that error ratio."""
    # The error grows as step⁸ and the allowed error as the step, so their ratio grows as step⁷.
    factor = _SAFETY_FACTOR / (error_ratio + 1e-30) ** (1 / (ORDER - 1))
    proposal = step * min(_MAX_STEP_FACTOR, max(_MIN_STEP_FACTOR, factor))
    if error_ratio < _NEGLIGIBLE_ERROR_RATIO:
        # A narrow panel may have cut this step short. Do not let that shorten the next one.
        return max(proposal, last_proposal)
    return proposal


@kernel
def reverse(
    equation: Equation,
    series: np.ndarray,
    legs: Legs,
    start: np.ndarray,
    steps: np.ndarray,
    grad_state: np.ndarray,
    grad_series: np.ndarray,
    grad_amplitudes: np.ndarray,
) -> None:
    """Carry the gradient for one state backwards through the `steps` that `advance` recorded.

    `start` is that state before the first step. `grad_state` is changed in place, and the gradients
    for the series and for the equation's amplitudes are added to `grad_series` and
    `grad_amplitudes`. If the latter is empty, both are skipped, and no state is computed again.
    """
    stages = len(equation.offsets)
    needs_operator_gradient = len(grad_amplitudes) > 0
    # Without that gradient these counts are zero. The arrays of those sizes are then empty, which
    # tells `apply_lindbladian_reverse` to skip it, and the loops over them do nothing.
    value_count = len(equation.rows) if needs_operator_gradient else 0
    function_count = series.shape[2] if needs_operator_gradient else 0

    tape = _new_matrices(len(steps), start.shape)  # the state before each step
    work = _new_matrices(3, start.shape)
    stage_inputs = _new_matrices(stages + 1, start.shape)
    slopes = _new_matrices(stages, start.shape)
    grad_inputs = slopes  # the slopes are no longer needed when these are written
    grad_slope = work[2]
    weights_by_slope = equation.weights[:stages].T.copy()  # row s: how later stages use slope s
    ones = np.ones(stages)

    if needs_operator_gradient:
        # Only the gradient for the operators depends on the states, so take the steps again.
        _copy(start, tape[0])
        for k in range(len(steps) - 1):
            panel, width, time, step = _read_step(steps, k, legs)
            _, _, values = _evaluate_operators(equation, series[panel], width, time, step)
            weights = step * equation.weights
            _take_step(equation, values, weights, tape[k], tape[k + 1 : k + 2], slopes, work)

    for k in range(len(steps) - 1, -1, -1):
        panel, width, time, step = _read_step(steps, k, legs)
        basis, functions, values = _evaluate_operators(equation, series[panel], width, time, step)
        if needs_operator_gradient:
            weights = step * equation.weights
            # This time keep the input of every stage.
            _take_step(equation, values, weights, tape[k], stage_inputs, slopes, work)

        scaled_weights = step * weights_by_slope
        for stage in range(stages - 1, -1, -1):
            # A slope enters the result of the step and the inputs of all later stages.
            result_weight = step * equation.weights[RESULT_ROW, stage]
            later_weights = scaled_weights[stage, stage + 1 :]
            _combine(result_weight, grad_state, later_weights, grad_inputs[stage + 1 :], grad_slope)

            grad_values = np.zeros(value_count, np.complex128)
            apply_lindbladian_reverse(
                equation,
                values[stage],
                stage_inputs[stage],
                grad_slope,
                grad_inputs[stage],
                grad_values,
                work,
            )

            # The chain rule, first through element = Σ amplitude·function, and then through
            # function = Σ coefficient·polynomial. A complex gradient takes the conjugate of the
            # other factor.
            grad_functions = np.zeros(function_count, np.complex128)
            for summand in range(len(grad_amplitudes)):
                grad_value = grad_values[equation.element_of[summand]]
                function = equation.function_of[summand]
                grad_amplitudes[summand] += grad_value * functions[stage, function].conjugate()
                grad_functions[function] += grad_value * equation.amplitudes[summand].conjugate()
            for degree in range(series.shape[1]):
                for index in range(function_count):
                    grad_series[panel, degree, index] += (
                        basis[stage, degree] * grad_functions[index]
                    )

        # The state enters the result and the input of every stage, each time with weight one.
        _combine(1.0, grad_state, ones, grad_inputs, grad_state)


@helper
def _read_step(steps: np.ndarray, k: int, legs: Legs) -> tuple[int, float, float, float]:
    """The panel of step k, the width of that panel, and the start and the length of the step."""
    leg = int(steps[k, STEP_LEG])
    return legs.panels[leg], legs.widths[leg], steps[k, STEP_TIME], steps[k, STEP_LENGTH]


@kernel
def _evaluate_operators(
    equation: Equation, series: np.ndarray, width: float, time: float, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Evaluate one panel's series (degree + 1, functions) at each stage of a step from `time`.

    Returns:
        The Chebyshev polynomials (stages, degree + 1), the functions (stages, functions), and the
        values of the operators' elements (stages, elements).
    """
    stages = len(equation.offsets)
    is_constant = len(series) == 1  # degree zero, as for a piecewise constant waveform
    basis = np.ones((stages, len(series)))
    functions = np.zeros((stages, series.shape[1]), np.complex128)
    values = np.zeros((stages, len(equation.rows)), np.complex128)
    for stage in range(stages):
        # Map the panel to [−1, 1], and use T₀ = 1, T₁ = x and Tⱼ = 2x·Tⱼ₋₁ − Tⱼ₋₂.
        x = 2 * (time + step * equation.offsets[stage]) / width - 1
        for degree in range(len(series)):
            if degree == 1:
                basis[stage, degree] = x
            elif degree > 1:
                basis[stage, degree] = 2 * x * basis[stage, degree - 1] - basis[stage, degree - 2]
            for index in range(series.shape[1]):
                functions[stage, index] += basis[stage, degree] * series[degree, index]

        if is_constant and stage > 0:
            for element in range(len(equation.rows)):
                values[stage, element] = values[0, element]
        else:
            for summand in range(len(equation.element_of)):
                function = functions[stage, equation.function_of[summand]]
                values[stage, equation.element_of[summand]] += (
                    equation.amplitudes[summand] * function
                )
    return basis, functions, values


@helper
def _take_step(
    equation: Equation,
    values: np.ndarray,
    weights: np.ndarray,
    rho: np.ndarray,
    points: np.ndarray,
    slopes: np.ndarray,
    work: np.ndarray,
) -> None:
    """One step from ρ, with `weights` that include the length of the step. It fills the `slopes`.

    `points` receives the input of each stage, and then the result. If it has room for just one
    matrix, each of these overwrites the one before, and the result is what remains.
    """
    stages = len(slopes)
    for stage in range(stages + 1):
        point = points[min(stage, len(points) - 1)]
        _combine(1.0, rho, weights[stage, :stage], slopes, point)
        if stage < stages:
            apply_lindbladian(equation, values[stage], point, slopes[stage], work)


@helper
def _step_error(weights: np.ndarray, slopes: np.ndarray, work: np.ndarray) -> float:
    """The estimated error of the step with these slopes. `work` is space for two matrices."""
    unused_base = slopes[0]  # it is multiplied by zero
    _combine(0.0, unused_base, weights[FIFTH_ORDER_ERROR_ROW], slopes, work[0])
    _combine(0.0, unused_base, weights[THIRD_ORDER_ERROR_ROW], slopes, work[1])
    return compiled_error_norm(_squared_norm(work[0]), _squared_norm(work[1]))


@helper
def _squared_norm(matrix: np.ndarray) -> float:
    """The sum of the squares of all elements."""
    squares = zero()
    for at in range(matrix.size // CELL_WIDTH):
        cell = load(matrix, at)
        squares = add_elementwise(squares, cell, cell)
    return sum_of(squares)


@helper
def _combine(
    scale: float, base: np.ndarray, weights: np.ndarray, slopes: np.ndarray, out: np.ndarray
) -> None:
    """out = scale·base + Σ weights[s]·slopes[s], for matrices."""
    slope_cells = slopes.reshape(len(slopes), base.size // CELL_WIDTH, CELL_WIDTH)
    combine(base.reshape(-1, CELL_WIDTH), weights, slope_cells, scale, out.reshape(-1, CELL_WIDTH))


@helper
def _copy(matrix: np.ndarray, out: np.ndarray) -> None:
    """out = matrix. An assignment of whole arrays would take much longer to compile."""
    for cell in range(matrix.size // CELL_WIDTH):
        store(out, cell, load(matrix, cell))


@kernel
def _new_matrices(count: int, shape: tuple[int, int, int]) -> np.ndarray:
    """`count` uninitialised matrices of that shape, aligned to cache lines."""
    cells = shape[0] * shape[1] * shape[2] // CELL_WIDTH
    return aligned_cells(count, cells).reshape(count, *shape)
