"""Operators that vary in time, by compiled steps of Dormand and Prince's eighth-order method.

The gradient is that of the steps themselves, so no state is evolved backwards in time.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers.derivatives import needs_gradient
from qecnet.solvers.varying import kernels
from qecnet.solvers.varying.operators import Varying

_CHUNK = 64  # steps between two checks for Ctrl-C, and between two stored states
_CHUNK_ELEMENTS = 2**24  # large states take fewer, so that a chunk lasts seconds at most
# A gradient needs more steps: it depends on a function even where its amplitude is zero.
_STEPS_IN_A_PANEL = {False: 2, True: 6}


class Leg(NamedTuple):
    """A stretch of one panel, from where the last one ended."""

    panel: int
    width: float  # of the whole panel
    end: float  # from the panel's start
    wanted: bool  # whether the states there are returned


class Elements:
    """The operators as `kernels.Equation` takes them. All elements of a trained one are listed."""

    def __init__(self, parts: Sequence[Varying], series: Tensor) -> None:
        n, count = parts[0].constant.shape[-1], series.shape[-1]
        places, functions, amplitudes, first = [], [], [], 0
        for index, (constant, operators, function, _) in enumerate(parts):
            own = [_listed(constant[None], -1)]
            if operators is not None:
                own.append(_listed(operators, first))
                first += len(operators)
            elif function:
                used = np.flatnonzero(_may_matter(series[..., first : first + n * n]).any((0, 1)))
                own.append((used, first + used, series.new_ones(len(used))))
                first += n * n
            for place, which, amplitude in own:
                if index == 0:  # −i (H + H†) / 2
                    place = np.append(place, place % n * n + place // n)
                    which = np.append(which, np.where(which < 0, which, which + count))
                    amplitude = -0.5j * torch.cat([amplitude, amplitude.conj()])
                places.append(index * n * n + place)
                functions.append(which)
                amplitudes.append(amplitude)
        used, which = np.unique(np.concatenate(functions), return_inverse=True)
        one = torch.zeros_like(series[..., :1])
        one[:, 0] = 1
        self.series = torch.cat([series, series.conj(), one], -1)[..., used]
        self.amplitudes = torch.cat(amplitudes)
        distinct, element = np.unique(np.concatenate(places), return_inverse=True)
        starts = np.searchsorted(distinct, n * n * np.arange(len(parts) + 1))
        self.indices = starts, distinct // n % n, distinct % n, element, which
        # Products of large, dense matrices are quicker in BLAS, whatever Python adds.
        self.are_sparse = len(distinct) < len(parts) * n * max(64, n / 4)

    def run(self, states: Tensor, legs: Sequence[Leg], tolerance: float) -> Tensor:
        """The Hermitian `states` after each wanted leg, with that error in each unit of time."""
        sources = states, self.series, self.amplitudes
        return _Steps.apply(*sources, self.indices, legs, tolerance, needs_gradient(*sources))


def _may_matter(values: Tensor) -> np.ndarray:
    return (values.numpy(force=True) != 0) | values.requires_grad


def _listed(operators: Tensor, first: int) -> tuple[np.ndarray, np.ndarray, Tensor]:
    """The place, the function and the value of each element."""
    which, place = np.nonzero(_may_matter(operators.flatten(1)))
    return place, first + which, operators.flatten(1)[which, place]


class _Steps(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any,
        states: Tensor,
        series: Tensor,
        amplitudes: Tensor,
        indices: tuple[np.ndarray, ...],
        legs: Sequence[Leg],
        tolerance: float,
        trained: bool,
    ) -> Tensor:
        ctx.equation, ctx.series = _equation(indices, amplitudes), series.numpy(force=True).copy()
        ctx.legs, ctx.chunks = legs, [[] for _ in legs]
        x, clock, path, stored = _split(states), np.array([0, np.inf]), [], 0
        probes = _probe(states.shape[-1])[:trained]
        chunk = min(_CHUNK, max(8, _CHUNK_ELEMENTS // states.numel()))
        for leg, chunks in zip(legs, ctx.chunks, strict=True):
            panel = ctx.equation, ctx.series[leg.panel], leg.width
            longest = leg.width / _STEPS_IN_A_PANEL[trained]
            while clock[0] < leg.end:
                start, steps = x.copy(), np.empty((chunk, 2))
                count = kernels.advance(
                    *panel, x, probes, clock, leg.end, longest, tolerance, steps
                )
                if count < 0:
                    raise SolverError("no step of time is short enough to meet the tolerance")
                if trained:
                    chunks.append((start, steps[:count]))
                    limits.check_array_size(stored := stored + states.numel(), "the stored states")
            clock[0] %= leg.width
            path += [_joined(x)] if leg.wanted else []
        return torch.stack(path)

    @staticmethod
    def backward(ctx: Any, by_path: Tensor) -> tuple[Tensor | None, ...]:
        trained, given = any(ctx.needs_input_grad[1:]), list(_split((by_path + by_path.mH) / 2))
        by_series, by_amplitudes = np.zeros_like(ctx.series), np.zeros_like(ctx.equation.amplitudes)
        cotangents = np.zeros_like(given[0])
        for leg, chunks in zip(ctx.legs[::-1], ctx.chunks[::-1], strict=True):
            if leg.wanted:
                cotangents += given.pop()
            panel = ctx.equation, ctx.series[leg.panel], leg.width
            sums = by_series[leg.panel], by_amplitudes[: None if trained else 0]
            for starts, steps in chunks[::-1]:
                for start, cotangent in zip(starts, cotangents, strict=True):
                    if cotangent.any():
                        kernels.reverse(*panel, start, steps, cotangent, *sums)
        return _joined(cotangents), *map(torch.from_numpy, (by_series, by_amplitudes)), *[None] * 4


def _equation(indices: tuple[np.ndarray, ...], amplitudes: Tensor) -> kernels.Equation:
    from scipy.integrate import DOP853

    weights = np.vstack([DOP853.A, DOP853.B, DOP853.E5[:-1], DOP853.E3[:-1]])
    numbers = [amplitudes.numpy(force=True).copy(), weights, DOP853.C.copy()]
    return kernels.Equation._make([index.astype(np.uint32) for index in indices] + numbers)


def _probe(n: int) -> np.ndarray:
    """A random matrix. It excites every mode, as a gradient may where the states do not."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, n, n)) / (2 * n)
    return np.array([[real + real.T, imaginary - imaginary.T]])


def _split(matrices: Tensor) -> np.ndarray:
    values = matrices.numpy(force=True)
    return np.ascontiguousarray(np.stack([values.real, values.imag], axis=-3))


def _joined(parts: np.ndarray) -> Tensor:
    return torch.from_numpy(parts[:, 0] + 1j * parts[:, 1])
