import numpy as np
import pytest
import qutip as qt

from qecnet import Scheme, analysis
from tests.reference import KAPPA, destroy
from tests.schemes import fock_scheme, sqrt3_scheme


def test_the_bare_qubit_has_gain_one():
    decay = analysis.logical_decay(fock_scheme(0, 1))
    np.testing.assert_allclose(decay.rates, [KAPPA / 2, KAPPA / 2, KAPPA], 1e-8)
    np.testing.assert_allclose(decay.weights, 1, 1e-8)
    assert analysis.lifetime_gain(fock_scheme(0, 1)) == pytest.approx(1)


@pytest.mark.parametrize("scheme", [fock_scheme(1, 3), sqrt3_scheme(7)])
def test_rates_are_eigenvalues_of_qutips_liouvillian(scheme):
    h, jumps, _ = scheme.to_qutip()
    slowest = np.sort(-np.linalg.eigvals(qt.liouvillian(h, jumps).full()).real)[1:4]
    np.testing.assert_allclose(analysis.logical_decay(scheme).rates, slowest, 1e-5)
    assert analysis.lifetime_gain(scheme) == pytest.approx(2 * KAPPA / slowest.sum(), 1e-5)


def test_slower_leakage_and_fast_rotation_do_not_fool_it():
    """The code leaks slowly into level 2, which decays back more slowly than the qubit does."""
    jumps = np.zeros((3, 3, 3))
    jumps[0, 0, 1], jumps[1, 2, 1], jumps[2, 0, 2] = np.sqrt([1, 1e-3, 1e-2])
    scheme = Scheme([3], 1, np.eye(2, 3), np.diag([0, 500, 0]), jumps)
    np.testing.assert_allclose(analysis.logical_decay(scheme).rates, [0.5005, 0.5005, 1.001], 1e-7)


def test_pure_dephasing_leaves_one_axis_alive():
    scheme = Scheme([2], 1, np.eye(2), np.zeros((2, 2)), [destroy(2).T @ destroy(2)])
    np.testing.assert_allclose(analysis.logical_decay(scheme).rates, [0, 0.5, 0.5], atol=1e-9)
