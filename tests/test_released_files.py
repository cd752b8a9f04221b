"""Files of each released format must always open. Never regenerate them."""

import shutil

import numpy as np
import pytest
import qutip
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from qecnet import AQECModel, Scheme, System, workflows
from qecnet.config import load_circuit_config, load_config
from qecnet.objectives import scheme_fidelity
from qecnet.scheme import shipped_names
from qecnet.training import load_checkpoint
from tests.cli.commands import qecnet, summary
from tests.released import FILES, FIXTURES, INTERFACE, RESUMED, dotted_keys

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


def test_a_system_with_two_storage_modes_opens():
    system = System.load(FILES / "system-2.npz")
    a, b, c = (qutip.expand_operator(qutip.destroy(2), [2, 2, 2], mode).full() for mode in range(3))
    assert (system.dims, system.storage, system.oscillators) == ((2, 2, 2), (0, 1), (0,))
    assert [(control.name, control.bound) for control in system.controls] == [
        ("pump", 5),
        ("detuning", 2),
    ]
    pump = a.T @ c.T
    wanted = 0.3 * a.T @ a @ b.T @ b + 1j * pump - 1j * pump.T + 0.5 * b.T @ b
    assert system.hamiltonian(np.array([1j, 0.5])) == pytest.approx(wanted)
    assert [(each.name, each.rate, each.engineered) for each in system.dissipators] == [
        ("a.loss", 0.2, False),
        ("b.loss", 0.1, False),
        ("reset", 20, True),
    ]
    assert system.dissipators[2].bounds == (5, 40)
    assert np.array(system.idle_jump_ops()) == pytest.approx(
        np.array([0.2**0.5 * a, 0.1**0.5 * b, 0 * c])
    )
    (trained,) = system.engineered
    assert (trained.max_rate, np.transpose(trained.op.nonzero()).tolist()) == (
        3,
        [[2, 0], [4, 0]],
    )


@pytest.mark.parametrize("name", ["last.pt", "best.pt"])
def test_a_devices_checkpoint_opens(name, tmp_path):
    checkpoint = load_checkpoint(FILES / "device-run" / "checkpoints" / name)
    (tmp_path / "config.toml").write_text(checkpoint.config, "utf-8")
    model = load_config(tmp_path / "config.toml").build_model()
    model.load_state_dict(checkpoint.model)
    assert model.to_scheme().is_close(checkpoint.scheme)
    assert checkpoint.trainer["state"]["step"] == 3


def resume(command, name, tmp_path):
    """Resume a copy. A task or point that no longer opens would be silently computed again."""
    folder = shutil.copytree(FILES / name, tmp_path / name)
    finished = [*folder.glob("starts/*.npz"), *folder.glob("points/*")]
    written = [path.stat().st_mtime_ns for path in finished]
    workers = {} if command is workflows.train else {"workers": 1}
    result = command(out=folder, resume=True, **workers)
    assert finished
    assert [path.stat().st_mtime_ns for path in finished] == written
    return result


def check_as_released(run, kind):
    released, found = RESUMED[run.folder.name], summary(run.folder)
    assert set(INTERFACE["summary"][kind]) - dotted_keys(found) == set()
    assert {key: found[key] for key in released["summary"]} == pytest.approx(
        released["summary"], abs=1e-6
    )
    tasks = {
        path.stem: np.load(path)["fidelity"].item() for path in run.folder.glob("starts/*.npz")
    }
    assert tasks == pytest.approx(released["tasks"], abs=1e-6)
    ranked = [entry["fidelity"] for entry in run.leaderboard]
    assert ranked == pytest.approx(released["leaderboard"], abs=1e-6)


def test_a_devices_training_resumes_to_the_released_result(tmp_path):
    run = resume(workflows.train, "device-run", tmp_path)
    check_as_released(run, "device")
    logged = EventAccumulator(str(run.folder)).Reload().Scalars("fidelity")
    assert min(event.step for event in logged) >= 3, "it trained from the start again"


@pytest.mark.parametrize("kind", ["system", "device"])
def test_a_search_resumes_to_the_released_result(kind, tmp_path):
    check_as_released(resume(workflows.search, f"{kind}-search", tmp_path), kind)


@pytest.mark.parametrize("name", ["system-sweep", "device-sweep"])
def test_a_sweep_resumes_to_the_released_result(name, tmp_path):
    rows = resume(workflows.sweep, name, tmp_path).rows
    for row, released in zip(rows, RESUMED[name], strict=True):
        for key, value in released.items():
            assert row[key] == (value if isinstance(value, str) else pytest.approx(value, rel=1e-5))
