import numpy as np
import pytest

from qecnet import AQECModel, InputError, oscillator_with_ancilla
from qecnet.training import warm_start
from tests.reference import BOUND, ancilla_drive, fock, ladder


@pytest.fixture
def source():
    model = AQECModel(oscillator_with_ancilla(6, ancilla_loss=90), solver="chebyshev")
    model.set_code(fock(6, 1, 3) + 0.1 * fock(6, 5, 0))
    model.set_hamiltonian(ancilla_drive(ladder(6, (0, 1), (2, 3), (1, 3), (4, 5))))
    return model


def test_a_larger_device_loses_nothing(source):
    system = oscillator_with_ancilla(9, 3, ancilla_loss_bounds=(50, 200))
    model = AQECModel(system, solver="chebyshev")
    assert warm_start(model, source.to_scheme()) == []
    assert model.fidelity().item() == pytest.approx(source.fidelity().item(), abs=1e-8)


def test_a_smaller_device_says_all_that_it_lost(source):
    system = oscillator_with_ancilla(5, 1, max_drive=BOUND / 2, ancilla_loss_bounds=(100, 200))
    model = AQECModel(system)
    notes = "\n".join(warm_start(model, source.to_scheme()))
    for loss in (
        "0.0099 of a code word's weight",
        "1 couplings above the cutoff",
        "1 couplings that no control can make",
        "clipped 2 amplitudes",
        "ancilla_loss from 90 to 100",
    ):
        assert loss in notes
    wanted = ancilla_drive(ladder(5, (0, 1), (2, 3))) / 2
    np.testing.assert_allclose(model.hamiltonian().detach(), wanted, atol=1e-9)


def test_a_code_that_lies_above_the_cutoff_is_refused(source):
    source.set_code(fock(6, 1, 5))
    with pytest.raises(InputError, match="cut to the new cutoff"):
        warm_start(AQECModel(oscillator_with_ancilla(4)), source.to_scheme())
