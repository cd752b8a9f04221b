"""Sampled coefficients, `args` and QuTiP's other forms, against its `mesolve` and closed forms."""

import functools
import itertools
import math

import numpy as np
import pytest
import qutip as qt
import torch
from qutip.core.coefficient import norm
from scipy import integrate, interpolate

from qecnet import InputError, evolve
from tests.solvers.test_varying import TIGHT, excited

X, Z, A = qt.sigmax(), qt.sigmaz(), qt.destroy(2)
RNG = np.random.default_rng(0)
KNOTS, VALUES = np.append(np.sort(RNG.uniform(0.1, 0.8, 7)), 0.9), RNG.normal(size=8)
EVEN = np.linspace(0, 1, 8)


def sampled(order, knots=EVEN, values=VALUES):
    return qt.coefficient(values, tlist=knots, order=order)


def carrier(t, w=9.0):
    return np.exp(1j * w * t)


def with_conjugate(coefficient):
    half = qt.QobjEvo([A, coefficient])
    return Z + half + half.dag()


OPERATORS = {
    **{f"order {k}": [Z, [X, sampled(k)]] for k in (0, 1, 2, 3, 5)},
    **{f"uneven, order {k}": qt.QobjEvo([Z, [X, VALUES]], tlist=KNOTS, order=k) for k in (0, 1)},
    "sum": [Z, [X, sampled(0) + sampled(1, KNOTS) + qt.coefficient(lambda t: t)]],
    "product": [Z, [X, sampled(3) * sampled(0, KNOTS)]],
    "carrier": with_conjugate(sampled(0, values=VALUES + 1j) * qt.coefficient(carrier)),
    "norm": [Z, [X, norm(sampled(1) + qt.coefficient(carrier))]],
    "square": with_conjugate(sampled(1)) * with_conjugate(sampled(1)),
    "beside a function": qt.QobjEvo([lambda t: t * Z, [X, sampled(0)]]),
    "times a function": (2j * qt.QobjEvo(lambda t: 1j * X + 1j * t * Z) * sampled(0)).dag(),
    "in a list": [Z, [X, sampled(0)], lambda t: t * qt.sigmay()],
    "PPoly": [Z, [X, interpolate.PchipInterpolator([0, *KNOTS, 1], [0, *VALUES, 1])]],
    "BSpline": [Z, [X, interpolate.make_interp_spline(KNOTS, VALUES / 9, 2)]],
}


@pytest.mark.parametrize("name", OPERATORS)
def test_h_and_a_jump_operator_have_the_values_that_qutip_gives_them(name):
    """`mesolve` is no reference for such a jump operator, as it interpolates L†L anew."""
    given = OPERATORS[name]
    h = qt.QobjEvo(given)

    def change(t, flat):
        rho, now = flat.reshape(2, 2), h(t).full()
        jump = 0.3 * now + A.full()
        half = (-1j * now - jump.conj().T @ jump / 2) @ rho + jump @ rho @ jump.conj().T / 2
        return (half + half.conj().T).ravel()

    rho = np.array([0, 0, 0, 1 + 0j])
    for start, end in itertools.pairwise(np.union1d(EVEN, KNOTS)):
        inside = start + 1e-13, end - 1e-13
        rho = integrate.solve_ivp(change, inside, rho, "DOP853", rtol=1e-10, atol=1e-11).y[:, -1]
    found = evolve(given, [0.3 * h + A], [0, 1], [1], "auto")
    np.testing.assert_allclose(found.flatten(), rho, atol=1e-8)


@pytest.mark.parametrize("name", ["order 0", "order 3", "uneven, order 1", "carrier", "PPoly"])
def test_mesolve_agrees(name):
    h, ket, times = qt.QobjEvo(OPERATORS[name]), qt.basis(2, 1), [0, 0.37, 1]
    jump = qt.QobjEvo([A, sampled(0)])
    expected = qt.mesolve(h, ket, times, [jump], options=TIGHT).states
    found = evolve(h, [jump], ket, times, "auto")
    np.testing.assert_allclose(found, [state.full() for state in expected], atol=2e-8)


@pytest.mark.parametrize("kind", ["previous", "nearest", "linear", "quadratic"])
def test_interp1d_gives_its_area(kind):
    curve = interpolate.interp1d(KNOTS, VALUES, kind, bounds_error=False, fill_value=1)
    corners = [*KNOTS, *(KNOTS[1:] + KNOTS[:-1]) / 2]
    area = integrate.quad(curve, 0, 1, points=corners)[0]
    assert excited([X, curve], solver="auto").item() == pytest.approx(np.sin(area) ** 2, abs=1e-8)


def test_four_of_thousands_of_held_samples_are_a_pulse(solver):
    values = np.zeros(4001)
    values[1234:1238] = 50 * np.pi
    h = qt.QobjEvo([X, values], tlist=np.linspace(0, 10, 4001), order=0)
    assert excited(h, 10, solver=solver).item() == pytest.approx(1, abs=1e-8)


def test_a_waveform_at_dimension_40_calls_its_carrier_less_than_once_a_sample():
    values, calls = RNG.random(1001), []
    envelope = sampled(0, np.linspace(0, 1, 1001), values)
    h = qt.QobjEvo([X & qt.qeye(20), envelope * qt.coefficient(lambda t: calls.append(t) or t)])
    rho = evolve(h, [], qt.basis([2, 20], [0, 0]), [1], "auto")[0]
    area = values[:-1] @ np.diff(np.linspace(0, 1, 1001) ** 2 / 2)
    assert rho[20, 20].real.item() == pytest.approx(np.sin(area) ** 2, abs=1e-8)
    assert len(calls) < 500


