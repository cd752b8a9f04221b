import numpy as np
import pytest
import qutip as qt

from qecnet import AQECModel, Control, Dissipator, InputError, System, oscillator_with_ancilla
from qecnet.systems.cropping import crop
from tests.model.test_model import scramble


@pytest.mark.parametrize("distance", [1, 2, 3, 9])
def test_distance_allows_exactly_the_papers_couplings(distance):
    system = oscillator_with_ancilla(6, distance)
    reached = system.hamiltonian(system.bounds + 0j).reshape(6, 2, 6, 2) != 0
    gap = abs(np.subtract.outer(range(6), range(6)))
    np.testing.assert_array_equal(reached[:, 0, :, 1], (gap > 0) & (gap <= distance))
    assert not reached[:, 0, :, 0].any()
    assert not reached[:, 1, :, 1].any()


def test_all_to_all_reaches_every_element_with_the_same_bound():
    system = oscillator_with_ancilla(3, "all", max_drive=7)
    np.testing.assert_allclose(system.hamiltonian(system.bounds + 0j), np.full((6, 6), 7))


def test_cropping_equals_building_smaller():
    cropped, small = crop(oscillator_with_ancilla(9), 5).system, oscillator_with_ancilla(5)
    assert (cropped.couplings != small.couplings).nnz == 0
    np.testing.assert_allclose(cropped.idle_jump_ops(), small.idle_jump_ops())


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: System(2, qt.destroy(2)), "drift must be Hermitian"),
        (lambda: System(2, np.eye(3)), r"drift must have shape \(2, 2\)"),
        (lambda: System((3, 2), qt.qeye([2, 3])), "QuTiP dims"),
        (lambda: System((3, 2), controls=[Control(qt.qeye([2, 3]), 1)]), "QuTiP dims"),
        (lambda: System(2, controls=[Control(np.eye(3), 1)]), r"controls\[0\] must have shape"),
        (lambda: System(2, controls=[np.eye(2)]), "must be a qecnet.Control"),
        (lambda: System((10**5, 10**5)), "limit"),
        (lambda: System((2.5,)), "whole number"),
        (lambda: Control(np.eye(2) * np.nan, 1), "NaN"),
        (lambda: Control(np.eye(2), 0), "positive"),
        (lambda: Dissipator(np.eye(2), -1), "negative"),
        (lambda: Dissipator(np.eye(2), np.nan), "NaN"),
        (lambda: Dissipator(np.eye(2), 3, bounds=(0, 2)), "outside its bounds"),
        (lambda: oscillator_with_ancilla(1000, "all"), "controls; the limit"),
        (lambda: oscillator_with_ancilla(5, 0), "distance"),
    ],
)
def test_bad_input_names_its_cause(build, cause):
    with pytest.raises(InputError, match=cause):
        build()


def test_real_life_terms_are_the_textbook_operators():
    a, b = qt.destroy(4) & qt.qeye(3), qt.qeye(4) & qt.destroy(3)
    system = oscillator_with_ancilla(
        4,
        loss=2,
        ancilla_loss=3,
        ancilla_levels=3,
        kerr=-5,
        dispersive_shift=7,
        anharmonicity=-11,
        thermal_occupation=0.1,
        ancilla_thermal_occupation=0.2,
        dephasing=13,
        ancilla_dephasing=17,
        two_photon_loss=19,
    )
    drift = -2.5 * a.dag() ** 2 * a**2 + 7 * a.dag() * a * b.dag() * b - 5.5 * b.dag() ** 2 * b**2
    rates = [
        (2.2, a),
        (0.2, a.dag()),
        (3.6, b),
        (0.6, b.dag()),
        (19, a * a),
        (13, a.dag() * a),
        (17, b.dag() * b),
    ]
    wanted = qt.liouvillian(drift, [rate**0.5 * op for rate, op in rates])
    ours = qt.liouvillian(qt.Qobj(system.drift), [qt.Qobj(op) for op in system.idle_jump_ops()])
    np.testing.assert_allclose(ours.full(), wanted.full(), atol=1e-12)


@pytest.mark.parametrize(
    ("couplings", "names"),
    [
        ([-2, "carrier"], ["|2,g><0,e|", "|0,g><0,e|", "|1,g><1,e|", "|2,g><2,e|"]),
        ([1, 1, "displacement"], ["|0,g><1,e|", "|1,g><2,e|", "a"]),
        (["oscillator"], ["|0,g><1,g|", "|0,e><1,e|", "|1,g><2,g|", "|1,e><2,e|"]),
    ],
)
def test_kinds_of_coupling(couplings, names):
    assert [c.name for c in oscillator_with_ancilla(3, 1, couplings=couplings).controls] == names


@pytest.mark.parametrize("ancilla_levels", [1, 2])
def test_a_saved_system_comes_back_whole(tmp_path, ancilla_levels):
    built = oscillator_with_ancilla(
        3,
        "all",
        kerr=1,
        ancilla_levels=ancilla_levels,
        ancilla_loss_bounds=(1, 200),
        engineered_dissipators=2,
    )
    system = System(
        built.dims, built.drift, built.controls, built.dissipators, np.eye(3)[1:], built.engineered
    )
    system.save(tmp_path / "system.npz")
    loaded = System.load(tmp_path / "system.npz")
    assert [c.name for c in loaded.controls] == [c.name for c in system.controls]
    first, second = (scramble(AQECModel(s), 0).to_scheme().to_arrays() for s in (system, loaded))
    np.testing.assert_equal(first, second)
