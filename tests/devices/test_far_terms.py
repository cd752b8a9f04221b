"""Eliminating a transmon's second transition, against following it and against QuTiP."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from qecnet import Device, Drive, Mode, Scheme, Shift, Tone, analysis
from qecnet.objectives import hermitian_states, scheme_fidelity
from qecnet.tones import far_terms
from qecnet.units import MHZ
from tests.seeds import seeds


def three_level_scheme(seed, rate=0.06, duration=12.0):
    rng = np.random.default_rng(seed)
    cavity = Mode("cavity", 5, 5000 * MHZ, kerr=-0.002 * MHZ, t1=rng.uniform(30, 300))
    transmon = Mode(
        "transmon",
        3,
        4000 * MHZ,
        anharmonicity=-rng.uniform(150, 250) * MHZ,
        t1=rng.uniform(1, 5),
        thermal_occupation=0.02,
    )
    shift = Shift(("cavity", "transmon"), chi=-rng.uniform(1, 3) * MHZ)
    drive = Drive("add", raises=["cavity", "transmon"], max_rate=1.0 * MHZ, max_tones=2)
    tones = [Tone("add", (level, 0), rate * rng.uniform(0.5, 1) * MHZ) for level in (0, 2)]
    device = Device([cavity, transmon], [shift], [drive])
    return Scheme.of_device(device, duration, np.eye(5)[[1, 3]], tones)


def both_ways(scheme, states):
    equation = scheme.dynamics(tolerance=1e-9)
    times = [0.0, 1.0, scheme.duration]
    paths = []
    for eliminates in (True, False):
        chosen = replace(equation, eliminates_far_terms=eliminates)
        paths.append(torch.stack(list(chosen.through(states, times, times[-1]))))
    return paths


@pytest.mark.parametrize("seed", seeds(3))
@pytest.mark.parametrize("rate", [0.06, 0.5])
def test_the_states_change_by_about_the_virtual_population(seed, rate):
    scheme = three_level_scheme(seed, rate)
    states = hermitian_states(torch.from_numpy(scheme.code))
    eliminated, exact = both_ways(scheme, states)
    mixing = scheme.protection._full.far_mixing
    assert 1e-3 * mixing < (eliminated - exact).abs().max() < 3 * mixing
    traces = eliminated.diagonal(dim1=2, dim2=3).sum(2)
    assert (traces - states.diagonal(dim1=1, dim2=2).sum(1)).abs().max() < 1e-9


def test_the_virtual_population_is_that_of_perturbation_theory():
    scheme = three_level_scheme(0)
    anharmonicity = scheme.device.modes[1].anharmonicity
    # From |3, e⟩ to |4, f⟩ the element is √4·√2. A tone's rate is given on its own transition.
    amplitudes = [tone.rate / (tone.source[0] + 1) ** 0.5 for tone in scheme.tones]
    expected = sum(8 * amplitude**2 / anharmonicity**2 for amplitude in amplitudes)
    assert scheme.protection._full.far_mixing == pytest.approx(expected, rel=0.2)


def test_a_state_on_which_they_act_at_once_keeps_the_far_terms():
    scheme = three_level_scheme(0, rate=0.5, duration=2.0)
    excited = torch.zeros(1, 15, 15, dtype=torch.complex128)
    excited[0, 4, 4] = 1  # one photon, and the transmon in e
    first, second = both_ways(scheme, excited)
    assert torch.equal(first, second)


def test_qutip_agrees_with_a_result_without_them():
    scheme = three_level_scheme(1, duration=25.0)
    assert scheme.dynamics().eliminates_far_terms
    assert not scheme.caveats()
    assert scheme_fidelity(scheme) == pytest.approx(analysis.qutip_fidelity(scheme), abs=1e-6)


def test_a_change_beyond_the_tolerance_is_made_only_to_save_minutes_and_is_told():
    scheme = three_level_scheme(0, rate=0.5, duration=2000.0)
    assert scheme.dynamics().eliminates_far_terms
    assert "may change a fidelity by up to about 2e-04" in scheme.caveats()[0]
    assert not scheme.dynamics(tolerance=1e-7).eliminates_far_terms

    short_lived = scheme.with_values({"modes.cavity.t1": 20.0}).replace(duration=25.0)
    assert not short_lived.dynamics().eliminates_far_terms
    assert not short_lived.caveats()


def test_a_storage_without_loss_is_judged_by_its_duration():
    scheme = three_level_scheme(0, rate=0.5, duration=25.0)
    lossless = dict(scheme.protection.without_each_error())["cavity.loss"]
    assert not scheme.replace(protection=lossless).dynamics().eliminates_far_terms
    assert scheme.replace(protection=lossless, duration=2e3).dynamics().eliminates_far_terms


def test_a_caveat_that_only_the_amplitude_error_brings_is_told(monkeypatch):
    monkeypatch.setattr(far_terms, "_MAX_SLOW_WORK", 0)
    probe = three_level_scheme(1, rate=0.06).protection
    # The far error grows as the square of the rate, so 5% more takes it beyond the tolerance.
    rate = 0.06 * (0.97 * probe.tolerance / far_terms.far_error(probe._full)) ** 0.5
    scheme = three_level_scheme(1, rate, duration=25.0)
    assert not scheme.caveats()

    warnings = analysis.evaluate(scheme, budget=False)["warnings"]
    (caveat,) = [warning for warning in warnings if "second order" in warning]
    assert caveat.startswith("with the amplitudes off by +5%, ")


def test_a_caveat_of_the_scheme_itself_is_not_repeated_and_hides_no_other(monkeypatch):
    scheme = three_level_scheme(1, rate=0.06, duration=25.0)
    own_rate = max(tone.rate for tone in scheme.protection.tones)

    def caveats(protection, duration):
        is_too_strong = any(tone.rate > own_rate for tone in protection.tones)
        return ["always", "too strong"] if is_too_strong else ["always"]

    monkeypatch.setattr(type(scheme.protection), "caveats", caveats)
    warnings = analysis.evaluate(scheme, budget=False)["warnings"]
    told = [warning for warning in warnings if warning.endswith(("always", "too strong"))]
    assert told == ["always", "with the amplitudes off by +5%, too strong"]
