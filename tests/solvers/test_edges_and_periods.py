"""Gradients through edges and periods that move, and the check of a claimed period."""

import math

import numpy as np
import pytest
import qutip as qt
import torch

from qecnet import InputError, SolverError, evolve
from tests.reference import destroy
from tests.solvers.test_varying import X, Z, excited

TURN = 2 * math.pi


def trained(value, dtype=torch.float64):
    return torch.tensor(value, dtype=dtype, requires_grad=True)


def check_gradient(solve, point, period=None):
    """Against central differences, which use no period."""
    leaf, direction = trained(point), np.linspace(1, -2, np.size(point)).reshape(np.shape(point))
    solve(leaf, solver="auto", max_step=0.2, period=period).backward()
    moved = (torch.tensor(point + step * direction) for step in (1e-6, -1e-6))
    after, before = (solve(x, solver="auto", max_step=0.2, tolerance=1e-12).item() for x in moved)
    assert (leaf.grad.numpy() * direction).sum() == pytest.approx((after - before) / 2e-6, rel=2e-5)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_a_pulse_of_fixed_area_does_not_depend_on_its_length(dtype):
    tau = trained(0.7, dtype)
    excited([X, lambda t: 0.6 / tau if t < tau else 0], 2, solver="auto").backward()
    assert tau.grad.item() == pytest.approx(0, abs=1e-7 if dtype == torch.float64 else 1e-3)


def test_an_edge_moves_in_torch_too():
    tau = trained(0.7)
    excited([0.1 * X, lambda t: t < tau], max_step=1, tolerance=1e-6).backward()
    assert tau.grad.item() == pytest.approx(0.1 * np.sin(0.14), abs=1e-6)


@pytest.mark.parametrize(
    ("pulse", "point"),
    [
        (lambda t, p: 1.0 if t < p else 0.0, 1.0),
        (lambda t, p: torch.where((t > p[0]) & (t < p[0] + p[1]), p[2] * t, 0), [0.3, 0.5, 2]),
        (lambda t, p: torch.sign(torch.sin(p * t)), 4.0),
        (lambda t, p: [1, -2, 3][int(t / p)], 0.8),
        (lambda t, p: 1.0 * (t < p[0]) + 3.0 * (t > p[1]) + (t < 0.7), [0.7, 0.9]),
        (lambda t, p: t < p, 2.0),
    ],
)
def test_an_edge_that_moves_is_in_the_gradient(pulse, point):
    check_gradient(lambda p, **rest: excited([Z, [X, lambda t: pulse(t, p)]], 2, **rest), point)


def test_so_is_an_edge_of_a_jump_operator_or_of_a_whole_matrix():
    def solve(p, **rest):
        jump = [0.2 * Z, [destroy(2), lambda t: 1.5 if t < p[0] else 0.3]]
        return excited(lambda t: X if t < p[1] else Z + X, 2, [jump], **rest)

    check_gradient(solve, [0.7, 1.1])


def test_equal_pulses_that_touch_have_two_edges():
    p = trained([0.4, 0.4])
    excited([X, lambda t: 0.5 * (t < p[0]) + 0.5 * (t > p[1])], solver="auto").backward()
    np.testing.assert_allclose(p.grad, np.sin(1) * np.array([0.5, -0.5]), atol=1e-7)


def test_a_detached_edge_stays():
    tau = trained(0.7)
    excited([X, lambda t: tau * (t < tau.detach())], solver="auto").backward()
    assert tau.grad.item() == pytest.approx(0.7 * np.sin(2 * 0.49), abs=1e-8)


def test_edges_that_cannot_be_told_apart_refuse_only_their_own_gradient():
    tau, size = trained(0.7), trained(1.0)
    value = excited([X, lambda t: size * (t < tau) + 3.0 * (t > 2 * tau - 0.7)], solver="auto")
    gradient = torch.autograd.grad(value, size, retain_graph=True)[0].item()
    assert gradient == pytest.approx(0.7 * np.sin(3.2), abs=1e-8)
    with pytest.raises(SolverError, match="several edges may meet"):
        value.backward()


