import csv

import numpy as np
import pytest

from tests.cli.commands import qecnet, summary
from tests.schemes import fock_scheme

MEASURED = """
[qubit]
omega_ge = "5.4257 GHz"
omega_ef = "3874.53MHz"
ratio = 1.19431
[oscillator]
frequency = "Tune"
"""


def test_a_users_device_gives_tones_that_sum_to_the_waveforms(tmp_path):
    fock_scheme(1, 3).save(tmp_path / "s.npz")
    (tmp_path / "device.toml").write_text(MEASURED, encoding="utf-16")
    options = ["--device", tmp_path / "device.toml", "--until", "50us", "--waveforms", "5 ns"]
    assert (
        qecnet("circuit", tmp_path / "s.npz", *options, "--skip-lab-frame", "--out", tmp_path) == 0
    )
    result = summary(tmp_path)
    assert result["bandwidth_hz"] < 104
    assert result["times_ms"][-1] == 0.05
    assert len(result["fidelity"]) == len(result["break_even"]) == len(result["times_ms"])
    times, first, second = np.loadtxt(tmp_path / "waveforms.csv", delimiter=",", skiprows=1).T
    with (tmp_path / "tones.csv").open() as file:
        tones = [
            [float(t[k]) for k in ("amplitude", "frequency_hz", "phase_rad")]
            for t in csv.DictReader(file)
        ]
    played = sum(a * np.cos(2e-6 * np.pi * f * times + phase) for a, f, phase in tones)
    np.testing.assert_allclose(first, played, atol=1e-9)
    assert first.any()
    assert not second.any()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["distance3"], "cannot make the couplings"),
        (["distance2", "--until", "2"], "needs its unit"),
        (["distance1", "--waveforms", "1 s"], "limit"),
        (["distance2", "--device", "none.toml"], "none.toml"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, capsys, arguments, cause):
    assert qecnet("circuit", *arguments, "--out", tmp_path / "out") == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_a_freshly_trained_scheme_beats_break_even_on_the_papers_circuit(tmp_path):
    assert qecnet("train", "--seed", 3001, "--out", tmp_path) == 0
    assert qecnet("circuit", tmp_path) == 0
    result = summary(tmp_path / "circuit")
    assert all(np.interp([0.5, 2], result["times_ms"], result["fidelity"]) >= [0.95, 0.88])
    assert result["warnings"] == []
