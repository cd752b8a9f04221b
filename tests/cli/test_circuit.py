import csv

import numpy as np
import pytest

from qecnet.workflows.sources import load_scheme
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
    options += ["--model", "Paper"]
    assert (
        qecnet("circuit", tmp_path / "s.npz", *options, "--skip-lab-frame", "--out", tmp_path) == 0
    )
    result = summary(tmp_path)
    assert result["bandwidth_hz"] < 104
    assert "paper's model" in result["warnings"][0]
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
        (["distance1", "--waveforms", "1 s", "--model", "paper"], "limit"),
        (["distance2", "--model", "exact"], "converged, paper"),
        (["distance2", "--device", "none.toml"], "none.toml"),
    ],
)
def test_bad_input_writes_nothing(tmp_path, capsys, arguments, cause):
    assert qecnet("circuit", *arguments, "--out", tmp_path / "out") == 2
    assert cause in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_given_values_are_kept_and_the_circuit_comes_out_as_a_device(tmp_path):
    fock_scheme(1, 3).save(tmp_path / "scheme.npz")
    given = 'oscillator = {frequency = "3.77 GHz", coupling = "20 MHz"}\ntraining.evaluations = 5'
    (tmp_path / "device.toml").write_text(given)
    options = ["--device", tmp_path / "device.toml", "--until", "20us", "--out", tmp_path]
    assert qecnet("circuit", tmp_path / "scheme.npz", *options) == 0
    result = summary(tmp_path)
    assert (result["oscillator_frequency_hz"], result["coupling_hz"]) == pytest.approx(
        (3.77e9, 2e7)
    )
    assert result["fluxonium"] == pytest.approx(
        {"e_c_hz": 0.95e9, "e_j_hz": 4.75e9, "e_l_hz": 0.65e9, "flux": 0}
    )
    assert (result["model"], result["designed"], result["warnings"]) == ("converged", [], [])
    assert len({row["parameter"] for row in result["tolerances"]}) == 6
    assert load_scheme(tmp_path / "scheme.npz").is_close(fock_scheme(1, 3))
    stored, written = (load_scheme(tmp_path / f"as-device.{kind}") for kind in ("npz", "toml"))
    assert written.is_close(stored)
    np.testing.assert_allclose(written.device.energies, stored.device.energies, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("trained", [False, True])
def test_the_designed_circuit_keeps_the_qubit_on_the_converged_model(tmp_path, trained):
    if trained:
        assert qecnet("train", "--seed", 3001, "--out", tmp_path) == 0
    assert qecnet("circuit", tmp_path if trained else "distance2", "--out", tmp_path / "c") == 0
    result = summary(tmp_path / "c")
    assert result["fidelity"][-1] >= 0.94
    assert max(abs(row["miss_hz"]) for row in result["transfer"]) < 30e3
    assert result["warnings"] == []
