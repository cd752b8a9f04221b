"""The preset `sivak`: its fidelity after many cycles, and the gradient for its gates."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from qecnet.benchmark.methods import Evaluation
from qecnet.config import load_config
from qecnet.cycles import ECD, Displace, Measure, Rotate, Turn, Wait
from qecnet.cycles.operators import Operators
from qecnet.cycles.transfer import cycle_of
from qecnet.objectives import best_decoder, evolve_scheme
from qecnet.objectives.scheme_values import value_under
from qecnet.scheme import Scheme
from qecnet.systems.operators import destroy

_PEER_RTOL, _PEER_ATOL = 1e-6, 1e-8


def grid_code(cycles: int = 40, levels: int = 80) -> Scheme:
    scheme = load_config("sivak", {"modes.cavity.levels": levels}).build_scheme()
    return scheme.replace(duration=cycles * cycle_of(scheme).duration)


def _point(scheme: Scheme) -> dict[str, np.ndarray]:
    """Each angle, β and α, the complex ones as pairs."""
    knobs = scheme.protection.parameters().items()
    values = {key: p.value for key, p in knobs if p.role in ("strength", "phase")}
    return {key: np.ravel(value).view(float) for key, value in values.items()}


def gradient_of(scheme: Scheme, solver: str = "auto", tolerance: float = 1e-5) -> Evaluation:
    """With the best decoder and the check of the splitting, at the tolerance of training."""

    def evaluate() -> tuple[float, np.ndarray]:
        point = {key: torch.tensor(x, requires_grad=True) for key, x in _point(scheme).items()}
        values = {key: x[0] if len(x) == 1 else torch.complex(*x) for key, x in point.items()}
        value = value_under(scheme.dynamics(solver, tolerance, values), scheme, None)
        return value.item(), torch.cat(torch.autograd.grad(value, [*point.values()])).numpy()

    return evaluate


def evaluate_once(cycles: int) -> None:
    gradient_of(grid_code(cycles))()


def dynamiqs_gradient(scheme: Scheme) -> Evaluation:
    """Compiled beforehand and handed the decoder. It too carries two matrices in one."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    cycle, code, (levels, _) = cycle_of(scheme), scheme.code, scheme.dims
    kraus = best_decoder(next(evolve_scheme(scheme, [scheme.duration]))).kraus
    weights = np.einsum("kia,kjb->ijab", kraus, kraus.conj())
    jumps = [dq.asqarray(jump, layout=dq.dia) for jump in scheme.jump_ops]
    static = dq.asqarray(np.diag(Operators(cycle).energies.numpy()) + 0j, layout=dq.dia)
    a, flip = destroy(levels), np.array([[0, 1], [1, 0]])
    conditional = [
        dq.asqarray(np.kron(op, np.diag([1, -1])) + 0j, layout=dq.dia) for op in (a.T, a)
    ]

    def solve(hamiltonian: Any, rho: Any, time: float) -> Any:
        return dq.mesolve(
            hamiltonian,
            jumps,
            rho,
            jnp.array([0, time]),
            method=dq.method.Tsit5(_PEER_RTOL, _PEER_ATOL),
            gradient=dq.gradient.BackwardCheckpointed(),
            save_states=False,
            progress_meter=False,
            assume_hermitian=False,
        ).final_state.to_jax()

    def on(mode: int, gate: Any, rho: Any) -> Any:
        indices = ["ia,...aqbr,jb->...iqjr", "qc,...icjd,rd->...iqjr"][mode]
        split = rho.reshape(*rho.shape[:-2], *scheme.dims, *scheme.dims)
        return jnp.einsum(indices, gate, split, gate.conj()).reshape(rho.shape)

    def act(step: Any, value: Callable[[str], Any], rho: Any) -> Any:
        match step:
            case Wait():
                return solve(static, rho, step.duration)
            case ECD():
                rate, half = 1j * value("beta") / (2 * step.duration), step.duration / 2
                push = rate * conditional[0] + rate.conj() * conditional[1]
                return solve(-push, on(1, flip, solve(push, rho, half)), half)
            case Rotate():
                turn, angle = jnp.exp(1j * value("phase")), value("angle") / 2
                axis = jnp.array([[0, turn.conj()], [turn, 0]])
                return on(1, jnp.cos(angle) * np.eye(2) - 1j * jnp.sin(angle) * axis, rho)
            case Displace():
                generator = value("alpha") * a.T - value("alpha").conj() * a
                return on(0, jax.scipy.linalg.expm(generator), rho)
            case Turn():
                return on(0, jnp.diag(jnp.exp(1j * value("angle") * np.arange(levels))), rho)
        assert isinstance(step, Measure)
        return jnp.stack([on(1, np.diag(level), rho) for level in np.eye(2)])

    def once(rho: Any, point: dict[str, Any]) -> Any:
        for index, step in enumerate(cycle.steps):

            def value(field: str, index: int = index) -> Any:
                x = point[f"cycle.steps.{index}.{field}"]
                return x[0] if len(x) == 1 else x[0] + 1j * x[1]

            if (when := vars(step).get("when")) is None:
                rho = act(step, value, rho)
            else:
                rho = rho.at[when].set(act(step, value, rho[when]))
                if all(vars(later).get("when") is None for later in cycle.steps[index + 1 :]):
                    rho = rho.sum(0)
        return rho

    def fidelity(point: dict[str, Any]) -> Any:
        zero, one, cross = (np.outer(code[i], code[j].conj()) for i, j in ((0, 0), (1, 1), (1, 0)))
        step = jax.checkpoint(lambda rho, _: (once(rho, point), None))
        count = cycle.count(scheme.duration)
        final = jax.lax.scan(step, jnp.stack([zero + 1j * one, cross]), length=count)[0]
        paired, cross = jnp.einsum("pmana->pmn", final.reshape(2, *scheme.dims, *scheme.dims))
        total = (weights[0, 0] - 1j * weights[1, 1]) * paired + 2 * weights[1, 0] * cross
        return (total.sum().real / 2 + 1) / 3

    start = {key: jnp.asarray(x) for key, x in _point(scheme).items()}
    compiled = jax.jit(jax.value_and_grad(fidelity)).lower(start).compile()

    def evaluate() -> tuple[float, np.ndarray]:
        value, gradient = compiled(start)
        return float(value), np.concatenate([gradient[key] for key in start])

    return evaluate
