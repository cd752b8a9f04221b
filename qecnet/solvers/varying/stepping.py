"""Operators that vary in time, by compiled steps of Dormand and Prince's eighth-order method.

The gradient is that of the steps themselves, so no state is evolved backwards in time.
"""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers.derivatives import needs_gradient
from qecnet.solvers.sparse.generator import add_up
from qecnet.solvers.tableau import tableau
from qecnet.solvers.varying import kernels
from qecnet.solvers.varying.expansion import Part
from qecnet.solvers.varying.kernels import Legs

_CHUNK = 64  # steps between two checks for Ctrl-C, and between two stored states
_CHUNK_ELEMENTS = 2**24  # large states take fewer, so that a chunk lasts seconds at most
# A gradient needs more steps: it depends on a function even where its amplitude is zero.
STEPS_IN_A_PANEL = {False: 2, True: 6}


class Elements:
    """The operators as `kernels.Equation` takes them. All elements of a trained one are listed."""

    def __init__(self, parts: Sequence[Part], series: Tensor) -> None:
        n, is_real = parts[0].constant.shape[-1], not _may_matter(series.imag).any()
        conjugates = 0 if is_real else series.shape[-1]  # where those of the functions begin
        places, functions, amplitudes, first = [], [], [], 0
        are_thin = [False, *map(_is_thin, parts[1:])]
        thin = [part.constant.numpy() for part in compress(parts, are_thin)]
        parts = list(compress(parts, np.logical_not(are_thin)))
        if thin:
            decay = np.sum([jump.conj().T @ jump for jump in thin], 0).ravel()
            places.append(np.flatnonzero(decay))
            functions.append(np.full(len(places[0]), -1))
            amplitudes.append(torch.from_numpy(-decay[places[0]] / 2))
        for index, (constant, operators, filled) in enumerate(parts):
            own = [_listed(constant[None], -1)]
            if operators is not None:
                own.append(_listed(operators, first))
                first += len(operators)
            own.append((filled, first + np.arange(len(filled)), series.new_ones(len(filled))))
            first += len(filled)
            for place, which, amplitude in own:
                if index == 0:  # −i (H + H†) / 2
                    place = np.append(place, place % n * n + place // n)
                    which = np.append(which, np.where(which < 0, which, which + conjugates))
                    amplitude = -0.5j * torch.cat([amplitude, amplitude.conj()])
                places.append(index * n * n + place)
                functions.append(which)
                amplitudes.append(amplitude)
        used, which = np.unique(np.concatenate(functions), return_inverse=True)
        one = series.new_zeros((*series.shape[:2], 1))
        one[:, 0] = 1
        self.series = torch.cat([series, series.conj(), one], -1)[..., used]
        keys, summand = np.unique(np.concatenate(places) * len(used) + which, return_inverse=True)
        self.amplitudes, which = add_up(torch.cat(amplitudes), summand, len(keys)), keys % len(used)
        distinct, element = np.unique(keys // len(used), return_inverse=True)
        starts = np.searchsorted(distinct, n * n * np.arange(len(parts) + 1))
        *pairs, rates = _pairs(thin, _padded(n))
        indices = starts, distinct // n % n, distinct % n, element, which, *pairs
        fixed = [*(index.astype(np.uint32) for index in indices), rates]
        self._equation = partial(kernels.Equation, *fixed)
        # Products of large, dense matrices are quicker in BLAS, whatever Python adds.
        self.are_sparse = len(distinct) < (len(parts) + len(thin)) * n * max(64, n / 4)

    def run(self, states: Tensor, legs: Legs, tolerance: float) -> Tensor:
        """The Hermitian `states` after each wanted leg, with that error in each unit of time."""
        sources = states, self.series, self.amplitudes
        return _Steps.apply(*sources, self._equation, legs, tolerance, needs_gradient(*sources))


def _is_thin(jump: Part) -> bool:
    """Whether it is fixed, with about one element in a row."""
    if jump.operators is not None or len(jump.places) or jump.constant.requires_grad:
        return False
    return int(jump.constant.count_nonzero()) <= 2 * len(jump.constant)


def _pairs(jumps: Sequence[np.ndarray], width: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `targets`, `sources` and `rates` of a `kernels.Equation`."""
    found = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex))]
    for jump in jumps:
        rows, columns = np.nonzero(jump)
        values, (i, j) = jump[rows, columns], np.triu_indices(len(rows))
        rates = values[i] * values[j].conj() / (1 + (i == j))
        found.append((rows[i] * width + rows[j], columns[i] * width + columns[j], rates))
    targets, sources, rates = map(np.concatenate, zip(*found, strict=True))
    return targets, sources, rates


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
        equation_with: Callable[..., kernels.Equation],
        legs: Legs,
        tolerance: float,
        trained: bool,
    ) -> Tensor:
        ctx.equation = equation_with(amplitudes.numpy(force=True).copy(), *tableau())
        ctx.series = series.numpy(force=True).copy()
        legs = legs._replace(longest=legs.longest / STEPS_IN_A_PANEL[trained])
        ctx.legs, ctx.chunks, n = legs, [], states.shape[-1]
        x, clock, leg, path = _split(states), np.array([0, np.inf]), 0, []
        probes = _probe(n) if trained else x[:0]
        chunk = min(_CHUNK, max(8, _CHUNK_ELEMENTS // states.numel()))
        while leg < len(legs.ends):
            start, steps = x.copy(), np.empty((chunk, 3))
            leg, count = kernels.advance(
                ctx.equation, ctx.series, legs, leg, x, probes, clock, tolerance, steps
            )
            if count < 0:
                raise SolverError("no step of time is short enough to meet the tolerance")
            is_wanted = leg > steps[count - 1, 0] and legs.wanted[leg - 1]
            if trained:
                ctx.chunks.append((start, steps[:count], is_wanted))
                limits.check_array_size(len(ctx.chunks) * states.numel(), "the stored states")
            path += [_joined(x, n)] if is_wanted else []
        return torch.stack(path)

    @staticmethod
    def backward(ctx: Any, by_path: Tensor) -> tuple[Tensor | None, ...]:
        trained, given = any(ctx.needs_input_grad[1:]), list(_split((by_path + by_path.mH) / 2))
        by_series, by_amplitudes = np.zeros_like(ctx.series), np.zeros_like(ctx.equation.amplitudes)
        cotangents, equation = np.zeros_like(given[0]), (ctx.equation, ctx.series, ctx.legs)
        sums = by_series, by_amplitudes[: None if trained else 0]
        for starts, steps, is_wanted in ctx.chunks[::-1]:
            if is_wanted:
                cotangents += given.pop()
            for start, cotangent in zip(starts, cotangents, strict=True):
                if cotangent.any():
                    kernels.reverse(*equation, start, steps, cotangent, *sums)
        by_states = _joined(cotangents, by_path.shape[-1])
        return by_states, *map(torch.from_numpy, (by_series, by_amplitudes)), *[None] * 4


def _probe(n: int) -> np.ndarray:
    """A random matrix. It excites every mode, as a gradient may where the states do not."""
    real, imaginary = np.random.default_rng(0).normal(size=(2, n, n)) / (2 * n)
    return _split(torch.from_numpy(real + real.T + 1j * (imaginary - imaginary.T))[None])


def _padded(n: int) -> int:
    return -(-n // kernels.WIDTH) * kernels.WIDTH


def _split(matrices: Tensor) -> np.ndarray:
    values, n = matrices.numpy(force=True), matrices.shape[-1]
    parts = np.zeros((*values.shape[:-2], 2, _padded(n), _padded(n)))
    parts[..., 0, :n, :n], parts[..., 1, :n, :n] = values.real, values.imag
    return parts


def _joined(parts: np.ndarray, n: int) -> Tensor:
    return torch.from_numpy(parts[:, 0, :n, :n] + 1j * parts[:, 1, :n, :n])
