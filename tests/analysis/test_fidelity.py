import numpy as np
import pytest

from qecnet import analysis
from tests.reference import KAPPA
from tests.schemes import fock_scheme, sqrt3_scheme


def test_curves_match_the_references():
    times, scheme = np.array([0, 0.5, 2, 10]), sqrt3_scheme()
    wanted = [1, 0.96574650, 0.93433770, 0.79920541]
    np.testing.assert_allclose(analysis.fidelity_curve(scheme, times), wanted, atol=1e-7)
    bare = (np.exp(-KAPPA * times) + 2 * np.exp(-KAPPA * times / 2) + 3) / 6
    np.testing.assert_allclose(analysis.break_even_curve(scheme, times), bare, atol=1e-7)


def test_the_bloch_map_of_a_rotating_bare_qubit():
    scheme = fock_scheme(0, 1).replace(hamiltonian=np.diag(3.0 * np.repeat(range(6), 2)))
    values = analysis.bloch_fidelity(scheme, 1.0, [0, np.pi / 2, np.pi], [0, 1, 2])
    wanted = [1, (1 + np.exp(-KAPPA / 2)) / 2, np.exp(-KAPPA)]
    np.testing.assert_allclose(values, np.transpose([wanted] * 3), atol=1e-7)


def test_sensitivities_match_qutip_on_the_changed_scheme():
    scheme = fock_scheme(1, 3)
    weaker = scheme.replace(hamiltonian=0.8 * scheme.hamiltonian)
    detuned = scheme.replace(hamiltonian=scheme.hamiltonian + np.diag([0, 30] * 6))
    ours = [*analysis.amplitude_sensitivity(scheme, [-0.2])]
    ours += [*analysis.detuning_sensitivity(scheme, [30], mode=1)]
    assert ours == pytest.approx([analysis.qutip_fidelity(s) for s in (weaker, detuned)], abs=1e-7)
    assert max(ours) < 0.9421
    assert analysis.scatter_fidelity(scheme, 0.05, 8).std() > 1e-4
