import numpy as np
import pytest
import qutip as qt

from qecnet import Control, Dissipator, InputError, System, oscillator_with_ancilla
from qecnet.systems.cropping import crop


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
