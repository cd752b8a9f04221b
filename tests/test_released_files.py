"""Files of each released format must always open. Never regenerate them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import qutip

from qecnet import AQECModel, Scheme, System, workflows
from qecnet.config import load_circuit_config, load_config
from qecnet.objectives import scheme_fidelity
from qecnet.scheme import shipped_names
from qecnet.training import load_checkpoint
from tests.cli.commands import qecnet, summary

FIXTURES = Path(__file__).parent / "fixtures"
RUN = FIXTURES / "run-1"


def test_a_run_opens_and_resumes(tmp_path):
    stored = summary(RUN)
    assert scheme_fidelity(Scheme.load(RUN)) == pytest.approx(stored["fidelity"], abs=1e-7)
    checkpoint = load_checkpoint(RUN / "checkpoints" / "best.pt")
    model = load_config(RUN / "config.toml").build_model()
    model.load_state_dict(checkpoint.model)
    assert model.to_scheme().is_close(Scheme.load(RUN))

    folder = shutil.copytree(RUN, tmp_path / "run")
    assert qecnet("train", "--resume", "--steps", stored["steps"] + 3, "--out", folder) == 0
    assert summary(folder)["search_evaluations"] == stored["search_evaluations"]
    assert summary(folder)["fidelity"] > stored["fidelity"]


def test_a_scheme_with_a_schedule_opens():
    scheme = Scheme.load(FIXTURES / "scheme-2.npz")
    assert (len(scheme.slices()), scheme_fidelity(scheme)) == (
        2,
        pytest.approx(0.16643646, abs=1e-7),
    )


def test_a_system_and_a_circuit_open():
    model = AQECModel(System.load(FIXTURES / "system-1.npz"), solver="chebyshev")
    assert [len(parameter) for parameter in model.parameters()] == [2, 4, 2, 14]
    assert model.break_even() == pytest.approx(0.90661245, abs=1e-7)
    assert load_circuit_config(FIXTURES / "circuit-1.toml").qubit.ratio == 1.2


@pytest.mark.parametrize(
    ("name", "record"),
    [
        ("distance1", 0.94217),
        ("distance2", 0.97219),
        ("distance3", 0.97791),
        ("distance4", 0.97816),
        ("all-to-all", 0.9817),
    ],
)
def test_shipped_schemes_hold_their_records_within_the_standard_problem(name, record):
    assert name in shipped_names()
    scheme, distance = Scheme.load(name), name.removeprefix("distance").replace("-to-all", "")
    model = load_config(overrides={"distance": distance}).build_model()
    model.set_code(scheme.code)
    model.set_hamiltonian(scheme.hamiltonian)
    assert model.fidelity() >= record
    assert scheme.origin.startswith("qecnet search")


def test_a_released_run_gets_its_recipe_from_its_config():
    (check,) = workflows.evaluate(RUN, budget=False)["cutoff_check"]["modes"]
    assert (check["rebuilt"], check["closed"]) == (True, True)


def test_a_scheme_on_a_device_opens():
    scheme = Scheme.load(FIXTURES / "scheme-3.npz")
    assert (len(scheme.tones), scheme_fidelity(scheme)) == (6, pytest.approx(0.856974, abs=2e-6))


@pytest.mark.parametrize(
    ("name", "distance", "gain"),
    [("lifetime2", 2, 13.97), ("lifetime3", 3, 28.44), ("lifetime-all", "all", 449.69)],
)
def test_the_long_lived_schemes_have_their_gains_in_a_dense_spectrum(name, distance, gain):
    scheme = Scheme.load(name)
    load_config(overrides={"distance": distance, "cutoff": 12}).build_model().set_hamiltonian(
        scheme.hamiltonian
    )
    rates = np.sort(-np.linalg.eigvals(qutip.liouvillian(*scheme.to_qutip()[:2]).full()).real)
    assert 0.4 * np.pi / rates[1:4].sum() == pytest.approx(gain, abs=0.01)
