"""A whole `Controlled` problem as one torch operation.

Done in torch, the hundred small steps around the series, and their gradients, take longer than
the series. They are tested against those. `by_x` is the gradient for x, in torch's convention.
"""

from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.solvers.chebyshev.autograd import as_array
from qecnet.solvers.chebyshev.propagation import Propagation
from qecnet.solvers.controlled import Controlled, Drives
from qecnet.solvers.derivatives import refusals
from qecnet.solvers.lindbladian import Support
from qecnet.solvers.simd import inline, kernel

_PLUS, _MINUS = (1 + 1j) / 2, (1 - 1j) / 2  # P|i⟩⟨j| + M|j⟩⟨i| is Hermitian, and M, P undo it


@inline
def _add_multiple(total: np.ndarray, factor: complex, row: np.ndarray) -> None:
    for q in range(len(total)):
        total[q] += factor * row[q]


@inline
def _scale(row: np.ndarray, factor: float) -> None:
    for q in range(len(row)):
        row[q] *= factor


@inline
def _free_amplitude(raw: np.ndarray, drives: Drives, j: int) -> tuple[complex, float, float]:
    """u, its modulus r, and sin(r)/r."""
    u = complex(raw[j, 0], 0.0 if drives.is_real[j] else raw[j, 1])
    r = np.sqrt(u.real**2 + u.imag**2)
    return u, r, np.sin(r) / r if r else 1.0


@kernel
def _hamiltonian(raw: np.ndarray, drives: Drives) -> np.ndarray:
    amplitudes = np.empty(len(raw), np.complex128)
    for j in range(len(raw)):
        u, _, sinc = _free_amplitude(raw, drives, j)
        amplitudes[j] = drives.bounds[j] * sinc * u
    hamiltonian = drives.drift.copy()
    for e in range(len(drives.values)):
        row, column = divmod(drives.elements[e], len(hamiltonian))
        term = amplitudes[drives.controls[e]] * drives.values[e]
        hamiltonian[row, column] += term
        hamiltonian[column, row] += np.conj(term)
    return hamiltonian


@kernel
def _hamiltonian_backward(raw: np.ndarray, drives: Drives, by_h: np.ndarray) -> np.ndarray:
    by_amplitudes = np.zeros(len(raw), np.complex128)
    for e in range(len(drives.values)):
        row, column = divmod(drives.elements[e], len(by_h))
        by_amplitudes[drives.controls[e]] += 2 * np.conj(drives.values[e]) * by_h[row, column]
    by_raw = np.empty_like(raw)
    for j in range(len(raw)):
        u, r, sinc = _free_amplitude(raw, drives, j)
        bend = (np.cos(r) - sinc) / r**2 if r > 1e-4 else -1 / 3
        by_u = sinc * by_amplitudes[j] + bend * (np.conj(u) * by_amplitudes[j]).real * u
        by_raw[j, 0] = drives.bounds[j] * by_u.real
        by_raw[j, 1] = 0.0 if drives.is_real[j] else drives.bounds[j] * by_u.imag
    return by_raw


