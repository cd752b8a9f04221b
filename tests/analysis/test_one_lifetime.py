"""The lifetime, the decay times and break-even mean the same for any scheme and any duration."""

import math

import numpy as np
import pytest
import qutip
import scipy.optimize
import torch

from qecnet import AQECModel, Device, Drive, Mode, Scheme, Shift, Tone, analysis, codes
from qecnet.objectives import evolve_scheme, get_objective
from qecnet.objectives.worst_axis import stored_worst_axis_fidelity
from qecnet.units import MHZ
from qecnet.workflows import compare
from qecnet.workflows.reports import descriptions, tables
from tests.hardware import parity_device, parity_scheme


def lifetime_of(times):
    """For axes that decay with these times."""
    return scipy.optimize.brentq(lambda t: np.exp(-t / np.array(times)).mean() - 1 / math.e, 0, 1e5)


def turning_qubit(duration=1.0, hamiltonian=None):
    hamiltonian = 2 * qutip.sigmax() if hamiltonian is None else hamiltonian
    return Scheme([2], duration, codes.fock(cutoff=2), hamiltonian, [0.1**0.5 * qutip.destroy(2)])


def idle(duration, *storage, word=1):
    modes = [
        Mode(f"m{i}", 2, (5000 + 300 * i) * MHZ, storage=True, **m) for i, m in enumerate(storage)
    ]
    return Scheme.of_device(Device(modes), duration, np.eye(2 ** len(modes))[[0, word]], [])


@pytest.mark.parametrize("duration", [1e-3, 1.0, 1e3])
def test_a_known_rotation_costs_no_lifetime(duration):
    scheme, times = turning_qubit(duration), [40 / 3, 40 / 3, 20]
    assert analysis.lifetime_us(scheme) == pytest.approx(lifetime_of(times), rel=1e-3)
    assert analysis.assess(scheme).decay_times_us == pytest.approx(times)


def test_a_device_and_the_same_matrices_agree():
    device = analysis.assess(idle(3.0, {"t1": 10.0, "t2": 5.0}))
    jumps = [0.1**0.5 * qutip.destroy(2), 0.3**0.5 * qutip.num(2)]
    matrices = analysis.assess(Scheme([2], 3.0, codes.fock(cutoff=2), qutip.qzero(2), jumps))
    for results in (device, matrices):
        assert results.decay_times_us == pytest.approx([5, 5, 10], rel=1e-4)
        assert results.lifetime_us == pytest.approx(lifetime_of([5, 5, 10]), rel=1e-3)
        assert results.lifetime_ratio == pytest.approx(1)


@pytest.mark.parametrize("duration", [10.0, 20.0, 50.0, 75.0])
def test_a_swap_has_the_lifetime_of_its_first_fall(duration):
    modes = [Mode("a", 2, 5000 * MHZ, t1=100.0), Mode("b", 2, 6000 * MHZ, t1=100.0)]
    swap, rate = Drive("swap", raises=["b"], lowers=["a"], max_rate=1.0, max_tones=1), 0.02 * MHZ
    scheme = Scheme.of_device(
        Device(modes, [], [swap]), duration, np.eye(2), [Tone("swap", (1, 0), rate)]
    )

    def contraction(t):
        amplitude = math.cos(rate * t) * math.exp(-t / 200)
        return (2 * amplitude + amplitude**2) / 3

    expected = scipy.optimize.brentq(lambda t: contraction(t) - 1 / math.e, 0, 12.5)
    with pytest.warns(UserWarning, match="oscillates"):
        assert analysis.lifetime_us(scheme) == pytest.approx(expected, rel=1e-3)


def test_a_long_duration_does_not_hide_the_ripple():
    scheme = parity_scheme(parity_device(), duration=1000.0)
    assert analysis.lifetime_us(scheme) == pytest.approx(279.07, rel=1e-3)


def test_a_schedule_is_read_at_the_ends_of_its_periods():
    """In each period the excited word goes to a third level and back."""
    hop = np.pi * (qutip.projection(3, 1, 2) + qutip.projection(3, 2, 1)).full()
    loss = [0.05**0.5 * qutip.projection(3, 0, level).full() for level in (1, 2)]
    scheme = Scheme([3], 1.0, np.eye(2, 3), np.array([hop, -hop]), np.array([loss, loss]))
    assert analysis.lifetime_us(scheme) == pytest.approx(lifetime_of([20, 40, 40]), rel=1e-3)


