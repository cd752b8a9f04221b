import numpy as np
import pytest

from qecnet import AQECModel, Device, Drive, InputError, Mode, Shift, Tone, oscillator_with_ancilla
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


def two_memories(order, **names):
    name = {key: names.get(key, key) for key in "abqr"}
    modes = {
        "a": Mode(name["a"], 3, 500.0, t1=500, storage=True),
        "b": Mode(name["b"], 2, 600.0, t1=20, storage=True),
        "q": Mode(name["q"], 2, 300.0, t1=50),
        "r": Mode(name["r"], 2, 700.0, loss=3),
    }
    add = Drive(names.get("add", "add"), raises=[name["a"], name["q"]], max_rate=1, max_tones=1)
    return Device([modes[key] for key in order], [Shift((name["a"], name["q"]), -9.0)], [add])


@pytest.mark.parametrize(
    ("order", "names"),
    [("baqr", {}), ("abrq", {}), ("qrba", {}), ("bqar", {"a": "alice", "add": "pump"})],
)
def test_a_devices_modes_are_matched_by_name(order, names):
    first = AQECModel(two_memories("abqr"), 2, "auto")
    first.set_code(["|0,0> + 0.3i|2,1>", "|1,0>"])
    first.set_tones([Tone("add", (1, 0, 0, 0), 0.2, phase=0.4)])
    model = AQECModel(two_memories(order, **names), 2, "auto")
    notes = warm_start(model, first.to_scheme())
    assert notes == ["took the scheme's mode a to be alice"] * bool(names)
    assert model.fidelity().item() == pytest.approx(first.fidelity().item(), abs=1e-5)


def test_a_code_is_not_moved_to_another_mode():
    modes = [Mode("a", 2, 500.0, t1=500), Mode("b", 2, 600.0, t1=20)]
    with pytest.raises(InputError, match="code in a, but this device in b"):
        warm_start(AQECModel(Device(modes[::-1])), AQECModel(Device(modes)).to_scheme())
