import csv

import numpy as np
import pytest
import qutip as qt

from qecnet import Device, Drive, Mode, Tone
from qecnet.config import load_config
from qecnet.devices.tones import save_tones
from qecnet.tones import SteadyTones
from qecnet.units import MHZ
from tests.hardware import write


def test_tones_are_sorted_named_marked_and_rounded(tmp_path):
    changes = {"drives.add.tones.0.rate": "120 kHz", "drives.reset.tones.0.rate": "1.5 MHz"}
    scheme = load_config(write(tmp_path), changes).build_scheme()
    assert [
        (r["tone"], r["rate"], r["bound"]) for r in scheme.protection.notebook_tables()["Tones"]
    ] == [
        ("add[1]", "80 kHz", ""),
        ("add[0]", "120 kHz", "at max_rate"),
        ("reset[0]", "1500 kHz", "above max_rate"),
        ("reset[1]", "180 kHz", ""),
    ]
    save_tones(scheme.device, scheme.tones, tmp_path / "tones.csv")
    with (tmp_path / "tones.csv").open(encoding="utf-8-sig") as file:
        first = list(csv.reader(file))[1]
    assert first == ["add", "[2, 0, 0]", "[3, 1, 0]", "8990992500.0", "80000.0", "46188.022", "0.4"]
    assert [row["T₁"] for row in scheme.device.tables()["Modes"]] == ["30 µs", "40 µs", "0.2653 µs"]


def test_a_rate_is_half_the_rabi_frequency():
    drive = Drive("x", raises="a", max_rate=MHZ, max_tones=1)
    device = Device([Mode("a", 3, 5000 * MHZ, kerr=-20 * MHZ)], drives=[drive])
    tones = SteadyTones(device, [Tone("x", (1,), 0.05 * MHZ)])
    times = [0, 2.5, 5, 10]  # a population that oscillates at 100 kHz
    options = {"nsteps": 10**6}
    states = qt.sesolve(tones.to_qutip(10)[0], qt.basis(3, 1), times, options=options).states
    assert np.array([abs(state[2, 0]) ** 2 for state in states]) == pytest.approx(
        [0, 0.5, 1, 0], abs=5e-3
    )
