"""The full model of the published device: its fidelity, and the gradient for the tones."""

from functools import partial
from typing import Any

import numpy as np
import torch

from qecnet.benchmark.methods import Evaluation
from qecnet.config import load_config
from qecnet.devices import FullModel
from qecnet.devices.full import slowest_frame
from qecnet.devices.tones import phasors
from qecnet.objectives import MasterEquation, best_decoder, decoded_fidelity, evolve_scheme
from qecnet.scheme import Scheme
from qecnet.solvers.threads import one_thread

_PEER_RTOL, _PEER_ATOL = 2e-6, 2e-8


def full_model(duration: float = 100) -> Scheme:
    return load_config("shirol").build_scheme().replace(duration=duration)


def gradient_of(scheme: Scheme, tolerance: float) -> Evaluation:
    """For the real and imaginary parts of each tone's amplitude, and its frequency times T."""
    assert scheme.device
    model, start = FullModel(scheme.device, scheme.tones), _point(scheme)

    @one_thread()  # as the commands run it
    def evaluate() -> tuple[float, np.ndarray]:
        point, code = (torch.tensor(x, requires_grad=True) for x in (start, scheme.code))
        lindbladian = model.lindbladian(point[0] + 1j * point[1], point[2] / scheme.duration)
        equation = MasterEquation([lindbladian], scheme.duration, "auto", tolerance)
        value = decoded_fidelity(equation.evolution_for(decoded_fidelity, code, scheme.dims))
        return value.item(), torch.autograd.grad(value, [point, code])[0].numpy().ravel()

    return evaluate


def _point(scheme: Scheme) -> np.ndarray:
    assert scheme.device
    amplitudes = phasors(scheme.device, scheme.tones)
    return np.array([amplitudes.real, amplitudes.imag, np.zeros(len(amplitudes))])


def dynamiqs_gradient(scheme: Scheme) -> Evaluation:
    """Compiled beforehand, in the frame where the tones are slowest, and handed the decoder."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    device, (words, n) = scheme.device, scheme.code.shape
    assert device
    energies, beats = slowest_frame(device, scheme.tones)
    kraus = best_decoder(next(evolve_scheme(scheme, [scheme.duration]))).kraus
    # Rounding noise here would grow without bound in sectors that dynamiqs' steps do not resolve.
    weights = np.einsum("kia,kjb->ijab", kraus, kraus.conj()).round(9)
    jumps = [dq.asqarray(jump, layout=dq.dia) for jump in scheme.jump_ops]
    levels, pairs = device.dims[0], ((0, 0), (1, 1), (1, 0))

    static, processes = dq.asqarray(np.diag(energies) + 0j, layout=dq.dia), {}
    for name, lines in device.transitions.items():
        process = np.zeros((n, n), complex)
        process[lines.targets, lines.sources] = lines.elements
        processes[name] = [dq.asqarray(op, layout=dq.dia) for op in (process, process.T)]

    def fidelity(point: Any, code: Any) -> Any:
        def wave(t: Any, name: str, sign: int) -> Any:
            own = np.array([tone.drive == name for tone in scheme.tones])
            turns = jnp.exp(-1j * sign * t * (beats + point[2] / scheme.duration))
            return (own * (point[0] + 1j * sign * point[1]) * turns).sum()

        h = static
        for name, pair in processes.items():
            for sign, op in zip((1, -1), pair, strict=True):
                h = h + dq.modulated(partial(wave, name=name, sign=sign), op)
        final = dq.mesolve(
            h,
            jumps,
            jnp.stack([jnp.outer(code[i], code[j].conj()) for i, j in pairs]),
            jnp.array([0, scheme.duration]),
            method=dq.method.Tsit5(_PEER_RTOL, _PEER_ATOL, max_steps=100_000),
            gradient=dq.gradient.BackwardCheckpointed(),
            save_states=False,
            progress_meter=False,
            assume_hermitian=False,
        ).final_state.to_jax()
        stored = jnp.einsum("pmana->pmn", final.reshape(3, levels, n // levels, levels, -1))
        each = [(weights[pair] * s).sum().real for pair, s in zip(pairs, stored, strict=True)]
        return ((each[0] + each[1] + 2 * each[2]) / words + 1) / (words + 1)

    start = jnp.asarray(_point(scheme)), jnp.asarray(scheme.code)
    compiled = jax.jit(jax.value_and_grad(fidelity, (0, 1))).lower(*start).compile()

    def evaluate() -> tuple[float, np.ndarray]:
        value, (gradient, _) = compiled(*start)
        return float(value), np.ravel(gradient)

    return evaluate
