"""Operators that vary in time, against closed forms, QuTiP and finite differences."""

import math

import numpy as np
import pytest
import qutip as qt
import torch

from qecnet import InputError, SolverError, evolve
from qecnet.solvers import orbit_gradients, orbits
from qecnet.solvers.varying import periods
from tests.reference import destroy, exact_evolve, random_hermitian

X, Z = np.array([[0, 1], [1, 0.0]]), np.diag([1, -1.0])
TIGHT = {"rtol": 1e-11, "atol": 1e-13, "method": "vern9", "nsteps": 10**7, "max_step": 0.02}


@pytest.fixture(params=["adjoint", "auto"])
def route(request):
    """In torch, and compiled."""
    return request.param


def excited(hamiltonian, time=1.0, jumps=(), **options):
    return evolve(hamiltonian, jumps, [1, 0], [time], **options)[0, 1, 1].real


def test_a_pulse_turns_by_its_area(solver):
    found = excited([X, lambda t: 3 * math.sin(2 * t)], solver=solver).item()
    assert found == pytest.approx(np.sin(1.5 * (1 - np.cos(2))) ** 2, abs=1e-8)


@pytest.mark.parametrize("form", ["list", "QobjEvo", "samples", "function"])
def test_qutips_forms_give_qutips_answer(form, route):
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
        evolve(h, jumps, qt.basis(3, 1), times, route), [s.full() for s in expected], atol=2e-8
    )


@pytest.mark.parametrize(
    ("start", "width", "max_step"),
    [(0.7713, 0.02, None), (0.25, 0.02, None), (0.4031, 0.002, 0.001)],
)
def test_a_narrow_pulse_is_not_stepped_over(start, width, max_step, route):
    pulse = [X, lambda t: (start < t < start + width) / width]
    assert excited(pulse, max_step=max_step, solver=route).item() == pytest.approx(
        np.sin(1) ** 2, abs=1e-8
    )


def test_gradients_reach_closures_modules_samples_and_operators(route):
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
        return evolve(h, [jump], [1, 0], [0, 0.5, 1], route, tolerance=1e-10, max_step=0.1)[
            -1, 0, 1
        ].imag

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


def test_a_fast_carrier_of_zero_amplitude_has_its_gradient(route):
    amplitude = torch.zeros((), dtype=torch.float64, requires_grad=True)
    h = [X, lambda t: amplitude * math.cos(12 * t)]
    coherence = evolve(h, [], [1, 0], [0.6], route, max_step=1)[0, 0, 1]
    assert torch.autograd.grad(coherence.imag, amplitude)[0].item() == pytest.approx(
        np.sin(12 * 0.6) / 12, abs=1e-8
    )


def test_a_gradient_follows_a_fast_coherence_that_the_state_never_has(route):
    amplitude = torch.zeros((), dtype=torch.float64, requires_grad=True)
    path = evolve([40 * Z, [X, lambda t: amplitude]], [], [1, 0], [0.25], route, max_step=1)
    gradient = torch.autograd.grad(path[0, 0, 1].imag, amplitude)[0].item()
    assert gradient == pytest.approx(np.sin(80 * 0.25) / 80, abs=1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_compiled_steps_and_all_their_gradients_are_those_of_torch(seed):
    rng, n = np.random.default_rng(seed), 2 + seed

    def drawn(*shape):
        return torch.tensor(rng.normal(size=(*shape, 2)) @ [0.4, 0.4j], requires_grad=True)

    leaves = h, drive, jump, moving, rho, rate = *(drawn(n, n) for _ in range(5)), drawn()
    weights, results = drawn(3, n, n).detach(), []
    for solver in ("adjoint", "chebyshev"):
        wave = [drive, lambda t: (rate * t).exp()], [drive.mH, lambda t: (rate * t).exp().conj()]
        jumps = [[jump, [moving, lambda t: rate * t]], lambda t: moving * (1 - t * rate)]
        path = evolve([h + h.mH, *wave], jumps, rho, [0.1, 0.1, 0.3], solver, max_step=0.1)
        results.append([path, *torch.autograd.grad((path * weights).real.sum(), leaves)])
    for theirs, ours in zip(*results, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=2e-7)


@pytest.mark.parametrize(("n", "returns"), [(10, True), (8, False)])
def test_many_periods_are_solved_in_a_small_space_if_there_is_one(n, returns, monkeypatch):
    """A drive that turns is constant in its own frame, which is ours again after each period."""
    spaces = []

    def watched(*arguments):
        spaces.append(orbits.find_krylov_space(*arguments) if returns or not spaces else None)
        return spaces[-1]

    monkeypatch.setattr(periods, "find_krylov_space", watched)
    monkeypatch.setattr(orbit_gradients, "find_krylov_space", watched)
    a, size = torch.tensor(destroy(n)) + 0j, torch.tensor(0.8, dtype=torch.float64).requires_grad_()
    number, rho = a.mH @ a, torch.diag(torch.eye(n)[2] + 0j).to(a).requires_grad_()
    still, jumps, times = 0.02 * number @ number, [1.5 * a], [1.0, 5000.0]
    h = [still + 2 * np.pi * number, [a, lambda t: size * np.exp(2j * np.pi * t)]]
    h.append([a.mH, lambda t: size * np.exp(-2j * np.pi * t)])
    ours = evolve(h, jumps, rho, times, "auto", period=1, tolerance=1e-6, max_step=0.1)
    exact = exact_evolve(still + size * (a + a.mH), jumps, rho, times)
    found, expected = (
        (x, *torch.autograd.grad(x[:, 0, 1].imag.sum(), [size, rho])) for x in (ours, exact)
    )
    for one, other in zip(found, expected, strict=True):
        torch.testing.assert_close(one, other, rtol=0, atol=1e-6)
    assert len(spaces[0].basis) < n * n / 3
    assert bool(spaces[1]) == returns


@pytest.mark.parametrize(
    ("route", "trained"),
    [
        ("adjoint", False),
        pytest.param("adjoint", True, marks=pytest.mark.slow),
        ("auto", False),
        ("auto", True),
    ],
)
def test_a_period_serves_a_million_repeats(trained, route):
    """Two halves of constant H make a propagator that the dense exponential gives exactly."""
    size = torch.tensor(0.3, dtype=torch.float64, requires_grad=trained)
    jumps, rho = [1e-3 * destroy(2)], np.diag([1, 0j])
    h = [Z, [X, lambda t: size * (t % 0.5 < 0.25)]]
    ours = evolve(
        h, jumps, rho, [0.5, 500_000.25], route, period=0.5, tolerance=1e-6, max_step=0.04
    )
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


@pytest.mark.parametrize("drive", [0.25, 8])
def test_periods_meet_their_tolerance_up_to_a_number_that_is_refused(drive, route):
    """Rounding builds up over the periods. In the drive's own frame this is a Rabi oscillation."""
    a = destroy(2)
    h = [2 * np.pi * a.T @ a, [a, lambda t: drive * np.exp(2j * np.pi * t)]]
    h.append([a.T, lambda t: drive * np.exp(-2j * np.pi * t)])
    options = {"solver": route, "period": 1, "tolerance": 1e-6, "max_step": 0.1}
    most = 5e6 if route == "adjoint" else 1e8
    assert excited(h, most, **options) == pytest.approx(np.sin(drive * most) ** 2, abs=1e-6)
    with pytest.raises(SolverError, match="rounding alone"):
        excited(h, 10 * most, **options)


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
        ([X, lambda t: [1, 2] if t > 0.5 else 1], {}, r"has shape \(\) at t = 0, but"),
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
