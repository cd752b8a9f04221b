from dataclasses import replace

import numpy as np
import pytest
import qutip as qt
from hypothesis import given
from hypothesis import strategies as st

from qecnet import InputError
from qecnet.circuit import Spectrum, bandwidth_map, fluxonium, tune_oscillator
from qecnet.config import load_circuit
from tests.reference import MHZ


@pytest.fixture(scope="module")
def device():
    return load_circuit()


def test_the_papers_fluxonium(device):
    found = device.omega_ge / MHZ / 1e3, device.omega_ef / MHZ / 1e3, device.ratio
    assert found == pytest.approx((5.42570, 3.87453, 1.19431), abs=1e-5)


def test_chi_and_the_tuned_bandwidth(device):
    assert device.spectrum().chi[[0, 6]] / MHZ == pytest.approx([-9.96, -6.22], abs=0.005)
    assert 1e6 * device.spectrum().bandwidth / MHZ == pytest.approx(352, abs=1)
    at_reference = replace(device, omega_a=3526.7 * MHZ).spectrum().bandwidth
    assert 1e6 * at_reference / MHZ == pytest.approx(103, abs=1)
    tuned = tune_oscillator(device)
    assert tuned.omega_a / MHZ == pytest.approx(3526.7, abs=1)
    assert tuned.spectrum().bandwidth <= at_reference


@pytest.mark.parametrize(
    ("ratio", "detunings", "megahertz"),
    [(1.2, 1.2, 0.068331), (1.2, 1.5, 0.251127), (2, 2, 0.038228), (1, 2, 0.531232)],
)
def test_reference_bandwidths(ratio, detunings, megahertz):
    assert bandwidth_map([ratio], [detunings]).item() / MHZ == pytest.approx(megahertz, abs=1e-6)


@pytest.mark.parametrize("delta_1", [-1.0, 1.0])
def test_the_map_follows_the_ground_ladder_in_any_order_of_levels(delta_1):
    ratios, detunings = [0.5, 1.2, 2.0], [-0.7, 0.4, 1.0, 1.5]
    each = [[Spectrum(delta_1, d * delta_1, 0.2, r).bandwidth for r in ratios] for d in detunings]
    np.testing.assert_allclose(bandwidth_map(ratios, detunings, delta_1, 0.2), each, atol=1e-13)


def test_the_papers_perturbative_formulas():
    d1, d2, g, r, n = 1.0, 1.5, 0.004, 1.2, np.arange(8)
    spectrum = Spectrum(d1, d2, g, r)
    second = n * g**2 / d1**2 * (n * g**2 / d1 - (n - 1) * r * g**2 / d2)
    np.testing.assert_allclose(spectrum.energies[:, 0] + n * g**2 / d1, second, rtol=3e-3)
    assert spectrum.chi[0] == pytest.approx(2 * g**2 / d1 - r * g**2 / (d2 - d1), rel=3e-3)


@given(st.floats(-2, 2), st.floats(-2, 2), st.floats(0.01, 0.5), st.floats(0.5, 2.5))
def test_dressed_states_are_eigenstates_of_the_full_hamiltonian(d1, d2, g, r):
    a, b = qt.destroy(7) & qt.qeye(3), qt.qeye(7) & qt.qdiags([1, r**0.5], 1)
    h = (qt.qeye(7) & qt.qdiags([0, d1, d2], 0)) + g * (a.dag() * b + a * b.dag())
    spectrum = Spectrum(d1, d2, g, r, 4)
    for n, level in np.ndindex(4, 3):
        parts = enumerate(spectrum.states[n, level][: n + level + 1])
        ket = sum(c * qt.basis([7, 3], [n + level - k, k]) for k, c in parts)
        assert ket.norm() == pytest.approx(1)
        assert (h * ket - spectrum.energies[n, level] * ket).norm() < 1e-12


@pytest.mark.parametrize(("d1", "d2"), [(1, 1.2), (1, 0.4), (-1, 0.5), (-1, -2.5)])
def test_labels_hold_for_any_order_of_the_bare_levels(d1, d2):
    assert Spectrum(d1, d2, 0.01, 1.2).purity > 0.95


def test_a_transmon_will_not_do(device):
    assert abs(Spectrum(1, 2, 0.01, 2).chi[0]) < 1e-3 * abs(Spectrum(1, 1.2, 0.01, 1.2).chi[0])
    with pytest.raises(InputError, match="transmon"):
        tune_oscillator(replace(device, ratio=2))


def test_the_basis_of_a_heavy_fluxonium_is_converged():
    omega_ge = fluxonium(*(1000 * MHZ * e for e in (0.5, 200, 0.4)), flux=0.49)[0]
    assert omega_ge / MHZ == pytest.approx(157.587, abs=1e-3)