@kernel
def _encode(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Gram–Schmidt, rows = factor @ code; and the d² Hermitian states of that code."""
    words, n = rows.shape
    code, factor = rows.copy(), np.zeros((words, words), np.complex128)
    for i in range(words):
        for j in range(i):
            factor[i, j] = np.vdot(code[j], code[i])
            _add_multiple(code[i], -factor[i, j], code[j])
        factor[i, i] = np.sqrt(np.vdot(code[i], code[i]).real)
        _scale(code[i], 1 / factor[i, i].real)
    states = np.empty((words * words, n, n), np.complex128)
    for i, j in np.ndindex(words, words):
        for p in range(n):
            first, second = _PLUS * code[i, p], _MINUS * code[j, p]
            for q in range(n):
                states[i * words + j, p, q] = first * np.conj(code[j, q]) + second * np.conj(
                    code[i, q]
                )
    return code, factor, states


@kernel
def _encode_backward(
    code: np.ndarray, factor: np.ndarray, by_code: np.ndarray, by_states: np.ndarray
) -> np.ndarray:
    words = len(code)
    by_rows = by_code.copy()
    bras = np.conj(code)
    kets = np.conj(_bra_times(bras, by_states.reshape((words, words, *by_states.shape[1:]))))
    for i, j in np.ndindex(words, words):
        _add_multiple(by_rows[i], 2 * _MINUS, kets[i, j, j])
        _add_multiple(by_rows[j], 2 * _PLUS, kets[i, j, i])
    for i in range(words - 1, -1, -1):
        rest, by_rest = code[i].copy(), by_rows[i]
        _add_multiple(by_rest, -np.vdot(code[i], by_rest).real + 0j, code[i])
        _scale(by_rest, 1 / factor[i, i].real)
        _scale(rest, factor[i, i].real)
        for j in range(i - 1, -1, -1):
            _add_multiple(rest, factor[i, j], code[j])
            along = np.vdot(code[j], by_rest)
            _add_multiple(by_rows[j], -np.conj(factor[i, j]), by_rest)
            _add_multiple(by_rows[j], -np.conj(along), rest)
            _add_multiple(by_rest, -along, code[j])
    return by_rows


@kernel
def _mix(matrices: np.ndarray, own: complex, swapped: complex) -> np.ndarray:
    """own · matrices[i, j] + swapped · matrices[j, i], for an array (d, d, n, n)."""
    mixed = np.empty_like(matrices)
    words, _, n, _ = matrices.shape
    for i, j in np.ndindex(words, words):
        for p in range(n):
            for q in range(n):
                mixed[i, j, p, q] = own * matrices[i, j, p, q] + swapped * matrices[j, i, p, q]
    return mixed


@kernel
def _bra_times(bras: np.ndarray, operators: np.ndarray) -> np.ndarray:
    """[i, j, k] is bras[k] @ operators[i, j]. Not by BLAS, as in `preparation`."""
    words, n = bras.shape
    rows = np.zeros((words, words, words, n), np.complex128)
    for i, j, k in np.ndindex(words, words, words):
        for p in range(n):
            _add_multiple(rows[i, j, k], bras[k, p], operators[i, j, p])
    return rows


@kernel
def _channel(code: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """From the `rows` ⟨ψₖ|ρᵢⱼ."""
    words = len(code)
    channel = np.zeros((words, words, words, words), np.complex128)
    for i, j, k, m in np.ndindex(channel.shape):
        for p in range(code.shape[1]):
            channel[i, j, k, m] += rows[i, j, k, p] * code[m, p]
    return channel


@kernel
def _channel_backward(
    code: np.ndarray,
    rows: np.ndarray,
    by_channel: np.ndarray,
    by_code: np.ndarray,
    by_operators: np.ndarray,
) -> None:
    """Add to `by_code` and `by_operators`."""
    words, n = code.shape
    bras, kets = np.conj(code), np.conj(rows)  # ρᵢⱼ|ψₖ⟩ is kets[j, i, k]
    for i, j, k in np.ndindex(words, words, words):
        mixed = np.zeros(n, np.complex128)
        for m in range(words):
            weight = by_channel[i, j, k, m]
            _add_multiple(mixed, weight, bras[m])
            _add_multiple(by_code[k], np.conj(weight), kets[j, i, m])
            _add_multiple(by_code[m], weight, kets[i, j, k])
        for p in range(n):
            _add_multiple(by_operators[i, j, p], code[k, p], mixed)


def hamiltonian_of(problem: Controlled) -> np.ndarray:
    return _hamiltonian(as_array(problem.amplitudes), problem.drives)


def solve_controlled(problem: Controlled, tolerance: float) -> tuple[Tensor, ...]:
    support = problem.support if torch.is_grad_enabled() else None
    return FusedEvolution.apply(*problem[:5], tolerance, support, problem.closed)


class FusedEvolution(torch.autograd.Function):
    """Raw words, raw amplitudes and jump operators in; code, operators and channel out."""

    @staticmethod
    def forward(
        ctx: Any,
        raw_words: Tensor,
        raw_amplitudes: Tensor,
        jump_ops: Tensor,
        drives: Drives,
        duration: float,
        tolerance: float,
        support: Support | None,
        closed: bool = True,
    ) -> tuple[Tensor, ...]:
        """`closed` is the expectation that the loss will look at the channel alone."""
        raw = as_array(raw_amplitudes).copy()
        code, factor, states = _encode(as_array(raw_words).view(complex)[..., 0])
        hamiltonian, times = _hamiltonian(raw, drives), np.array([duration])
        solve = partial(
            Propagation, hamiltonian, as_array(jump_ops).copy(), states, times, tolerance, support
        )
        propagation = solve(closed=closed)
        ctx.reopen, ctx.sources = solve if closed else None, (raw_words, raw_amplitudes, jump_ops)
        words, n = code.shape
        operators = _mix(propagation.path.reshape(words, words, n, n), _MINUS, _PLUS)
        rows = _bra_times(code.conj(), operators)
        ctx.kept = raw, drives, code.copy(), factor, rows, propagation
        ctx.set_materialize_grads(False)
        return tuple(map(torch.from_numpy, (code, operators, _channel(code, rows))))

    @staticmethod
    def backward(ctx: Any, *incoming: Tensor | None) -> tuple[Tensor | None, ...]:
        raw, drives, code, factor, rows, propagation = ctx.kept
        if ctx.reopen and incoming[1] is not None:
            propagation = ctx.reopen()
        words, n = code.shape
        shapes = code.shape, (words, words, n, n), (words,) * 4
        by_code, by_operators, by_channel = (
            np.zeros(shape, complex) if gradient is None else as_array(gradient).copy()
            for gradient, shape in zip(incoming, shapes, strict=True)
        )
        _channel_backward(code, rows, by_channel, by_code, by_operators)
        by_path = _mix(by_operators, _PLUS, _MINUS).reshape(1, -1, n, n)
        by_h, by_jumps, by_states = propagation.backward(by_path)
        by_words = _encode_backward(code, factor, by_code, by_states)[..., None].view(float)
        by_amplitudes = _hamiltonian_backward(raw, drives, by_h)
        gradients = [torch.from_numpy(x) for x in (by_words, by_amplitudes, by_jumps)]
        if torch.is_grad_enabled():
            what = 'a model with this solver, unlike with "adjoint",'
            cotangent = torch.stack([x.sum() for x in incoming if x is not None])
            gradients = list(map(torch.add, gradients, refusals(what, cotangent, *ctx.sources)))
        return *gradients, *[None] * (len(ctx.needs_input_grad) - 3)
