"""Propagators for tones with no common period, against plain stepping and against QuTiP."""

import numpy as np
import pytest
import scipy.sparse
import torch
from scipy.integrate import solve_ivp

from qecnet import Device, Drive, Mode, Scheme, Shift, Tone, analysis
from qecnet.analysis.near_lifetime import fall_rate_near, fidelity_at
from qecnet.analysis.trajectory import Trajectory
from qecnet.objectives import hermitian_states
from qecnet.solvers import get_solver
from qecnet.solvers.sparse import doubling, flow, kernel_inputs, runs
from qecnet.solvers.sparse.beats import find_beats
from qecnet.solvers.sparse.generator import Block


def scheme_with(errors, duration=10.0):
    """Tones on one process, each off its line by one of the `errors`."""
    device = Device(
        [Mode("cavity", 4, 500.0, t1=300.0, kerr=-0.05), Mode("qubit", 2, 300.0, t1=1.0)],
        [Shift(("cavity", "qubit"), chi=-11.0)],
        [Drive("add", raises=["cavity", "qubit"], max_rate=1.0, max_tones=3)],
    )
    tones = [Tone("add", (level, 0), rate=0.3) for level in (0, 2, 1)][: len(errors)]
    scheme = Scheme.of_device(device, duration, np.eye(4)[[1, 3]], tones)
    keys = [f"drives.add.tones.{i}.frequency" for i in range(len(errors))]
    own = [scheme.protection.parameter(key).value for key in keys]
    return scheme.with_values(dict(zip(keys, np.add(own, errors), strict=True)))


@pytest.fixture
def made(monkeypatch):
    found = []

    class Watched(doubling.Doubling):
        def __init__(self, *arguments):
            super().__init__(*arguments)
            found.append(self)

    monkeypatch.setattr(flow, "Doubling", Watched)
    return found


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("count", [2, 3])
def test_it_agrees_with_stepping_between_any_times(made, seed, count):
    rng = np.random.default_rng(seed)
    scheme = scheme_with(rng.normal(size=count) * 10.0 ** rng.uniform(-3, -0.5))
    dynamics, states = scheme.dynamics(), hermitian_states(torch.from_numpy(scheme.code))
    times = np.cumsum(rng.uniform([100, 0, 0, 20], [300, 0.01, 2, 100]))
    found = torch.stack(list(dynamics.through(states, [0.0, *times], times[-1])))
    stepped = get_solver("auto")(dynamics.slices[0], states, times, 1e-8)
    assert [each.is_possible for each in made] == [True]
    assert (found - stepped).abs().max() < 1e-6


def test_it_agrees_with_qutip_when_two_beats_have_no_common_period(made):
    scheme = scheme_with([0.02, -0.137, 0.0611], duration=150.0)
    assert Trajectory(scheme).fidelity(150.0) == pytest.approx(
        analysis.qutip_fidelity(scheme), abs=1e-6
    )
    assert len(made[0]._beats.generators) == 2


def test_a_thousand_times_as_long_takes_few_more_steps(monkeypatch):
    from qecnet.solvers.sparse import kernels

    steps, advance = [], kernels.advance
    monkeypatch.setattr(kernels, "advance", lambda *a: (steps.append(a[2]), advance(*a)))

    def count(time):
        steps.clear()
        Trajectory(scheme_with([0.02, -0.137, 0.0611])).at(time)
        return sum(steps)

    assert count(2e5) < 5 * count(2e2)


def test_a_short_evolution_and_a_gradient_make_no_propagators(made):
    scheme, key = scheme_with([0.02, -0.137, 0.0611]), "drives.add.tones.0.rate"
    Trajectory(scheme).at(1.0)
    rate = torch.tensor(0.3, dtype=torch.float64, requires_grad=True)
    assert Trajectory(scheme, values={key: rate}).at(150.0).operators.requires_grad
    assert not made


def test_the_start_of_a_long_evolution_is_not_stepped_in_vain(made):
    errors = [0.02, -0.137, 0.0611]
    stepped = Trajectory(scheme_with(errors, duration=1.0)).at(1.0)
    assert not made
    propagated = Trajectory(scheme_with(errors, duration=300.0)).at(1.0)
    assert [each.is_possible for each in made] == [True]
    assert (propagated.operators - stepped.operators).abs().max() < 1e-6


def test_a_series_that_is_too_short_is_not_used(made, monkeypatch):
    monkeypatch.setattr(doubling, "_MIN_DEGREE", 1)
    monkeypatch.setattr(doubling, "_MAX_DEGREE", 1)
    scheme = scheme_with([0.02, -0.137, 0.0611], duration=150.0)
    assert Trajectory(scheme).fidelity(150.0) == pytest.approx(
        analysis.qutip_fidelity(scheme), abs=1e-6
    )
    assert not made[0].is_possible


