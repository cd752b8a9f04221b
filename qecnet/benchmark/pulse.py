"""One cycle of the preset `pulsed`: its average fidelity, and the gradient for its waveforms.

The waveforms are random, up to half their bound, and the words are the binomial code's. qecnet
takes the whole cycle. The *peer*, dynamiqs, takes only the pulse: it is given the states after the
wait before it, and the weights with which the states after it enter the fidelity.

The *point* at which both take the gradient has the shape (drives, slices, 2), for the real and the
imaginary part of each sample.
"""

import numpy as np
import torch

from qecnet.benchmark.methods import Evaluation, ValueAndGradient
from qecnet.config import load_config
from qecnet.cycles import Cycle, Pulse, RepeatedCycle
from qecnet.cycles.maps import CycleMap, Method
from qecnet.cycles.operators import Operators
from qecnet.cycles.protection import cycle_of
from qecnet.cycles.pulse_table import drive_operators
from qecnet.objectives import get_objective
from qecnet.scheme import Scheme
from qecnet.solvers.threads import one_thread

_PULSE_INDEX = 1  # among the steps of the cycle
_PEER_RTOL = 1e-6
_PEER_ATOL = 1e-8
_PEER_MAX_STEPS = 100_000


def one_cycle() -> Scheme:
    """Return the preset's scheme with the binomial code, for the duration of one cycle."""
    config = load_config("pulsed", {"model.words": ["|0> + |4>", "|2>"]})
    scheme = config.build_model().to_scheme()
    return scheme.replace(duration=cycle_of(scheme).duration)


def _pulse_of(scheme: Scheme) -> Pulse:
    pulse = cycle_of(scheme).steps[_PULSE_INDEX]
    assert isinstance(pulse, Pulse)
    return pulse


def _point(scheme: Scheme) -> np.ndarray:
    pulse = _pulse_of(scheme)
    bounds = np.array([scheme.device.drive(name).bound for name in pulse.drives])
    parts = np.random.default_rng(0).uniform(-1, 1, (len(bounds), pulse.slices, 2))
    # The parts give a modulus of up to √2, which is scaled to half the bound.
    return parts * bounds[:, None, None] / (2 * np.sqrt(2))


def gradient_of(scheme: Scheme, solver: str = "auto", tolerance: float = 1e-5) -> Evaluation:
    """Return qecnet's evaluation, as a step of training takes it."""
    keys = [f"cycle.steps.{_PULSE_INDEX}.waveform.{name}" for name in _pulse_of(scheme).drives]
    protection = RepeatedCycle(cycle_of(scheme)).for_training()
    start = _point(scheme)
    code = torch.from_numpy(scheme.code)
    average_fidelity = get_objective("average")

    @one_thread()  # as the commands run it
    def evaluate() -> ValueAndGradient:
        point = torch.tensor(start, requires_grad=True)
        values = dict(zip(keys, torch.view_as_complex(point), strict=True))
        dynamics = protection.dynamics(scheme.duration, solver, tolerance, values)
        (evolution,) = dynamics.follow(code, scheme.dims, [scheme.duration])
        fidelity = average_fidelity(evolution)
        (gradient,) = torch.autograd.grad(fidelity, point)
        return fidelity.item(), gradient.numpy().ravel()

    return evaluate


def _around_pulse(scheme: Scheme) -> tuple[np.ndarray, np.ndarray]:
    """Return two matrices ρ before the pulse, and their weights W. Both have the shape (2, n, n).

    The average fidelity is linear in the matrices ρ′ after the pulse: F = Σ Re(W*·ρ′).

    Like qecnet, the peer evolves |0⟩⟨0| + i|1⟩⟨1| as one matrix. The other is |1⟩⟨0|, which also
    stands for its adjoint.
    """
    cycle = cycle_of(scheme)
    method = Method("auto", tolerance=1e-9, verifies=False)
    before = CycleMap(Cycle(cycle.device, cycle.steps[:_PULSE_INDEX]), {}, method)
    after = CycleMap(Cycle(cycle.device, cycle.steps[_PULSE_INDEX + 1 :]), {}, method)
    layout = before.layout

    zero, one = torch.from_numpy(scheme.code)
    populations = zero.outer(zero.conj()) + 1j * one.outer(one.conj())
    coherence = one.outer(zero.conj())
    initial = torch.stack([populations, coherence])
    states = layout.matrices(before(layout.flat(initial)))

    # F is linear, so its gradient at zero gives the weights.
    after_pulse = torch.zeros_like(states, requires_grad=True)
    final = layout.matrices(after(layout.flat(after_pulse)))
    targets = torch.stack([populations, 2 * coherence])  # the 2 counts the adjoint too
    entanglement_fidelity = (targets.conj() * final).sum().real / 4
    projector = zero.outer(zero.conj()) + one.outer(one.conj())
    # The two words' shares are the parts of a + ib, and Re[(1 − i)(a + ib)] = a + b.
    share_in_code = ((1 - 1j) * projector.conj() * final[0]).sum().real / 2
    average_fidelity = (2 * entanglement_fidelity + share_in_code) / 3
    (weights,) = torch.autograd.grad(average_fidelity, after_pulse)
    return states.numpy(), weights.numpy()


def dynamiqs_gradient(scheme: Scheme) -> Evaluation:
    """Return the evaluation by dynamiqs. It is compiled here, so that this is not timed."""
    import dynamiqs as dq
    import jax
    import jax.numpy as jnp

    dq.set_precision("double")
    pulse = _pulse_of(scheme)
    operators = Operators(cycle_of(scheme))
    states, weights = _around_pulse(scheme)
    edges = np.linspace(0, pulse.duration, pulse.slices + 1)

    def sparse(matrix: np.ndarray) -> dq.QArray:
        return dq.asqarray(matrix + 0j, layout=dq.dia)

    static_hamiltonian = sparse(np.diag(operators.energies.numpy()))
    jumps = [sparse(jump) for jump in operators.jumps(pulse).numpy()]
    drives = [(sparse(op), sparse(op.T)) for op in drive_operators(scheme.device, pulse.drives)]

    def fidelity(point: jax.Array) -> jax.Array:
        hamiltonian = static_hamiltonian
        for parts, (operator, adjoint) in zip(point, drives, strict=True):
            samples = parts[:, 0] + 1j * parts[:, 1]
            hamiltonian = hamiltonian + dq.pwc(edges, samples, operator)
            hamiltonian = hamiltonian + dq.pwc(edges, samples.conj(), adjoint)
        result = dq.mesolve(
            hamiltonian,
            jumps,
            jnp.asarray(states),
            jnp.array([0, pulse.duration]),
            method=dq.method.Tsit5(_PEER_RTOL, _PEER_ATOL, max_steps=_PEER_MAX_STEPS),
            gradient=dq.gradient.BackwardCheckpointed(),
            save_states=False,
            progress_meter=False,
            assume_hermitian=False,
        )
        return (weights.conj() * result.final_state.to_jax()).sum().real

    point = jnp.asarray(_point(scheme))
    compiled = jax.jit(jax.value_and_grad(fidelity)).lower(point).compile()

    def evaluate() -> ValueAndGradient:
        value, gradient = compiled(point)
        return float(value), np.ravel(gradient)

    return evaluate
