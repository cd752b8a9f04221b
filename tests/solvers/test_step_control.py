"""Steps that are checked in windows, and the adjoint equation, against SciPy and differences."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.integrate import solve_ivp

from qecnet.objectives import hermitian_states
from qecnet.solvers import get_solver
from qecnet.solvers.sparse import kernels
from qecnet.solvers.sparse.kernel_inputs import pack
from qecnet.solvers.sparse.step_control import StepControl
from tests.seeds import seeds
from tests.solvers.test_doubling import scheme_with


def drawn_block(seed):
    """A block of tones with no common period, in the interaction picture, and its start."""
    rng = np.random.default_rng(seed)
    scheme = scheme_with(rng.normal(size=3) * 10.0 ** rng.uniform(-3, -0.5))
    generator = scheme.dynamics().slices[0]
    states = hermitian_states(torch.from_numpy(scheme.code)).numpy().reshape(4, -1)
    selection = generator.pattern.select(generator.pattern.sectors_of(states.any(0)))
    return generator.block(selection).in_interaction_picture(), states[:, selection.elements]


def by_scipy(block, vectors, times):
    size = len(block.diagonal)
    terms = np.arange(len(block.rows))
    sum_rows = scipy.sparse.csr_array(
        (np.ones(len(terms)), (block.rows, terms)), (size, len(terms))
    )
    amplitudes, frequencies = block.amplitudes.numpy(), block.frequencies.numpy()
    decay = block.diagonal.numpy()[:, None]

    def slope(time, flat):
        x = flat.reshape(size, -1)
        values = amplitudes * np.exp(1j * frequencies * time)
        return (decay * x + sum_rows @ (values[:, None] * x[block.columns])).ravel()

    span = (times[0], times[-1])
    found = solve_ivp(slope, span, vectors.T.ravel(), "DOP853", times[1:], rtol=1e-11, atol=1e-12)
    return found.y.T.reshape(len(times) - 1, size, -1).swapaxes(1, 2)


@pytest.mark.parametrize("seed", seeds(3))
def test_windows_keep_the_error_within_the_tolerance(seed):
    block, vectors = drawn_block(seed)
    times = np.array([0.0, 0.3, 3.0, 110.0])
    exact = by_scipy(block, vectors, times)
    for tolerance in (1e-4, 1e-6, 1e-8):
        assert abs(StepControl(block).evolve(vectors, times, tolerance) - exact).max() < tolerance


def test_evenly_spaced_times_may_begin_late():
    block, vectors = drawn_block(0)
    times = np.linspace(700.0, 701.0, 12)
    found = StepControl(block).evolve(vectors, times, 1e-8)
    assert abs(found - by_scipy(block, vectors, times)).max() < 1e-8


def test_checking_a_long_evolution_adds_few_steps(monkeypatch):
    taken, advance = [], kernels.advance
    monkeypatch.setattr(kernels, "advance", lambda *a: (taken.append(a[2]), advance(*a)))
    block, vectors = drawn_block(0)
    runs = list(StepControl(block).runs(pack(vectors), 0.0, 1000.0, 1e-6))
    assert sum(run.count * run.stepper.step for run in runs) == pytest.approx(1000.0)
    assert sum(taken) < 1.25 * sum(run.count for run in runs)


def test_a_tiny_interval_does_not_shorten_the_steps_of_the_next():
    block, vectors = drawn_block(0)
    fresh, used = StepControl(block), StepControl(block)
    used.evolve(vectors, np.array([5.0, 5.0 + 1e-13]), 1e-13)
    steps = [next(each.runs(pack(vectors), 5.0, 1.0, 1e-6)).count for each in (fresh, used)]
    assert steps[0] == steps[1]


@pytest.mark.parametrize("solver", ["auto", "adjoint"])
def test_the_gradient_for_the_states_reaches_the_sectors_that_they_leave_empty(solver):
    scheme = scheme_with([0.02, -0.137, 0.0611])
    generator, times = scheme.dynamics().slices[0], np.array([0.4, 1.1])
    rng = np.random.default_rng(0)
    weights, change = torch.from_numpy(rng.normal(size=(2, 2, 8, 16)).view(complex))
    change = (change + change.mH)[:1]
    states = hermitian_states(torch.from_numpy(scheme.code))[:1].requires_grad_()

    def loss(states):
        return (weights * get_solver(solver)(generator, states, times, 1e-9)[:, 0]).sum().real

    (gradient,) = torch.autograd.grad(loss(states), states)
    # The evolution is linear, so the change of the loss is the loss of the change.
    assert abs((gradient.conj() * change).sum().real - loss(change)) < 1e-6