@pytest.mark.parametrize(
    ("wave", "point"),
    [
        (lambda t, p: 0.3 * torch.cos(p * t), TURN),
        (lambda t, p: 0.3 + p * t, 0.0),
        (lambda t, p: 0.3 * (t % 1 < p), 0.3),
        (lambda t, p: 0.3 * (t % p < 0.4), 1.0),
    ],
)
def test_a_gradient_is_right_whether_or_not_it_keeps_the_period(wave, point):
    check_gradient(
        lambda p, **rest: excited([Z, [X, lambda t: wave(t, p)]], 3.125, **rest), point, 1
    )


def test_a_pulse_may_take_its_own_slope():
    def drag(t, size):
        time = trained(t)
        wave = size * torch.sin(TURN * time)
        return wave + 0.1 * torch.autograd.grad(wave, time, create_graph=True)[0]

    size = trained(1.0)
    excited([X, drag], 2.25, solver="auto", period=1, args={"size": size}).backward()
    area = 1 / TURN + 0.1
    assert size.grad.item() == pytest.approx(area * np.sin(2 * area), abs=1e-8)


def test_a_frequency_has_no_gradient_over_too_many_periods_but_an_amplitude_has():
    size, w = trained(0.3), trained(TURN)
    h = [X, lambda t: size * torch.cos(w * t)]
    value = excited(h, 1e4 + 0.25, solver="auto", period=TURN / w, tolerance=1e-6)
    gradient = torch.autograd.grad(value, size, retain_graph=True)[0].item()
    assert gradient == pytest.approx(np.sin(0.6 / TURN) / TURN, abs=1e-6)
    with pytest.raises(SolverError, match="changes the period"):
        value.backward()


def test_the_second_solve_notices_operators_that_have_changed():
    w, sizes = trained(TURN), [1.0]
    value = excited([X, lambda t: sizes[0] * torch.cos(w * t)], 1.25, solver="auto", period=1)
    sizes[0] = 2.0
    with pytest.raises(SolverError, match="have changed since"):
        value.backward()


def test_trained_samples_have_no_period_even_if_they_repeat():
    with pytest.raises(InputError, match="have no period"):
        evolve([X, trained([1.0] * 5)], [], [1, 0], range(5), period=1)


def held(values):
    return qt.coefficient(np.append(values, 0), tlist=np.arange(len(values) + 1) / 50, order=0)


@pytest.mark.parametrize(
    ("term", "end", "max_step"),
    [
        ([X, lambda t: math.cos(TURN * t) + math.pi / 2 * (55 < t < 56)], 100, 0.05),
        ([X, lambda t: 1 + (555.1 < t < 555.15)], 1000, 0.02),
        ([X, lambda t: 1 + 9e-9 * t], 1000, None),
        ([1e6 * X, lambda t: 1e-6 + 1e-9 * t], 100, None),
        ([X, lambda t: t % (1 + 1e-8) < 0.5], 1000, None),
        ([X, lambda t: 1 + (0.3 < t < 0.33)], 1e4, None),
        ([X, held(1 + 0.01 * (np.arange(5000) == 3333))], 100, None),
    ],
)
def test_a_false_period_is_refused(term, end, max_step):
    with pytest.raises(InputError, match="do not repeat"):
        excited(term, end, solver="auto", period=1, max_step=max_step)


@pytest.mark.parametrize(
    ("terms", "period", "mean"),
    [
        ([[X, lambda t: abs(math.sin(3 * t))]], math.pi / 3, 2 / math.pi),
        ([[X, lambda t: int(t / 0.1) % 3]], 0.3, 1),
        ([X, [1e-16 * Z, lambda t: t]], 1, 1),
        ([[X, held(np.tile(np.arange(50) / 49, 1000))]], 1, 0.5),
    ],
)
def test_a_period_that_holds_to_the_tolerance_is_taken(terms, period, mean):
    found = excited(terms, 1000 * period, solver="auto", period=period).item()
    assert found == pytest.approx(np.sin(1000 * period * mean) ** 2, abs=1e-8)
