import numpy as np
import pytest

from qecnet import AQECModel, Dissipator, Scheme, System, analysis, codes, oscillator_with_ancilla
from qecnet.drives.diagnostics import rotation_warnings, system_warnings
from qecnet.objectives import Gate, break_even
from tests.reference import KAPPA, MHZ, destroy
from tests.schemes import cat_scheme


def test_an_engineered_dissipator_is_off_for_break_even(tmp_path):
    unmarked = cat_scheme()
    (warning,) = system_warnings(unmarked)
    assert "engineered=True" in warning
    loss, pump = unmarked.jump_ops
    System(32, dissipators=[Dissipator(loss, 1), Dissipator(pump, 1, engineered=True)]).save(
        tmp_path / "cat.npz"
    )
    model = AQECModel(System.load(tmp_path / "cat.npz"), 0.01, "chebyshev")
    model.set_code(unmarked.code)
    assert model.fidelity().item() == pytest.approx(analysis.fidelity_curve(unmarked, [0.01])[0])
    scheme = model.to_scheme().replace(duration=10)
    assert (break_even(scheme), analysis.lifetime_gain(scheme)) == pytest.approx(
        (0.9967, 0.125), abs=1e-4
    )
    assert system_warnings(scheme) == []


@pytest.mark.parametrize(
    ("objective", "expected"),
    [(Gate(np.diag([1, -1])), 0.906612), ("average", 0.906612), ("entanglement", 0.859919)],
)
def test_a_known_rotation_is_no_error_of_the_reference(objective, expected):
    system = System(4, MHZ * np.diag(np.arange(4.0)), dissipators=[Dissipator(destroy(4), KAPPA)])
    assert AQECModel(system, 0.5, objective=objective).break_even() == pytest.approx(
        expected, abs=1e-6
    )


def test_a_drift_that_tilts_the_reference_is_pointed_out():
    drift = np.array([[0, 1], [1, 0]])
    (warning,) = system_warnings(
        Scheme([2], 0.5, np.eye(2), drift, [0.3 * destroy(2)], drift=drift)
    )
    assert "the drift rotates the unprotected states" in warning


@pytest.mark.parametrize(("shift", "count"), [(0, 0), (1.3, 1)])
def test_a_dispersive_shift_under_single_level_drives_points_to_devices(shift, count):
    model = AQECModel(oscillator_with_ancilla(5, 1, kerr=1, dispersive_shift=shift * MHZ))
    model.set_hamiltonian(model.system.drift + codes.with_ancilla(np.diag([1, 0, 1, 0], 1)))
    warnings = system_warnings(model.to_scheme())
    assert ["cannot resolve such drives" in w and "[modes]" in w for w in warnings] == [
        True
    ] * count


@pytest.mark.parametrize(("megahertz", "count"), [(35, 1), (35.2, 1), (0.05, 1), (1e-4, 0)])
def test_an_always_on_coupling_is_pointed_out_whatever_its_period(megahertz, count):
    flip, one = np.eye(3)[::-1] - np.diag([0, 1, 0]), np.eye(3)
    drift = -megahertz * MHZ * np.kron(flip, flip)
    jumps = [np.kron(*pair) / 20**0.5 for pair in ((destroy(3), one), (one, destroy(3)))]
    words = [np.kron(ket, ket) / 2 for ket in ([1, 0, 1], [1, 0, -1])]
    scheme = Scheme([3, 3], 10, words, drift, jumps, drift=drift, storage=(0, 1))
    bare = 1 / 2 + np.exp(-1 / 4) / 3 + np.exp(-1 / 2) / 6
    assert [f"break-even is {bare:.5f}" in w for w in system_warnings(scheme)] == [True] * count


def test_a_rotation_by_whole_turns_is_pointed_out():
    drift = 100 * np.pi * np.array([[0, 1], [1, 0]])
    scheme = Scheme([2], 1, np.eye(2), drift, [0.1 * destroy(2)], drift=drift)
    assert "the drift rotates" in system_warnings(scheme)[0]
    assert "the logical state rotates" in rotation_warnings(scheme)[0]
