import pytest
import torch

from qecnet import workflows
from qecnet.config import load_config
from qecnet.objectives import OBJECTIVES, break_even, needs, scheme_fidelity


def test_workflows_return_their_results_and_print_nothing(tmp_path, capfd):
    small = {"cutoff": 5, "distance": 1}
    run = workflows.train(out=tmp_path / "run", init="distance1", steps=2, overrides=small)
    assert run.summary["fidelity"] == pytest.approx(scheme_fidelity(run.scheme))
    quick = small | {
        "generations": 0,
        "start_evaluations": 5,
        "survivor_evaluations": 5,
        "final_evaluations": 2,
        "max_steps": 1,
    }
    found = workflows.search(out=tmp_path / "search", starts=2, workers=1, overrides=quick)
    assert found.leaderboard[0]["fidelity"] == found.summary["objective_value"]
    assert workflows.evaluate(run.folder, budget=False)["fidelity"] == pytest.approx(
        run.summary["fidelity"]
    )
    given = 'oscillator = {frequency = "3.77 GHz"}\ntraining.evaluations = 5'
    (device := tmp_path / "circuit.toml").write_text(given)
    compiled = workflows.circuit(
        run.scheme, out=tmp_path / "circuit", device=device, until="1 us", skip_lab_frame=True
    )
    assert compiled.summary["fidelity"][-1] > 0.99
    assert capfd.readouterr() == ("", "")


def test_a_registered_objective_is_a_choice_of_the_config_with_its_needs(monkeypatch):
    @needs(baseline=lambda evolution: torch.tensor(0.25), earlier_times=(0.5,))
    def halfway(evolution):
        return evolution.earlier[0].channel[1, 1, 1, 1].real

    monkeypatch.setitem(OBJECTIVES, "halfway", halfway)
    model = load_config(
        overrides={"objective": "halfway", "cutoff": 3, "words": ["|0>", "|1>"]}
    ).build_model()
    assert model.fidelity().item() == pytest.approx(0.855, abs=0.01)
    assert break_even(model.to_scheme(), "halfway") == 0.25
