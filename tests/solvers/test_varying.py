"""Operators that vary in time, against closed forms, QuTiP and finite differences."""

import math

import numpy as np
import pytest
import qutip as qt
import torch

from qecnet import InputError, SolverError, evolve
from tests.reference import destroy, exact_evolve, random_hermitian

X, Z = np.array([[0, 1], [1, 0.0]]), np.diag([1, -1.0])
TIGHT = {"rtol": 1e-11, "atol": 1e-13, "method": "vern9", "nsteps": 10**7, "max_step": 0.02}


def excited(hamiltonian, time=1.0, jumps=(), **options):
    return evolve(hamiltonian, jumps, [1, 0], [time], **options)[0, 1, 1].real


def test_a_pulse_turns_by_its_area(solver):
    found = excited([X, lambda t: 3 * math.sin(2 * t)], solver=solver).item()
    assert found == pytest.approx(np.sin(1.5 * (1 - np.cos(2))) ** 2, abs=1e-8)


@pytest.mark.parametrize("form", ["list", "QobjEvo", "samples", "function"])
def test_qutips_forms_give_qutips_answer(form):
    a, times = qt.destroy(3), np.linspace(0, 2, 9)
    wave = np.exp(3j * times)
    h = [a.dag() * a, [a, lambda t: np.exp(3j * t)], [a.dag(), lambda t, args: np.exp(-3j * t)]]
    theirs = qt.QobjEvo([h[0], h[1], [a.dag(), lambda t: np.exp(-3j * t)]])
    if form == "samples":
        h = [h[0], [a, wave], [a.dag(), wave.conj()]]
        theirs = qt.QobjEvo(h, tlist=times)
    h = {"QobjEvo": theirs, "function": lambda t: theirs(t).full()}.get(form, h)
    jumps = [0.2 * a.dag(), [a, lambda t: t / 2]]
    expected = qt.mesolve(
        theirs, qt.basis(3, 1), times, [jumps[0], qt.QobjEvo(jumps[1])], options=TIGHT
    ).states
    np.testing.assert_allclose(
        evolve(h, jumps, qt.basis(3, 1), times), [s.full() for s in expected], atol=2e-8
    )


@pytest.mark.parametrize(
    ("start", "width", "max_step"),
    [(0.7713, 0.02, None), (0.25, 0.02, None), (0.4031, 0.002, 0.001)],
)
def test_a_narrow_pulse_is_not_stepped_over(start, width, max_step):
    pulse = [X, lambda t: (start < t < start + width) / width]
    assert excited(pulse, max_step=max_step).item() == pytest.approx(np.sin(1) ** 2, abs=1e-8)


def test_gradients_reach_closures_modules_samples_and_operators():
    torch.manual_seed(0)
    net = torch.nn.Sequential(
        torch.nn.Linear(1, 2), torch.nn.Tanh(), torch.nn.Linear(2, 1)
    ).double()
    w, samples, op = (
        torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (2.0, [0.3, 1, -0.5], X)
    )

    def value():
        h = [[op + op.T, net], [Z, samples]]
        jump = [destroy(2), lambda t: torch.cos(w * t) if t > 0.5 else 0.3]
        return evolve(h, [jump], [1, 0], [0, 0.5, 1], tolerance=1e-10, max_step=0.1)[-1, 0, 1].imag

    leaves = [w, samples, op, net[0].weight]
    for leaf, gradient in zip(leaves, torch.autograd.grad(value(), leaves), strict=True):
        step, values = 1e-4 * torch.randn_like(leaf), []
        for move in (1, -2):
            leaf.data += move * step
            with torch.no_grad():
                values.append(value().item())
        leaf.data += step
        assert (values[0] - values[1]) / 2 == pytest.approx(
            (gradient * step).sum().item(), rel=1e-5
        )


def test_a_fast_carrier_of_zero_amplitude_has_its_gradient():
    amplitude = torch.zeros((), dtype=torch.float64, requires_grad=True)
    coherence = evolve([X, lambda t: amplitude * math.cos(30 * t)], [], [1, 0], [1.0], max_step=1)[
        0, 0, 1
    ]
    assert torch.autograd.grad(coherence.imag, amplitude)[0].item() == pytest.approx(
        np.sin(30) / 30, abs=1e-8
    )


@pytest.mark.parametrize("trained", [False, True])
def test_a_period_serves_a_million_repeats(trained):
    """Two halves of constant H make a propagator that the dense exponential gives exactly."""
    size = torch.tensor(0.3, dtype=torch.float64, requires_grad=trained)
    jumps, rho = [1e-3 * destroy(2)], np.diag([1, 0j])
    h = [Z, [X, lambda t: size * (t % 0.5 < 0.25)]]
    ours = evolve(h, jumps, rho, [0.5, 500_000.25], period=0.5, tolerance=1e-6, max_step=0.04)
    basis = torch.eye(4, dtype=torch.complex128).reshape(4, 2, 2)
    on, off = (
        exact_evolve(torch.tensor(Z) + s * torch.tensor(X) + 0j, jumps, basis, [0.25])[0].reshape(
            4, 4
        )
        for s in (size, 0)
    )
    exact = (torch.linalg.matrix_power(on @ off, 10**6) @ on)[0].reshape(2, 2)
    np.testing.assert_allclose(
        ours.detach(), torch.stack([(on @ off)[0].reshape(2, 2), exact]).detach(), atol=1e-6
    )
    if trained:
        gradients = [torch.autograd.grad(x[1, 1].real, size)[0].item() for x in (ours[1], exact)]
        assert gradients[0] == pytest.approx(gradients[1], rel=1e-5)


def test_batches_of_hamiltonians_broadcast(solver):
    rng = np.random.default_rng(0)
    h, rho = (
        np.array([random_hermitian(rng, 3) for _ in range(2)]),
        np.eye(3)[:, None, :, None] + 0j,
    )
    path = evolve(h, [destroy(3)], rho, [0, 0.4], solver)
    assert path.shape == (2, 3, 2, 3, 3)
    for i, j in np.ndindex(3, 2):
        np.testing.assert_allclose(
            path[:, i, j],
            exact_evolve(h[j], [destroy(3)], rho[i, 0] @ rho[i, 0].T, [0, 0.4]),
            atol=1e-8,
        )


@pytest.mark.parametrize(
    ("hamiltonian", "options", "message"),
    [
        ([destroy(2), lambda t: t], {}, "must be Hermitian"),
        ([X, lambda t: math.nan if t > 0.5 else 1], {}, "contains NaN"),
        ([X, [1, 2, 3]], {}, "a sample for each of the 1 times"),
        ([X, math.cos], {"period": 0.3}, "do not repeat"),
        ([qt.sigmax(), qt.sigmaz()], {}, "add them up"),
        ([np.eye(3), [X, math.cos]], {}, "one shape"),
    ],
)
def test_bad_time_dependence_is_refused(hamiltonian, options, message):
    with pytest.raises(InputError, match=message):
        excited(hamiltonian, **options)


def test_a_second_derivative_raises():
    with pytest.raises(SolverError, match="first derivatives only"):
        torch.autograd.functional.hessian(
            lambda w: excited([X, lambda t: w * t], max_step=1), torch.tensor(1.0).double()
        )
