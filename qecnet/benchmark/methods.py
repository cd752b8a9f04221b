"""Each way to get the fidelity and its gradient, for the raw parameters of one model.

A method takes a model and returns a function of no arguments. That gives the fidelity, and the
gradient for the words and the amplitudes as one flat array.
"""

import copy
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from qecnet.errors import InputError
from qecnet.model import AQECModel

Evaluation = Callable[[], tuple[float, np.ndarray]]

_PEER_RTOL, _PEER_ATOL = 1e-7, 1e-9
_PAIRS = ((0, 0), (1, 1), (1, 0))


def _torch_gradient(model: AQECModel, fidelity: Callable[[], torch.Tensor]) -> Evaluation:
    parameters = [model.words.raw, model.amplitudes.raw]

    def evaluate() -> tuple[float, np.ndarray]:
        value = fidelity()
        gradients = torch.autograd.grad(value, parameters)
        return value.item(), np.concatenate([gradient.numpy().ravel() for gradient in gradients])

    return evaluate


def qecnet_solver(model: AQECModel, solver: str, tolerance: float | None = None) -> Evaluation:
    model = copy.deepcopy(model)
    model.solver, model.tolerance = solver, tolerance or model.tolerance
    return _torch_gradient(model, model.fidelity)


def _paper_fidelity(code: Any, final: Any) -> Any:
    """The paper's formula, from the evolved ρ₀₀, ρ₁₁ and ρ₁₀, in any array library."""
    zero, one, cross = (code.conj() @ rho @ code.T for rho in final)
    kept = (zero[0, 0] + one[1, 1]) / 3 + (zero[1, 1] + one[0, 0]) / 6
    return kept.real + abs(cross[1, 0]) / 3


def plain_torchdiffeq(model: AQECModel) -> Evaluation:
    """A direct `odeint_adjoint` call, with the intermediate times that keep its gradient right."""
    from torchdiffeq import odeint_adjoint

    jumps = model.jump_ops()
    times = torch.linspace(0, model.duration, 11, dtype=torch.float64)

    def fidelity() -> torch.Tensor:
        code = model.code()
        generator = -1j * model.hamiltonian() - (jumps.mH @ jumps).sum(0) / 2

        def derivative(time: torch.Tensor, rho: torch.Tensor) -> torch.Tensor:
            return sum((j @ rho @ j.mH for j in jumps), generator @ rho + rho @ generator.mH)

        start = torch.stack([torch.outer(code[i], code[j].conj()) for i, j in _PAIRS])
        path = odeint_adjoint(
            derivative, start, times, rtol=_PEER_RTOL, atol=_PEER_ATOL, adjoint_params=[generator]
        )
        return _paper_fidelity(code, path[-1])

    return _torch_gradient(model, fidelity)


def qutip_forward(model: AQECModel) -> Evaluation:
    """The value alone; its gradient is empty."""
    import qutip

    scheme = model.to_scheme()
    h, *jumps = (qutip.Qobj(op).to("csr") for op in (scheme.hamiltonian, *scheme.jump_ops))
    starts = [qutip.Qobj(np.outer(scheme.code[i], scheme.code[j].conj())) for i, j in _PAIRS]
    options = {"rtol": _PEER_RTOL, "atol": _PEER_ATOL, "normalize_output": False, "nsteps": 10**6}

    def evaluate() -> tuple[float, np.ndarray]:
        solver = qutip.MESolver(h, jumps, options=options)
        final = [solver.run(rho, [0, scheme.duration]).final_state.full() for rho in starts]
        return _paper_fidelity(scheme.code, final), np.zeros(0)

    return evaluate


def dynamiqs_solver(model: AQECModel, tuned: bool) -> Evaluation:
    """Jitted, in double precision, with the three operators batched.

    `tuned` goes further: ρ₀₀ + iρ₁₁ travel as one matrix, and there is about one checkpoint for
    each step, so that the backward pass recomputes nothing and carries no empty buffer.
    """
    try:
        import dynamiqs as dq
        import jax
        import jax.numpy as jnp
    except ImportError:
        raise InputError('dynamiqs is not installed: run pip install ".[bench]"') from None
    dq.set_precision("double")
    system, n = model.system, model.system.size
    couplings, is_complex = system.couplings, np.array([not c.is_real for c in system.controls])
    rows, columns = np.nonzero(system.hamiltonian(system.bounds * (1 + 1j)))
    offsets = sorted({int(offset) for offset in columns - rows})
    dia = len(offsets) < n / 2  # with more diagonals, a dense H is faster
    jumps = [dq.asqarray(jump, layout=dq.dia) for jump in model.to_scheme().jump_ops]

    def fidelity(words: Any, amplitudes: Any, steps: int | None) -> Any:
        first, second = words[..., 0] + 1j * words[..., 1]
        first = first / jnp.linalg.norm(first)
        second = second - jnp.vdot(first, second) * first
        code = jnp.stack([first, second / jnp.linalg.norm(second)])
        u = amplitudes[:, 0] + 1j * amplitudes[:, 1] * is_complex
        terms = (system.bounds * u * jnp.sinc(abs(u) / np.pi))[couplings.col] * couplings.data
        drive = jnp.zeros(n * n, complex).at[couplings.row].add(terms).reshape(n, n)
        h = system.drift + drive + drive.conj().T
        if dia:
            h = dq.sparsedia_from_dict({k: jnp.diagonal(h, k) for k in offsets})
        zero, one, cross = (jnp.outer(code[i], code[j].conj()) for i, j in _PAIRS)
        final = dq.mesolve(
            h,
            jumps,
            jnp.stack([zero + 1j * one, cross] if tuned else [zero, one, cross]),
            jnp.array([0, model.duration]),
            method=dq.method.Tsit5(_PEER_RTOL, _PEER_ATOL),
            gradient=dq.gradient.BackwardCheckpointed(steps if tuned else None),
            save_states=False,
            progress_meter=False,
            assume_hermitian=False,
        )
        states = final.final_state.to_jax()
        if tuned:
            paired, adjoint = states[0], states[0].conj().T
            states = [(paired + adjoint) / 2, (paired - adjoint) / 2j, states[1]]
        return _paper_fidelity(code, states), final.infos.nsteps.max()

    point = [jnp.asarray(part.raw.detach().numpy()) for part in (model.words, model.amplitudes)]
    counted = int(fidelity(point[0], point[1], None)[1]) + 2 if tuned else None
    compiled = jax.jit(jax.value_and_grad(partial(fidelity, steps=counted), (0, 1), has_aux=True))

    def evaluate() -> tuple[float, np.ndarray]:
        (value, _), gradients = compiled(*point)
        return float(value), np.concatenate([np.ravel(gradient) for gradient in gradients])

    return evaluate


METHODS: dict[str, Callable[[AQECModel], Evaluation]] = {
    "chebyshev": partial(qecnet_solver, solver="chebyshev"),
    "adjoint": partial(qecnet_solver, solver="adjoint"),
    "plain torchdiffeq": plain_torchdiffeq,
    "dynamiqs": partial(dynamiqs_solver, tuned=False),
    "dynamiqs, hand-tuned": partial(dynamiqs_solver, tuned=True),
    "QuTiP, value only": qutip_forward,
}
