"""Any block, solved by Runge–Kutta steps in the interaction picture.

The equation is dx/dt = A(t)·x, where each term of A oscillates at a fixed frequency, and the method
is DOP853 (see `solvers.tableau`). Nothing is averaged, and the frequencies need no common period.
`step_control` chooses the steps, and `runs` takes them. The gradient is that of the steps
themselves, so no state is evolved backwards in time, which would be unstable under damping.

`varying.stepping` uses the same method with adaptive steps, for arbitrary functions of time. It is
no substitute for this module, because on a driven circuit it takes hundreds of times as long.

A *block* is the equation dx/dt = A(t)·x for m elements of ρ (see `generator.Block`). A is a
constant diagonal plus *terms*, each of which couples two elements and may oscillate. The
*interaction picture* removes the imaginary part of the diagonal, and the real part that is left is
the `decay`. The gradient *for* x is the gradient of the loss with respect to x.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import limits
from qecnet.solvers.derivatives import needs_gradient
from qecnet.solvers.jit.simd import LANES
from qecnet.solvers.sparse.generator import Block
from qecnet.solvers.sparse.kernel_inputs import pack, unpack
from qecnet.solvers.sparse.runs import Run, block_gradients, zero_sums
from qecnet.solvers.sparse.step_control import (
    MIN_STEPS,
    REFINEMENT,
    StepControl,
    min_steps_per_time,
)
from qecnet.solvers.tableau import STAGES


def propagate(block: Block, vectors: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
    """Evolve vectors (b, m) to each of the times. This is a `sectors.Method`."""
    if not vectors.is_cpu:
        raise InputError(f'this solver runs on the CPU; use solver="adjoint" on {vectors.device}')
    rotating = block.in_interaction_picture()
    assert rotating.frequencies is not None
    limits.check_work(rotating.fastest_oscillation(), rotating.norm(), times[-1])

    control = StepControl(rotating)
    times_from_zero = np.append(0.0, times)
    if needs_gradient(vectors, rotating.diagonal, rotating.amplitudes, rotating.frequencies):
        path = _differentiable_path(rotating, control, vectors, times_from_zero, tolerance)
    else:
        evolved = control.evolve(vectors.numpy(force=True), times_from_zero, tolerance)
        path = torch.from_numpy(evolved)
    return path * block.phases(times)  # back from the interaction picture


def estimated_cost(block: Block, times: np.ndarray, tolerance: float) -> float:
    """About how many complex multiplications `propagate` takes, for four vectors."""
    rotating = block.in_interaction_picture()
    rate = min_steps_per_time(rotating.fastest_oscillation(), rotating.radius(), tolerance)
    steps = (1 + REFINEMENT) * max(rate * times[-1], MIN_STEPS)  # the first guess is usually low
    # Combining the slopes costs about four multiplications for each element in each stage.
    stage_cost = len(block.rows) + 4 * len(block.diagonal)
    return steps * STAGES * LANES * stage_cost


def _differentiable_path(
    block: Block, control: StepControl, vectors: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """The vectors at each time but the first, one interval after another."""
    parameters = (block.diagonal.real, block.amplitudes, block.frequencies)
    path = []
    for start_time, duration in zip(times.tolist(), np.diff(times).tolist(), strict=False):
        interval_tolerance = tolerance * duration / times[-1]
        groups = [
            _Steps.apply(group, *parameters, control, start_time, duration, interval_tolerance)
            for group in vectors.split(LANES)
        ]
        vectors = torch.cat(groups)
        path.append(vectors)
    return torch.stack(path)


class _Steps(torch.autograd.Function):
    """One interval of time for up to four vectors, as a differentiable operation.

    `decay`, `amplitudes` and `frequencies` are those of the block that the `control` holds. They
    are arguments so that autograd passes their gradients on.
    """

    @staticmethod
    def forward(
        ctx: Any,
        vectors: Tensor,
        decay: Tensor,
        amplitudes: Tensor,
        frequencies: Tensor,
        control: StepControl,
        start_time: float,
        duration: float,
        tolerance: float,
    ) -> Tensor:
        start = pack(vectors)
        ctx.stepper = control.stepper
        ctx.runs = list(control.runs(start, start_time, duration, tolerance, reversible=True))
        end = ctx.runs[-1].end if ctx.runs else start
        return torch.from_numpy(unpack(end, vectors.shape))

    @staticmethod
    def backward(ctx: Any, grad_end: Tensor) -> tuple[Tensor | None, ...]:
        runs: list[Run] = ctx.runs
        grad_state = pack(grad_end)
        sums = zero_sums(ctx.stepper)
        for run in reversed(runs):
            run.reverse(grad_state, sums)
        gradients = block_gradients(ctx.stepper, sums)
        grad_vectors = torch.from_numpy(unpack(grad_state, grad_end.shape))
        grad_decay = torch.from_numpy(gradients.decay)
        grad_amplitudes = torch.from_numpy(gradients.amplitudes)
        grad_frequencies = torch.from_numpy(gradients.frequencies)
        return grad_vectors, grad_decay, grad_amplitudes, grad_frequencies, None, None, None, None
