import numpy as np
import pytest
import qutip as qt

from qecnet import Scheme
from qecnet.dynamics import scheme_fidelity
from tests.reference import exact_evolve, hard_systems, random_matrix


@pytest.fixture
def scheme():
    h, jumps, _ = hard_systems()["dense jumps"]
    code = np.linalg.qr(random_matrix(np.random.default_rng(0), 5, 2))[0].T
    return Scheme([5], 0.03, code, 4 * h, jumps)


def six_state_fidelity(scheme, phase=0.0):
    """The poles of the Bloch sphere average any quadratic exactly."""
    poles = np.array([[1, 0], [0, 1], *([1, 1j**k] / np.sqrt(2) for k in range(4))])
    kets, targets = poles @ scheme.code, poles * [1, np.exp(1j * phase)] @ scheme.code
    states = kets[:, :, None] * kets[:, None].conj()
    final = exact_evolve(scheme.hamiltonian, scheme.jump_ops, states, [scheme.duration])[0]
    return np.einsum("si,sij,sj->", targets.conj(), final.numpy(), targets).real / 6


def test_average_fidelity_is_the_mean_over_the_bloch_sphere(scheme):
    assert scheme_fidelity(scheme, "average") == pytest.approx(six_state_fidelity(scheme), abs=1e-8)


def test_modified_fidelity_is_the_best_over_z_rotations(scheme):
    f0, f90, f180 = (six_state_fidelity(scheme, phase) for phase in (0, np.pi / 2, np.pi))
    middle = (f0 + f180) / 2
    best = middle + np.hypot(f0 - middle, f90 - middle)
    assert best > f0 + 1e-4
    assert scheme_fidelity(scheme, "modified") == pytest.approx(best, abs=1e-8)


def test_entanglement_fidelity_is_that_of_a_bell_pair(scheme):
    bell = sum(qt.Qobj(word) & qt.basis(2, i) for i, word in enumerate(scheme.code)).unit()
    h, *jumps = (qt.Qobj(op) & qt.qeye(2) for op in (scheme.hamiltonian, *scheme.jump_ops))
    final = qt.mesolve(h, bell, [0, 0.03], jumps, options={"rtol": 1e-10, "atol": 1e-12}).states[-1]
    assert scheme_fidelity(scheme, "entanglement") == pytest.approx(
        qt.expect(final, bell), abs=1e-8
    )