def test_held_samples_inside_a_function_are_found():
    values = RNG.random(101)
    found = excited([X, lambda t: values[int(100 * t)]], solver="auto").item()
    assert found == pytest.approx(np.sin(values[:-1].mean()) ** 2, abs=1e-10)


def test_short_panels_in_torch_give_the_compiled_values_and_gradients():
    times, results = np.linspace(0, 1, 70), []
    leaves = values, op = [torch.tensor(x, requires_grad=True) for x in (RNG.random(70), A.full())]
    for solver in ("adjoint", "auto"):
        jump = [op, sampled(0, np.array([0, 0.5, 1]), VALUES[:3])]
        path = evolve([Z, [X, values]], [jump], [1, 0], times, solver)
        results.append([path, *torch.autograd.grad(path[[30, -1], 0, 1].imag.sum(), leaves)])
    for theirs, ours in zip(*results, strict=True):
        torch.testing.assert_close(ours, theirs, rtol=0, atol=2e-8)


def test_a_spline_is_held_past_its_end_as_in_qutip():
    times = np.linspace(0, 1, 9)
    spline = interpolate.CubicSpline(times, np.sin(np.pi * times) ** 2)
    with pytest.warns(UserWarning, match="held at its value at t = 0.875"):
        found = excited([X, spline], 2, solver="auto").item()
    assert found == pytest.approx(np.sin(spline.integrate(0, 1) + spline(0.875)) ** 2, abs=1e-8)


class Pulse:
    def method(self, t, args):
        return args["rate"]

    def __call__(self, t, rate):
        return rate


@pytest.mark.filterwarnings("ignore:.*cython")
@pytest.mark.parametrize(
    ("coefficient", "args"),
    [
        (lambda t, args={"rate": 0.5}: args.get("rate", 1), None),
        (lambda t, args={"a": 2, "b": 0.25}: args["a"] * args["b"] / 3, {"a": 6}),
        (lambda t, args=None: args.get("rate", 0.5), None),
        (lambda t, rate=1: rate, {"rate": 0.5, "unused": 1}),
        (lambda t, **given: given["rate"], {"rate": 0.5}),
        (Pulse().method, {"rate": 0.5}),
        (Pulse(), {"rate": 0.5}),
        (functools.partial(Pulse(), rate=0.5), None),
        (qt.coefficient(Pulse(), args={"rate": 1}), {"rate": 0.5}),
        ("rate * t", {"rate": 1}),
    ],
)
def test_args_reach_a_coefficient(coefficient, args):
    found = excited([X, coefficient], solver="auto", args=args).item()
    assert found == pytest.approx(np.sin(0.5) ** 2, abs=1e-8)


def test_args_replace_those_of_a_qobjevo_for_one_call_and_get_gradients():
    h = qt.QobjEvo([X, lambda t, rate: rate], args={"rate": 2})
    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    excited(h, solver="auto", args={"rate": rate}).backward()
    assert rate.grad.item() == pytest.approx(np.sin(1), abs=1e-8)
    assert h(0) == 2 * X


FEEDBACK = {"z": qt.MESolver.ExpectFeedback(Z)}


@pytest.mark.parametrize(
    ("hamiltonian", "args", "message"),
    [
        (qt.QobjEvo([X, lambda t, z: z], args=FEEDBACK), None, "'z' is feedback"),
        ([Z, 2 * qt.QobjEvo(lambda t, z: z * X, args=FEEDBACK)], None, "'z' is feedback"),
        ([X, lambda t, z: z], FEEDBACK, "'z' is feedback"),
        ([X, lambda t, args: args["rate"]], None, "reads 'rate', which is not in `args`"),
        ([X, lambda t, rate: rate], {"Rate": 1}, "takes 'rate', which is not in `args`"),
        ([X, "rate * t"], {"rate": torch.ones((), requires_grad=True)}, "no gradient can reach"),
        ([X, math.cos], [1], "args must be a dictionary"),
        ([X, interpolate.interp1d(KNOTS, VALUES)], None, "does not cover the evolution"),
        ([X, sampled(0, values=VALUES * np.nan)], None, "contains NaN"),
        ([A, sampled(0)], None, "must be Hermitian"),
    ],
)
def test_what_cannot_be_used_is_refused(hamiltonian, args, message):
    with pytest.raises(InputError, match=message):
        excited(hamiltonian, args=args)


def test_the_dims_that_a_function_gives_are_checked():
    right, swapped = qt.qeye([3, 2]), qt.qeye([2, 3])
    for h, jumps, ket in [
        (lambda t: swapped, [], qt.basis([3, 2], [0, 0])),
        (lambda t: right, [lambda t: swapped], np.eye(6)[0]),
        (lambda t: right if t < 0.5 else swapped, [], np.eye(6)[0]),
    ]:
        with pytest.raises(InputError, match=r"has QuTiP dims \[2, 3\]"):
            evolve(h, jumps, ket, [1])


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["adjoint", "auto"])
def test_a_value_and_gradient_under_torch_compile(solver):
    @torch.compile(backend="aot_eager")
    def step(rate):
        value = excited([X, lambda t: 2 * rate * t], solver=solver, max_step=1)
        value.backward()
        return value

    rate = torch.tensor(0.5, dtype=torch.float64, requires_grad=True)
    assert step(rate).item() == pytest.approx(np.sin(0.5) ** 2, abs=1e-8)
    assert rate.grad.item() == pytest.approx(np.sin(1), abs=1e-8)