@pytest.mark.parametrize(("beats", "degree"), [(0, 0), (1, 5), (2, 3), (2, 6)])
def test_a_lattice_recovers_any_series_of_its_degree(beats, degree):
    grid = doubling.lattice(beats, degree)
    series = np.random.default_rng(0).normal(size=len(grid.harmonics))
    assert grid.series(grid.waves(grid.phases) @ series) == pytest.approx(series)


def test_the_generators_give_every_beat():
    generator = scheme_with([0.02, -0.137, 0.0611]).dynamics().slices[0]
    block = generator.block(generator.pattern.select((0,))).in_interaction_picture()
    frame, generators, multiples = find_beats(block, 1e-10, max_generators=3)
    beats = block.frequencies.numpy() + frame[block.columns] - frame[block.rows]
    assert beats == pytest.approx(multiples @ generators, abs=1e-9)
    assert find_beats(block, 1e-10, max_generators=1) is None


def test_one_backward_pass_gives_what_a_changed_device_lives():
    scheme = scheme_with([0.01, 0.0]).with_values({"modes.cavity.t1": 20.0})
    lifetime = analysis.lifetime_us(scheme)
    assert scheme.protection.has_quick_gradient(lifetime)
    time, fall_rate = fall_rate_near(Trajectory(scheme), lifetime)
    for key in ("modes.cavity.t1", "modes.qubit.t1"):
        own = scheme.protection.parameter(key).value
        less, more = (
            analysis.lifetime_us(scheme.with_values({key: own * x})) for x in (0.95, 1.05)
        )
        value = torch.tensor(own, dtype=float, requires_grad=True)
        (slope,) = torch.autograd.grad(fidelity_at(scheme, time, {key: value}), value)
        change = 0.1 * own * slope.item() / fall_rate
        assert change == pytest.approx(more - less, rel=0.03, abs=1e-3 * lifetime)


@pytest.mark.parametrize("seed", range(5))
def test_elements_that_share_a_value_are_told_apart_once_they_are_turned(seed):
    rng, size, terms = np.random.default_rng(seed), 7, 40
    keys = np.sort(rng.choice(size * size * 2, terms, replace=False))
    rows, columns, tone = np.unravel_index(keys, (size, size, 2))
    amplitudes, frequencies = rng.choice([0, 0.5, 1j], terms), np.array([3.0, -7.0])[tone]
    decay, start = -rng.random(size), rng.normal(size=(1, size)) + 0j
    tensors = torch.from_numpy(amplitudes), torch.from_numpy(frequencies)
    block = Block(torch.from_numpy(decay + 0j), rows, columns, *tensors, np.array([0, size]))
    stepper = kernel_inputs.stepper_of(block, 0.02)
    assert len(stepper.representatives) < len(stepper.columns)

    for angles in np.zeros(terms), rng.choice([0.0, 1.0], terms):

        def slope(time, x, angles=angles):
            values = amplitudes * np.exp(1j * (frequencies * time + angles))
            return decay * x + scipy.sparse.coo_array((values, (rows, columns)), (size, size)) @ x

        exact = solve_ivp(slope, (0.3, 1.3), start[0], rtol=1e-10, atol=1e-12).y[:, -1]
        found = runs.take_steps(kernel_inputs.with_phases(stepper, angles), 50, start, 0.3)
        assert found[0] == pytest.approx(exact, abs=1e-8)


def test_going_back_in_time_starts_from_a_state_on_the_way(monkeypatch):
    from qecnet.solvers.sparse import kernels

    monkeypatch.setattr(flow, "MAX_PROPAGATOR_SIZE", 0)  # so that every step is taken
    scheme = scheme_with([0.02, -0.137, 0.0611])
    direct = Trajectory(scheme).at(900.0).operators

    steps, advance = [], kernels.advance
    monkeypatch.setattr(kernels, "advance", lambda *a: (steps.append(a[2]), advance(*a)))
    path = Trajectory(scheme)
    path.at(1000.0)
    forward = sum(steps)
    assert (path.at(900.0).operators - direct).abs().max() < 1e-6
    assert sum(steps) - forward < forward / 10


def test_stopping_on_the_way_does_not_tighten_the_first_guess_of_the_steps(monkeypatch):
    from qecnet.solvers.sparse import step_control

    tolerances, guess = [], step_control.min_steps_per_time
    monkeypatch.setattr(flow, "MAX_PROPAGATOR_SIZE", 0)
    monkeypatch.setattr(
        step_control, "min_steps_per_time", lambda *a: (tolerances.append(a[2]), guess(*a))[1]
    )
    Trajectory(scheme_with([0.02, -0.137, 0.0611]), tolerance=1e-5).at(1000.0)
    assert len(tolerances) > 10
    assert tolerances == pytest.approx([1e-5] * len(tolerances))
