"""The Chebyshev series as a torch operation."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qecnet import limits
from qecnet.errors import InputError
from qecnet.solvers.chebyshev.layout import add_packed, unpack
from qecnet.solvers.chebyshev.series import Series, Step
from qecnet.solvers.chebyshev.simd import LANES
from qecnet.solvers.lindbladian import Lindbladian, Support, as_numpy


def propagate(
    lindbladian: Lindbladian, states: Tensor, times: np.ndarray, tolerance: float
) -> Tensor:
    """See `Solver`."""
    hamiltonian, jump_ops, support = lindbladian
    if states.device.type != "cpu":
        raise InputError(f'"chebyshev" runs on the CPU; use solver="adjoint" on {states.device}')
    h, jumps = as_numpy(hamiltonian), as_numpy(jump_ops)
    wanted, probe = None, False
    if torch.is_grad_enabled() and any(x.requires_grad for x in (hamiltonian, jump_ops, states)):
        every = support or Support(np.ones(h.shape, bool), np.ones(jumps.shape, bool))
        wanted = Support(
            every.hamiltonian & hamiltonian.requires_grad, every.jump_ops & jump_ops.requires_grad
        )
        # The series stops once it has converged on the states. A gradient for a coupling that is
        # switched off involves modes that they never excite, so a random probe must converge too.
        probe = support is None or not h[wanted.hamiltonian].all()
    series = Series(h, jumps, wanted, times[-1], tolerance)
    return _Propagate.apply(hamiltonian, jump_ops, states, series, times, probe)


def _random_probe(series: Series, n: int) -> np.ndarray:
    noise = np.random.default_rng(0).normal(size=(LANES, n, 2 * n))
    return series.pack(noise.view(complex))


class _Propagate(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        hamiltonian: Tensor,
        jump_ops: Tensor,
        states: Tensor,
        series: Series,
        times: np.ndarray,
        use_probe: bool,
    ) -> Tensor:
        initial = np.ascontiguousarray(as_numpy(states))
        probe = _random_probe(series, len(hamiltonian)) if use_probe else None
        path = np.empty((len(times), *initial.shape), complex)
        history: list[tuple[int, int, list[Step]]] = []
        stored = 0
        for first in range(0, len(initial), LANES):
            state, now = series.pack(initial[first : first + LANES]), 0.0
            for index, time in enumerate(times):
                if history and history[-1][2]:
                    history[-1][2][-1].tape = None  # one tape at a time; the rest are recomputed
                if series.differentiable:
                    stored += state.size * int(1 + (time - now) / series.longest_step)
                    limits.check_array_size(stored, "the states stored for the gradient")
                state, steps = series.advance(state, time - now, probe)
                unpack(state, series.layout, path[index, first : first + LANES])
                history.append((first, index, steps))
                now = time
        ctx.series, ctx.history = series, history
        return torch.from_numpy(path)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, by_path: Tensor) -> tuple[Tensor | None, ...]:
        series, incoming = ctx.series, np.ascontiguousarray(as_numpy(by_path))
        by_states = np.empty_like(incoming[0])
        for first, index, steps in reversed(ctx.history):
            group = slice(first, first + LANES)
            if index == len(incoming) - 1:
                cotangent = series.pack(incoming[index, group])
            else:
                add_packed(incoming[index, group], series.layout, cotangent)
            series.reverse(steps, cotangent)
            if index == 0:
                unpack(cotangent, series.layout, by_states[group])
        gradients = (*series.take_gradients(), by_states)
        return (*map(torch.from_numpy, gradients), None, None, None)
