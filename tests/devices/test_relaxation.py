import json

import numpy as np
import pytest
import qutip as qt

from qecnet import Device, InputError, Mode, Scheme
from qecnet.config import load_config
from qecnet.config.hardware import describe_scheme
from tests.hardware import write


@pytest.mark.parametrize(("levels", "t1"), [(2, 50), (3, 50), (8, 50), (3, (50, 31))])
def test_a_simulated_measurement_gives_back_the_measured_t1(levels, t1):
    device = Device([Mode("q", levels, 0.0, t1_measured=t1, thermal_occupation=0.05)])
    jumps = [qt.Qobj(op) for op in device.system().idle_jump_ops()]
    rest = qt.steadystate(qt.qzero(levels), jumps)
    for level, time in enumerate(np.atleast_1d(t1), 1):
        order = np.arange(levels)
        order[[level - 1, level]] = level, level - 1
        pulsed = qt.Qobj(np.diag(rest.diag()[order]))
        final = qt.mesolve(qt.qzero(levels), pulsed, [0, time], jumps).final_state
        quanta = np.maximum(np.arange(levels) - level + 1, 0)
        left = quanta @ (final - rest).diag() / (quanta @ (pulsed - rest).diag())
        assert left == pytest.approx(1 / np.e, rel=1e-4)


def test_a_warm_qubit_may_have_its_measured_t1_and_t2():
    noise = {"thermal_occupation": 0.05, "t2": 95}
    with pytest.raises(InputError, match=r"about 90\.91 us.*give it as t1_measured"):
        Device([Mode("q", 2, 1.0, t1=50, **noise)])
    device = Device([Mode("q", 2, 1.0, t1_measured=50, **noise)])
    assert [*device.loss_rates, *device.dephasing] == pytest.approx([1 / 55, 2 / 95 - 1 / 50])
    assert device.with_dims([3]).loss_rates == pytest.approx([1 / 55])


def test_an_impossible_t2_names_the_mode_that_causes_it(tmp_path):
    hot = {"modes.cavity.t2": "50 us", "modes.qubit.thermal_occupation": 1.5}
    with pytest.raises(
        InputError, match=r"jumps of qubit.*qubit\.thermal_occupation = 1\.5.*0\.015"
    ):
        load_config(write(tmp_path), hot)
    with pytest.raises(InputError, match=r"about 0\.36 us is allowed by modes\.cavity\.t1$"):
        load_config(write(tmp_path), {"modes.cavity.t2": "50 us", "modes.cavity.t1": "180 ns"})


def test_the_source_and_a_measured_t1_are_stored_only_if_given(tmp_path):
    plain = json.loads(load_config(write(tmp_path)).build_device().to_json())
    assert list(plain) == ["modes", "shifts", "drives"]
    assert "t1_measured" not in plain["modes"][1]
    config = load_config(write(tmp_path), {"qubit.t1_measured": "40 us", "source": "Cooldown 7"})
    config.build_scheme().save(tmp_path / "scheme.npz")
    scheme = Scheme.load(tmp_path)
    assert scheme.protection.parameter("modes.qubit.t1").value == pytest.approx(40.8)
    assert scheme.with_values({"modes.qubit.t1": 9}).device.source == "Cooldown 7"
    tables = describe_scheme(scheme)
    assert (tables["source"], tables["modes"]["qubit"]["t1_measured"]) == ("Cooldown 7", "40.0 us")
    assert scheme.device.tables()["Modes"][1]["measured T₁"] == "40 µs"
    assert "second hand" in load_config("shirol").build_device().source
