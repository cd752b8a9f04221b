"""Input that looks like one thing and is another."""

import numpy as np
import pytest
import qutip as qt
import scipy.sparse

from qecnet import AQECModel, Control, Dissipator, InputError, Scheme, System, analysis, evolve
from qecnet.systems.cropping import crop
from tests.reference import MHZ, random_hermitian, random_matrix

X = np.array([[0, 1], [1, 0]])


@pytest.mark.parametrize("times", [[0.5, 1], [0.25, 0.5, 0.75, 1], np.arange(1, 9) / 2])
def test_a_step_that_lands_on_a_time_loses_no_accuracy(solver, times):
    excited = evolve(X / 2, [], [1, 0], times, solver)[:, 1, 1].real
    np.testing.assert_allclose(excited, np.sin(np.divide(times, 2)) ** 2, atol=1e-8)


def rotated(matrix):
    u = np.linalg.qr(random_matrix(np.random.default_rng(0), 2, 2))[0]
    return u @ matrix @ u.conj().T


@pytest.mark.parametrize(
    "h",
    [
        np.diag([0, 5000 * MHZ - 0.005j]),
        np.diag([0, 5000 * MHZ - 0.005j]).astype(np.complex64),
        rotated(np.diag([0, 5000 * MHZ - 0.005j])),
        np.array([[0, 1e-3], [0, 5000 * MHZ]]),
    ],
)
def test_large_energies_hide_no_decay_and_no_missing_conjugate(h):
    for use in (lambda: evolve(h, [], [0, 1], [1e-3]), lambda: System(2, h)):
        with pytest.raises(InputError, match="Hermitian"):
            use()


def test_rounding_in_single_precision_is_still_hermitian():
    rng = np.random.default_rng(0)
    u = np.linalg.qr(random_matrix(rng, 5, 5))[0].astype(np.complex64)
    h = u @ random_hermitian(rng, 5).astype(np.complex64) @ u.conj().T
    assert System(5, h).drift == pytest.approx(h, abs=1e-6)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: evolve(qt.qeye([3, 2]), [], [qt.basis([2, 3])], [1]), "QuTiP dims"),
        (
            lambda: evolve(np.eye(6), [], [[qt.basis([2, 3])], [qt.basis([3, 2])]], [1]),
            "QuTiP dims",
        ),
        (lambda: evolve(qt.lindblad_dissipator(qt.sigmaz()), [], np.eye(4), [1]), "'super'"),
        (lambda: evolve(np.eye(4), [qt.spre(qt.sigmaz())], np.eye(4), [1]), "'super'"),
        (lambda: System(4, qt.spre(qt.sigmaz())), "'super'"),
        (lambda: Dissipator(qt.spre(qt.sigmaz()), 1), "'super'"),
        (lambda: evolve(X, [], [np.array([1, 0]), np.array([0.6, 0.8])], [1]), "ambiguous"),
        (lambda: evolve(X, [], [np.array([1, 0]), np.array([0, 1])], [1]), "ambiguous"),
        (lambda: analysis.wigner(np.ones((3, 3)), [3], np.zeros(1)), "ambiguous"),
    ],
)
def test_what_could_be_misread_is_refused(use, message):
    with pytest.raises(InputError, match=message):
        use()


def test_qutips_array_of_eigenstates_is_a_list_of_kets():
    kets, model = qt.num(3).eigenstates()[1][:2], AQECModel(System(3))
    model.set_code(kets)
    np.testing.assert_allclose(abs(model.code().detach()), np.eye(2, 3))
    assert evolve(qt.num(3), [], kets, [1]).shape == (1, 2, 3, 3)


def test_the_wigner_function_takes_a_state_in_any_form():
    model = AQECModel(System(4), logical_dim=1)
    model.set_code(["|1>"])
    for state in (
        qt.basis(4, 1),
        np.eye(4)[1],
        model.code(),
        qt.fock_dm(4, 1),
        np.diag([0, 1, 0, 0]),
    ):
        assert analysis.wigner(state, [4], np.zeros(1)).item() == pytest.approx(-1 / np.pi)
        assert analysis.photon_distributions(state, [4]) == pytest.approx(np.eye(4)[[1]])


@pytest.mark.parametrize(("slices", "pulse"), [(8, 5), (8, 7), (50, 31), (3, 1)])
def test_plain_mesolve_does_not_step_over_a_slice(slices, pulse):
    hamiltonians = np.zeros((slices, 2, 2))
    hamiltonians[pulse] = np.pi / 2 * slices * X
    jumps = np.tile(0.1 * np.eye(2, k=1), (slices, 1, 1, 1))
    scheme = Scheme([2], 1, np.eye(2), hamiltonians, jumps)
    h, collapse, kets = scheme.to_qutip()
    stayed = qt.mesolve(h, kets[0], [0, 1], collapse).final_state[0, 0].real
    assert stayed == pytest.approx(analysis.bloch_fidelity(scheme, 1, [0], [0]).item(), abs=2e-5)


def test_a_control_that_is_cropped_to_a_hermitian_one_keeps_its_amplitude():
    op = scipy.sparse.coo_array(np.array([[0, 1, 0], [1, 0, 1], [0, 0, 0]]))
    system, amplitude = System(3, controls=[Control(op, 1)]), np.array([0.3 + 0.1j])
    np.testing.assert_allclose(
        crop(system, 2).system.hamiltonian(amplitude), system.hamiltonian(amplitude)[:2, :2]
    )
