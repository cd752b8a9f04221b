import numpy as np
import pytest
import qutip as qt
import scipy.linalg
import scipy.optimize
import torch
from hypothesis import given
from hypothesis import strategies as st

from qecnet import Scheme
from qecnet.analysis import logical_decay
from qecnet.objectives import (
    Biased,
    Evolution,
    Gate,
    LifetimeEstimate,
    modified_fidelity,
    scheme_fidelity,
    unitary_fidelity,
)
from tests.reference import exact_evolve, hard_systems, random_matrix
from tests.schemes import sqrt3_scheme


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


def channel_of(*kraus):
    """The evolution of a bare qudit under these Kraus operators."""
    channel = torch.tensor(sum(np.einsum("ki,lj->ijkl", k, k.conj()) for k in kraus) + 0j)
    return Evolution(torch.eye(len(channel)) + 0j, channel, channel, (len(channel),))


@given(seed=st.integers(0, 2**31), words=st.integers(2, 4))
def test_qudit_fidelities_against_qutip_and_a_brute_force_search(seed, words):
    rng = np.random.default_rng(seed)
    turn, noise, target = (qt.rand_unitary(words, seed=rng).full() for _ in range(3))
    kraus = [0.8**0.5 * turn, 0.2**0.5 * noise]
    evolution, mapping = channel_of(*kraus), qt.kraus_to_super([qt.Qobj(k) for k in kraus])
    wanted = qt.average_gate_fidelity(mapping, qt.Qobj(target))
    assert Gate(target)(evolution).item() == pytest.approx(wanted)

    def best(unitary, size):
        def loss(x):
            overlaps = sum(abs(np.vdot(unitary(x), k)) ** 2 for k in kraus)
            return -(overlaps + words) / (words * (words + 1))

        return -scipy.optimize.minimize(loss, np.zeros(size)).fun

    def near_turn(x):
        square = x.reshape(words, words)
        return turn @ scipy.linalg.expm(square - square.T + 1j * (square + square.T))

    assert unitary_fidelity(evolution).item() == pytest.approx(best(near_turn, words**2), abs=1e-7)
    phases = best(lambda x: np.diag(np.exp(1j * (x + np.angle(np.diag(turn))))), words)
    assert modified_fidelity(evolution).item() == pytest.approx(phases, abs=1e-7)


def test_a_bias_weighs_bit_flips_and_not_phase_flips():
    x, z = (channel_of(0.99**0.5 * np.eye(2), 0.1 * p.full()) for p in (qt.sigmax(), qt.sigmaz()))
    assert [1 - Biased(50)(e).item() for e in (x, z)] == pytest.approx([50 * 0.02 / 3, 0.02 / 3])


def test_tracing_out_forgives_an_excited_ancilla():
    flip = np.kron(np.eye(3), [[0, 1], [1, 0]]) * np.pi / 2
    scheme = Scheme((3, 2), 1, np.eye(2, 3), flip, [])
    assert [scheme_fidelity(scheme, o) for o in ("modified", "traced")] == pytest.approx(
        [0, 1], abs=1e-7
    )


def test_the_lifetime_objective_measures_the_slow_rates():
    scheme = sqrt3_scheme().replace(duration=8)
    rate = -np.log(scheme_fidelity(scheme, LifetimeEstimate(share=1))) / 8
    assert rate == pytest.approx(logical_decay(scheme).rates.mean(), rel=0.02)


def test_the_lifetime_objective_is_not_fooled_by_a_code_that_leaves_and_returns():
    swap = np.kron([[0, 1], [1, 0]], np.eye(2)) * np.pi * 0.999
    dephased = Scheme([4], 1, np.eye(2, 4), swap, [np.diag([0, 1, 0, 1])])
    honest = np.exp(-1 / 3)
    assert honest < scheme_fidelity(dephased, LifetimeEstimate()) < 1.05 * honest
