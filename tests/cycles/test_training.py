"""Training, searching, judging and reporting cycles."""

import json

import numpy as np
import pytest
import torch

from qecnet import AQECModel, InputError, Scheme, Trainer, analysis, workflows
from qecnet.config import load_config
from qecnet.objectives import best_decoder, scheme_fidelity
from qecnet.protection.evolution import observe
from qecnet.training import warm_start
from qecnet.units import HZ, MHZ
from tests.cli.commands import qecnet
from tests.cycles import files
from tests.cycles.by_hand import ByHand
from tests.cycles.files import PULSE, RESET, WAIT

BRIEF = {"start_evaluations": 4, "survivor_evaluations": 3, "final_evaluations": 2, "finalists": 1}


def fidelity_by_hand(folder, cycles=None):
    """From `cycle.toml`, its waveforms and the words alone."""
    hand, stored = ByHand(folder / "cycle.toml"), np.load(folder / "scheme.npz")
    cycles = cycles or json.loads((folder / "summary.json").read_text())["cycles"]
    operators, code = hand.operators(stored["code"], cycles), torch.from_numpy(stored["code"])
    return best_decoder(observe(code, torch.from_numpy(operators), tuple(hand.dims))).fidelity


def small_file(folder, **model):
    wait = {"do": "wait", "duration": "2 us", "min_duration": "1 us", "max_duration": "3 us"}
    tables = files.tables([wait, PULSE, RESET], (4, 2), 15, duration="5 us", words=None, **model)
    return files.write(folder, tables | {"search": BRIEF, "training": {"starts": 2}})


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cycle")
    return workflows.train(small_file(folder), out=folder / "run", steps=4)


def test_a_run_from_nothing_writes_a_file_that_qutip_agrees_with(run):
    assert run.scheme.dims == (8, 2)
    assert run.summary["fidelity"] == pytest.approx(fidelity_by_hand(run.folder), abs=2e-5)
    assert (run.summary["checked_by"], run.summary["steps"]) == ("chebyshev", 4)
    assert run.summary["adjoint_difference"] < 5e-5
    assert run.summary["cycle_us"] != pytest.approx(2.4)
    assert "rounded to 4.8 µs, which is 2 cycles" in run.summary["init_notes"][0]
    assert workflows.load_scheme(run.folder / "cycle.toml").is_close(run.scheme)


def test_tensorboard_has_the_fidelity_the_wigner_function_and_the_waveforms(run):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    tags = EventAccumulator(str(run.folder)).Reload().Tags()
    assert "fidelity" in tags["scalars"]
    assert {"wigner/code", "waveform/step_1_cavity", "waveform/step_1_qubit"} <= {*tags["images"]}


def test_a_run_resumes_to_the_same_result(run, tmp_path):
    workflows.train(small_file(tmp_path), out=tmp_path / "run", steps=2)
    resumed = workflows.train(out=tmp_path / "run", steps=4, resume=True)
    assert resumed.scheme.is_close(run.scheme)


def test_a_start_is_carried_to_other_steps_slices_and_another_order_of_modes(run, tmp_path):
    old = run.scheme.protection.cycle
    steps = [{"do": "turn", "mode": "cavity", "angle": "0 deg"}]
    steps += [WAIT | {"duration": f"{old.steps[0].duration} us"}, PULSE | {"slices": 8}, RESET]
    tables = files.tables(steps, (8, 2), 15, duration=f"{run.scheme.duration} us")
    cavity, qubit = tables["modes"].values()
    tables["modes"] = {"qubit": qubit, "cavity": cavity | {"storage": True}}
    model = AQECModel.from_config(files.write(tmp_path, tables))
    assert "the scheme has nothing for step 0 (turn)" in warm_start(model, run.scheme)
    assert scheme_fidelity(model.to_scheme()) == pytest.approx(run.summary["fidelity"], abs=2e-5)


def test_a_search_ranks_cycles_and_a_sweep_judges_the_winner(tmp_path):
    found = workflows.search(small_file(tmp_path), out=tmp_path / "run", starts=2, workers=1)
    assert Scheme.load(found.folder / found.leaderboard[0]["scheme"]).is_close(found.scheme)
    over = {"modes.cavity.t1": ["15 us", "30 us"]}
    same, longer = workflows.sweep(found.folder, over, out=tmp_path / "sweep", workers=1).rows
    assert same["fidelity"] == pytest.approx(found.summary["fidelity"], abs=1e-6)
    assert longer["lifetime_us"] > 1.2 * same["lifetime_us"]


def test_a_retrained_sweep_refuses_a_knob_and_keeps_the_steps_of_its_file(run, tmp_path):
    over = {"cycle.steps.0.duration": ["1.5 us", "2.5 us"]}
    with pytest.raises(InputError, match="would have no effect"):
        workflows.sweep(run.folder, over, retrain=True, out=tmp_path / "sweep")
    longer = {"cycle.steps.1.duration": "500 ns"}
    tables, _ = load_config(small_file(tmp_path), longer).with_scheme(run.scheme)
    trained = f"{run.scheme.protection.cycle.steps[0].duration!r} us"
    assert [step.get("duration") for step in tables["cycle"]["steps"]] == [trained, "0.5 us", None]


