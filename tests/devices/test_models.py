"""The full model against direct integrations, and the averaged model against the full."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from qecnet import AQECModel, Scheme, analysis
from qecnet.analysis.lifetimes import find_lifetime
from qecnet.analysis.trajectory import Trajectory
from qecnet.config import load_config
from qecnet.objectives import scheme_fidelity
from qecnet.solvers.sparse import periodic
from qecnet.tones.refinement import close_combs
from qecnet.tones.results import averaged_fidelity
from tests.hardware import AS_TRANSCRIBED, SMALL, tiny, write


@pytest.fixture(scope="module")
def published():
    return load_config("shirol", AS_TRANSCRIBED).build_scheme()


def on_resonance(tones):
    return [replace(tone, frequency=None) for tone in tones]


# From a direct integration of the full model by DOP853, at a relative tolerance of 1e-8.
@pytest.mark.parametrize(
    ("change", "values", "lifetime"),
    [
        (lambda s: s, {15: 0.964509, 100: 0.795569, 200: 0.679661}, 195),
        (Scheme.unprotected, {15: 0.961389, 100: 0.795682, 200: 0.678211}, 194),
        (lambda s: s.replace(tones=()), {15: 0.966561, 100: 0.623139}, 80),
        (lambda s: s.replace(tones=on_resonance(s.tones)), {100: 0.622654}, None),
        (
            lambda s: s.replace(code=np.eye(7)[[1, 3]]),
            {15: 0.972912, 100: 0.846405, 200: 0.746424},
            294,
        ),
    ],
)
def test_the_published_experiment(published, change, values, lifetime):
    trajectory = Trajectory(change(published), tolerance=1e-5)
    assert {time: trajectory.fidelity(time) for time in values} == pytest.approx(values, abs=1e-5)
    if lifetime:
        assert find_lifetime(trajectory)[:2] == (pytest.approx(lifetime, abs=1.5), True)


@settings(max_examples=6)
@given(seed=st.integers(0, 2**31), words=st.integers(1, 3))
def test_tones_with_no_common_period_agree_with_qutip(seed, words):
    rng, (device, tones) = np.random.default_rng(seed), tiny()
    tones = [
        replace(t, frequency=t.frequency + rng.normal(0, 0.3), phase=rng.normal()) for t in tones
    ]
    code = np.linalg.qr(rng.normal(size=(3, 2 * words)).view(complex))[0].T
    scheme = Scheme.of_device(device, rng.uniform(0.1, 8), code, tones)
    for objective in ("decoded", "average"):
        expected = analysis.qutip_fidelity(scheme, objective)
        assert scheme_fidelity(scheme, objective) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("averaged", [True, False])
@pytest.mark.parametrize("objective", ["decoded", lambda e: e.operators[0, 1, :, 2].sum().real])
def test_gradients_match_finite_differences_and_the_adjoint_solver(averaged, objective):
    """The words lie in few sectors and one tone is off, yet all their gradients must be right."""
    device, (first, second) = tiny()
    model = AQECModel(device, 1.5, "auto", objective=objective, averaged=averaged, tolerance=1e-9)
    model.set_code(["|0>", "|2>"])
    model.set_tones([first, replace(second, rate=0)])
    parameters = list(model.parameters())
    gradients = torch.autograd.grad(model.fidelity(), parameters)
    slow = model.variant(keep=True, solver="adjoint")
    for ours, theirs in zip(
        gradients, torch.autograd.grad(slow.fidelity(), list(slow.parameters())), strict=True
    ):
        np.testing.assert_allclose(ours, theirs, atol=1e-6)
    torch.manual_seed(0)
    for parameter, gradient in zip(parameters, gradients, strict=True):
        step, values = 1e-4 * torch.randn_like(parameter), []
        for move in (1, -2):
            parameter.data += move * step
            values.append(model.fidelity().item())
        parameter.data += step
        assert (values[0] - values[1]) / 2 == pytest.approx(
            (gradient * step).sum().item(), abs=3e-9
        )
        assert gradient.abs().max() > 1e-5 or averaged or objective == "decoded"


@pytest.mark.parametrize("strength", [1, 2.5])
def test_the_averaged_model_feels_crosstalk(published, strength):
    """Without it, F would be 0.81 at the published rates, and would only rise with them."""
    drives = [replace(d, max_rate=strength * d.max_rate) for d in published.device.drives]
    device = type(published.device)(published.device.modes, published.device.shifts, drives)
    tones = [replace(tone, rate=strength * tone.rate) for tone in published.tones]
    scheme = published.replace(device=device, tones=tones)
    ripple = Trajectory(scheme, tolerance=1e-4).ripple(scheme.duration)
    assert averaged_fidelity(scheme) == pytest.approx(ripple.mean(), abs=1e-3 * strength**2)


def test_open_combs_are_not_averaged_and_can_be_closed(published):
    model = AQECModel(published.device, 100, "auto", tolerance=1e-4)
    model.set_code(published.code)
    assert model.set_tones(on_resonance(published.tones)) == []
    assert model.fidelity().item() == pytest.approx(0.622654, abs=1e-4)
    assert "closed combs" in close_combs(model)[0]
    pump, dump = np.reshape([tone.frequency for tone in model.to_scheme().tones], (2, 3))
    assert np.ptp(pump + dump) < 1e-6
    assert model.fidelity() > 0.79


@given(seed=st.integers(0, 2**31), averaged=st.booleans())
def test_no_parameters_take_a_tone_past_its_bound_or_off_its_transition(seed, averaged):
    device, tones = tiny()
    model = AQECModel(device, 2.0, averaged=averaged)
    model.set_tones(tones)
    torch.manual_seed(seed)
    for parameter in model.parameters():
        parameter.data += 30 * torch.randn_like(parameter)
    ended = model.to_scheme().tones
    assert [tone.source for tone in ended] == [(0, 0), (1, 0)]
    assert max(tone.rate for tone in ended) <= 1


def test_a_poor_training_model_and_a_full_top_level_draw_warnings(tmp_path):
    path = write(
        tmp_path,
        SMALL,
        '"250 kHz"',
        '"700 kHz"',
        '"180 kHz"',
        '"700 kHz"',
        '"120 kHz"',
        '"400 kHz"',
        '"80 kHz"',
        '"400 kHz"',
        '"10 us"',
        '"30 us"',
    )
    results = analysis.assess(load_config(path).build_scheme()).summary()
    assert any("cutoff of cavity" in w and "top level" in w for w in results["warnings"])
    assert any("averaged training model gives" in w for w in results["warnings"])


def test_a_detuned_mode_is_the_same_as_moved_tones():
    device, tones = tiny()
    scheme = Scheme.of_device(device, 3.0, np.eye(2, 3), tones)
    modes = [replace(device.modes[0], frequency=500.2), device.modes[1]]
    moved = scheme.replace(device=type(device)(modes, device.shifts, device.drives))
    assert analysis.detuning_sensitivity(scheme, [0.2]) == pytest.approx(
        scheme_fidelity(moved), abs=1e-6
    )


def test_the_rough_steps_of_a_search_follow_the_averaged_model():
    model, results = AQECModel.from_config("shirol"), []
    for model.tones.rough in (False, True):
        value = model.fidelity()
        gradients = torch.autograd.grad(value, list(model.parameters()))
        results.append(torch.cat([value[None], *(g.flatten() for g in gradients)]).detach())
    np.testing.assert_allclose(*results, atol=3e-4)


def test_a_period_is_found_and_changes_no_value_and_no_gradient(monkeypatch):
    """Each frequency is free, so most of the gradient is along changes that break the period."""
    device, tones = tiny(thermal_occupation=0, loss=0.02)
    model, results, found = (
        AQECModel(device, 30, "auto", seed=0, averaged=False, tolerance=1e-8),
        [],
        [],
    )
    model.set_tones(tones)
    find = periodic.find_period
    for choose in (lambda *x: found.append(find(*x)) or found[-1], lambda *x: None):
        monkeypatch.setattr(periodic, "find_period", choose)
        value = model.fidelity()
        gradients = torch.autograd.grad(value, list(model.parameters()))
        results.append(torch.cat([value[None], *(g.flatten() for g in gradients)]).detach())
    assert found[0].time == pytest.approx(2 * np.pi / (tones[0].frequency - tones[1].frequency))
    np.testing.assert_allclose(*results, atol=1e-7)
