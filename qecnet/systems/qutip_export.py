"""A master equation that goes through slices of time, as QuTiP's objects.

Its functions of time are defined at the top level, so that they can be pickled for other processes.
"""

import math
from functools import partial
from typing import Any

import numpy as np

_FRAME_AMPLITUDE = 1e-5  # of the small oscillating term that forces short steps


def slices_to_qutip(
    slices: list[tuple[np.ndarray, np.ndarray]], dims: list[int], period: float, exact: bool
) -> tuple[Any, list[Any]]:
    """H and the collapse operators. `Scheme.to_qutip` explains `exact`."""
    import qutip

    def convert(stack: np.ndarray) -> Any:
        ops = [qutip.Qobj(op, dims=[dims, dims]).to("csr") for op in stack]
        if (stack == stack[0]).all():
            return ops[0]
        return qutip.QobjEvo(partial(_in_slice, ops, period))

    hamiltonians, jump_ops = map(np.array, zip(*slices, strict=True))
    h, jumps = convert(hamiltonians), [convert(stack) for stack in jump_ops.swapaxes(0, 1)]
    if exact or not any(isinstance(op, qutip.QobjEvo) for op in (h, *jumps)):
        return h, jumps
    return _with_oscillation(qutip.QobjEvo(h), period / len(hamiltonians)), jumps


def _in_slice(ops: list[Any], period: float, t: float) -> Any:
    return ops[int(t / period * len(ops)) % len(ops)]


def _with_oscillation(hamiltonian: Any, span: float) -> Any:
    """H(t) in the frame exp(−iθV) with θ ∝ sin³(2πt/span), for a V that mixes the basis states."""
    import qutip

    n, omega = hamiltonian.shape[0], 2 * math.pi / span
    mixer = qutip.qdiags([np.ones(n - 1) / 2, np.sin(np.arange(n)), np.ones(n - 1) / 2], [-1, 0, 1])
    mixer = qutip.Qobj(mixer.to("csr").data, dims=hamiltonian.dims)
    return qutip.QobjEvo(partial(_in_frame, hamiltonian, mixer, omega))


def _in_frame(hamiltonian: Any, mixer: Any, omega: float, t: float) -> Any:
    h, sine = hamiltonian(t), math.sin(omega * t)
    speed = 3 * omega * sine**2 * math.cos(omega * t)
    return h + _FRAME_AMPLITUDE * (speed * mixer - 1j * sine**3 * (mixer @ h - h @ mixer))
