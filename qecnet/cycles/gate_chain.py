"""A chain of unitaries with the same noise between them, as one differentiable operation.

It is the body of a split pulse (see `qecnet.cycles.maps`):

    ρ → Uₛ 𝒩(… 𝒩(U₁ 𝒩(U₀ρU₀†) U₁†) …) Uₛ†.

The matrices are small, so autograd's bookkeeping for each product would cost more than the
products. The backward pass is therefore written out, and both are compiled. For Y = UXU†, with G
the gradient for Y, the gradient for X is U†GU, and that for U is GUX† + G†UX.

In the shapes, s counts the substeps, b counts the states, and n is the dimension.
"""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qecnet.solvers import sparse_map
from qecnet.solvers.jit.simd import helper, kernel
from qecnet.solvers.jit.small_products import multiply, write_adjoint
from qecnet.solvers.sparse_map import Arrays, SparseMap


def apply_chain(gates: Tensor, noise: SparseMap, matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Take `matrices` (b, n, n) through the `gates` (s + 1, n, n), with the `noise` between them.

    Returns:
        The final matrices, and their diagonals after each noise, shape (s, b, n).
    """
    needs_graph = torch.is_grad_enabled() and (gates.requires_grad or noise.values.requires_grad)
    return _Chain.apply(gates, noise.values, matrices, noise, needs_graph)


class _Tape(NamedTuple):
    """The X and the UX of each gate, shape (s + 1, b, n, n).

    If the gradient for the gates and the noise is not needed, all gates share a single place.
    """

    inputs: np.ndarray
    left_products: np.ndarray


class _Chain(torch.autograd.Function):
    """`noise_values` are those of the `noise`. They are passed so that autograd sees them."""

    @staticmethod
    def forward(
        ctx: Any,
        gates: Tensor,
        noise_values: Tensor,
        matrices: Tensor,
        noise: SparseMap,
        keeps_states: bool,
    ) -> tuple[Tensor, Tensor]:
        unitaries = _contiguous(gates)
        states = _contiguous(matrices).copy()
        tape_shape = (len(unitaries) if keeps_states else 1, *states.shape)
        tape = _Tape(np.empty(tape_shape, complex), np.empty(tape_shape, complex))
        diagonals = np.empty((len(unitaries) - 1, *states.shape[:2]), complex)
        _forward(unitaries, noise.arrays, states, tape, diagonals)

        ctx.noise = noise
        ctx.unitaries = unitaries
        ctx.tape = tape
        return torch.from_numpy(states), torch.from_numpy(diagonals)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_final: Tensor, grad_diagonals: Tensor) -> tuple[Tensor | None, ...]:
        noise: SparseMap = ctx.noise
        tape: _Tape = ctx.tape
        needs_gates, needs_noise, *_ = ctx.needs_input_grad
        grad_states = _contiguous(grad_final).copy()
        # The kernel leaves out the gradient for the gates if there is no room for it.
        grad_gates = np.zeros_like(ctx.unitaries if needs_gates else ctx.unitaries[:0])
        grad_inputs = np.empty_like(tape.inputs if needs_noise else tape.inputs[:1])
        gradients = (grad_states, _contiguous(grad_diagonals), grad_gates, grad_inputs)
        _backward(ctx.unitaries, noise.adjoint_arrays, tape, *gradients)

        grad_noise = None
        if needs_noise:
            outputs = tape.left_products[:-1] @ ctx.unitaries[:-1, None].conj().mT
            element_count = outputs[0, 0].size
            grad_noise = noise.gradient_of_values(
                outputs.reshape(-1, element_count), grad_inputs[1:].reshape(-1, element_count)
            )
        grad_of_gates = torch.from_numpy(grad_gates) if needs_gates else None
        return grad_of_gates, grad_noise, torch.from_numpy(grad_states), None, None


def _contiguous(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


@kernel
def _forward(
    unitaries: np.ndarray, noise: Arrays, states: np.ndarray, tape: _Tape, diagonals: np.ndarray
) -> None:
    """Evolve the `states` in place, and fill the `tape` and the `diagonals`."""
    size = states.shape[1]
    adjoint = np.empty((size, size), np.complex128)
    for gate in range(len(unitaries)):
        write_adjoint(unitaries[gate], adjoint)
        place = gate % len(tape.inputs)
        for index in range(len(states)):
            state = states[index]
            gate_input = tape.inputs[place, index]
            if gate == 0:
                _copy(state, gate_input)
            else:
                sparse_map.multiply(noise, state.ravel(), gate_input.ravel())
                for level in range(size):
                    diagonals[gate - 1, index, level] = gate_input[level, level]
            multiply(unitaries[gate], gate_input, tape.left_products[place, index])
            multiply(tape.left_products[place, index], adjoint, state)


@kernel
def _backward(
    unitaries: np.ndarray,
    adjoint_noise: Arrays,
    tape: _Tape,
    grad_states: np.ndarray,
    grad_diagonals: np.ndarray,
    grad_gates: np.ndarray,
    grad_inputs: np.ndarray,
) -> None:
    """Carry `grad_states` back in place, add to `grad_gates`, and fill the tape `grad_inputs`."""
    size = grad_states.shape[1]
    work = np.empty((4, size, size), np.complex128)
    adjoint = work[0]
    right_product = work[1]  # GU
    other_adjoint = work[2]
    term = work[3]
    for gate in range(len(unitaries) - 1, -1, -1):
        write_adjoint(unitaries[gate], adjoint)
        for index in range(len(grad_states)):
            grad_state = grad_states[index]
            grad_input = grad_inputs[gate % len(grad_inputs), index]
            multiply(grad_state, unitaries[gate], right_product)
            multiply(adjoint, right_product, grad_input)

            if len(grad_gates):
                write_adjoint(tape.inputs[gate, index], other_adjoint)
                multiply(right_product, other_adjoint, term)
                _add(term, grad_gates[gate])
                write_adjoint(grad_state, other_adjoint)
                multiply(other_adjoint, tape.left_products[gate, index], term)
                _add(term, grad_gates[gate])

            if gate == 0:
                _copy(grad_input, grad_state)
            else:
                for level in range(size):
                    grad_input[level, level] += grad_diagonals[gate - 1, index, level]
                sparse_map.multiply(adjoint_noise, grad_input.ravel(), grad_state.ravel())


@helper
def _copy(matrix: np.ndarray, out: np.ndarray) -> None:
    for row in range(len(out)):
        for column in range(len(out)):
            out[row, column] = matrix[row, column]


@helper
def _add(matrix: np.ndarray, total: np.ndarray) -> None:
    for row in range(len(total)):
        for column in range(len(total)):
            total[row, column] += matrix[row, column]