def test_training_keeps_to_bounds_and_bandwidth_and_leaves_fixed_steps(tmp_path):
    fixed = {"do": "rotate", "mode": "qubit", "angle": "20 deg", "fixed": True}
    pulse = PULSE | {"slices": 16, "bandwidth": "4 MHz"}
    steps = [WAIT, fixed, files.ECD | {"max_beta": 0.4}, pulse, RESET]
    model = AQECModel.from_config(files.write(tmp_path, files.tables(steps)))
    before = model.fidelity().item()
    assert Trainer(3, adam_steps=0).fit(model).best_fidelity > before
    model.amplitudes.raw.detach().mul_(50)
    wait, rotate, ecd, pulse, _ = model.to_scheme().protection.cycle.steps
    assert (wait.duration, rotate.angle, rotate.phase) == (5, pytest.approx(np.pi / 9), 0)
    assert abs(ecd.beta) <= 0.4
    for samples in pulse.waveform.values():
        assert 0.8 * MHZ < abs(samples).max() <= MHZ
        spectrum = abs(np.fft.fft([*samples, *-samples[::-1]]))
        assert spectrum[abs(np.fft.fftfreq(32, 0.025)) > 4].max() < 1e-9


def test_a_pulse_pays_for_the_top_level_and_for_jumps(tmp_path):
    def penalty(samples, **factors):
        columns = {"cavity_i_hz": samples, "cavity_q_hz": [0] * 4}
        tables = files.tables(
            [PULSE | {"drives": ["cavity"], "waveform": columns}], duration="400 ns"
        )
        tables["cycle"] |= factors
        return load_config(files.write(tmp_path, tables)).build_model()().penalty.item()

    steady, jumpy = [6e5] * 4, [6e5, -6e5] * 2
    assert penalty(jumpy, top_level_penalty=0) == pytest.approx(
        7 * penalty(steady, top_level_penalty=0)
    )
    assert penalty(steady, roughness_penalty=0) > 3 * penalty(jumpy, roughness_penalty=0) > 0


@pytest.fixture(scope="module")
def swapped(tmp_path_factory):
    """The code visits the lossy qubit for as long as a swap is incomplete."""
    swap = {"do": "pulse", "drives": ["swap"], "duration": "500 ns", "slices": 1}
    swap["waveform"] = {"swap_i_hz": [1e6], "swap_q_hz": [0]}
    steps = [WAIT | {"duration": "1 us"}, swap, RESET | {"residual": 0.002}]
    tables = files.tables(steps, (2, 2), 60, words=["|0>", "|1>"], duration="6 us")
    tables["modes"]["cavity"]["oscillator"] = False
    tables["drives"] = {"swap": {"raises": ["qubit"], "lowers": ["cavity"], "max_rate": "2 MHz"}}
    return files.write(tmp_path_factory.mktemp("swap"), tables)


def test_the_budget_and_the_calibration_hold_when_they_are_tried(swapped):
    scheme = workflows.load_scheme(swapped)
    results = analysis.evaluate(scheme)
    assert results["cross_check"]["method"] == "QuTiP"
    assert abs(results["cross_check"]["difference"]) < 5e-6
    budget, lifetime = results["budget"], results["lifetime_us"]
    assert {"cavity.loss", "qubit.heating", "residual of step 2 (reset)"} <= budget.keys()
    quiet = load_config(swapped, {"cycle.steps.1.noise": 0}).build_scheme()
    without = budget["noise in step 1 (pulse)"]["fidelity_without"]
    assert without == pytest.approx(scheme_fidelity(quiet), abs=1e-6)
    limits = results["calibration"]["tones"]
    gain, detuning = limits["step 1 (pulse), swap"], limits["frequency of qubit"]
    assert gain["frequency_hz"] is detuning["rate_fraction"] is None
    for side in (0, 1):
        tried = [{"cycle.steps.1.waveform.swap": [MHZ * (1 + gain["rate_fraction"][side])]}]
        tried.append({"cycle.detunings.qubit": HZ * detuning["frequency_hz"][side]})
        for values in tried:
            left = analysis.lifetime_us(scheme.with_values(values)) / lifetime
            assert left == pytest.approx(0.95, abs=0.01)


def test_the_report_has_the_timing_and_the_waveforms(swapped, tmp_path, capsys):
    assert qecnet("report", swapped, "--no-budget", "--out", tmp_path) == 0
    assert "These steps repeat every 1.5 µs" in (tmp_path / "report.html").read_text()
    assert (tmp_path / "timing.csv").read_text().splitlines()[2] == "1,pulse,1.0,0.5"
    assert (tmp_path / "waveforms.png").exists()
    assert qecnet("circuit", swapped) == 2


@pytest.mark.slow
def test_the_grid_code_trains_to_a_longer_life(tmp_path):
    run = workflows.train("sivak", out=tmp_path)
    assert 3 / sum(1 / time for time in run.summary["decay_times_us"]) >= 1490
    early = run.scheme.replace(duration=2 * run.summary["cycle_us"])
    assert scheme_fidelity(early) == pytest.approx(fidelity_by_hand(tmp_path, 2), abs=2e-5)


@pytest.mark.slow
def test_a_pulsed_code_is_found_from_nothing(tmp_path):
    run = workflows.train("pulsed", out=tmp_path, seed=1)
    larger = analysis.with_cutoff(run.scheme, run.scheme.dims[0] + 4)
    assert analysis.lifetime_us(larger) > 1.2 * run.summary["break_even_lifetime_us"]
    assert run.summary["fidelity"] == pytest.approx(fidelity_by_hand(tmp_path), abs=2e-4)


@pytest.mark.slow
def test_both_recovery_pulses_are_found_from_nothing(tmp_path):
    run = workflows.train("feedback", out=tmp_path, seed=101)
    larger = analysis.with_cutoff(run.scheme, run.scheme.dims[0] + 4)
    assert analysis.lifetime_us(larger) > 1.5 * run.summary["break_even_lifetime_us"]