@pytest.mark.parametrize("duration", [20.0, 400.0])
def test_break_even_is_the_idle_mode_that_lives_longest(duration):
    results = analysis.assess(idle(duration, {"t1": 100.0}, {"t1": 1000.0, "t2": 100.0}))
    assert results.gain == pytest.approx(1, abs=1e-3)
    assert results.break_even_decay_times_us == pytest.approx([100, 100, 1000], rel=1e-3)
    assert descriptions.in_one_sentence(results.summary()).startswith("Does not beat")
    curve = analysis.break_even_curve(results.scheme, [20.0, 400.0])
    each = [
        np.exp(-t / np.array(x)).mean() for t, x in ((20, [100, 200, 200]), (400, [100, 100, 1000]))
    ]
    assert curve == pytest.approx((1 + np.array(each)) / 2, abs=1e-5)


def test_the_verdict_follows_the_lifetime_and_names_the_worst_axis():
    results = {
        "fidelity": 0.9,
        "break_even": 0.8,
        "lifetime_us": 92.0,
        "break_even_lifetime_us": 100.0,
    }
    assert descriptions.in_one_sentence(results).startswith("Does not beat")
    results |= {"lifetime_us": 317.0, "worst_axis_us": 217.0, "break_even_worst_axis_us": 235.0}
    assert "But the worst axis lasts 217 µs against 235 µs" in descriptions.in_one_sentence(results)


def test_the_two_gains_never_share_a_row():
    found = compare([turning_qubit(), idle(1.0, {"t1": 10.0})], budget=False)
    rows = {name: cells for name, *cells in (row.values() for row in tables.comparison(found))}
    ratio = lifetime_of([40 / 3, 40 / 3, 20]) / lifetime_of([10, 20, 20])
    assert rows["lifetime ratio"] == [f"{ratio:.2f}", "1.00"]
    assert rows["decay-rate gain"] == ["1.00", ""]


def test_the_averaged_stand_in_is_right_and_says_that_it_is_used(monkeypatch):
    cavity = Mode("cavity", 5, 5000 * MHZ, kerr=-0.0015 * MHZ, t1=4000.0)
    ancilla = Mode("ancilla", 3, 4000 * MHZ, anharmonicity=-200 * MHZ, loss=0.1 * MHZ)
    drive = Drive("add", raises=["cavity", "ancilla"], max_rate=0.01 * MHZ, max_tones=2)
    device = Device([cavity, ancilla], [Shift(("cavity", "ancilla"), chi=-1.5 * MHZ)], [drive])
    scheme = Scheme.of_device(device, 3000.0, np.eye(2, 5), [Tone("add", (0, 0), 0.01 * MHZ)])
    assert scheme.protection.model_used(3000.0) == "full"  # one tone has a frame
    assert analysis.fidelity_curve(scheme, [3000.0]) == pytest.approx([0.50764], abs=1e-5)
    scheme = scheme.replace(tones=[*scheme.tones, Tone("add", (2, 0), 0.0)])
    assert scheme.protection.model_used(3000.0) == "full"  # without its far terms, it is quick
    assert analysis.fidelity_curve(scheme, [3000.0]) == pytest.approx([0.50764], abs=1e-5)

    monkeypatch.setattr("qecnet.tones.protection._MAX_FULL_MODEL_WORK", 1e8)
    with pytest.warns(UserWarning, match="averaged model"):
        assert analysis.fidelity_curve(scheme, [3000.0]) == pytest.approx([0.50764], abs=1e-5)


@pytest.mark.parametrize("objective", [get_objective("worst-axis"), stored_worst_axis_fidelity])
def test_the_worst_axis_objective_follows_the_fastest_decay(objective):
    (evolution,) = evolve_scheme(turning_qubit(hamiltonian=qutip.sigmaz()), [10.0])
    decay = -math.log(2 * objective(evolution).item() - 1)  # Z has decayed by 1, X and Y by 1/2
    assert decay == pytest.approx(np.mean(np.array([1, 0.5, 0.5]) ** 16) ** (1 / 16), rel=1e-6)


def test_the_worst_axis_of_a_device_has_the_gradient_of_finite_differences():
    scheme = parity_scheme(parity_device(readout=0, qubit_loss=0.3, levels=4, max_rate=0.05), 20.0)
    model = AQECModel(scheme.device, 20.0, "auto", objective="worst-axis", seed=0)
    model.set_tones(scheme.tones)
    model.fidelity().backward()
    for parameter in (model.words.raw, model.amplitudes.raw):
        step, values = 1e-4 * parameter.grad / parameter.grad.norm(), []
        with torch.no_grad():
            for move in (step, -2 * step, step):
                parameter += move
                values.append(model.fidelity().item())
        assert (values[0] - values[1]) / 2e-4 == pytest.approx(
            parameter.grad.norm().item(), rel=1e-3
        )
