import errno
import os
import pickle
import signal
import threading
from io import StringIO

import numpy as np
import pytest
import torch
from rich.console import Console
from tensorboard.backend.event_processing import plugin_event_accumulator
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from tensorboard.plugins.hparams import metadata

from qecnet import AQECModel, InputError, Trainer, TrainingError, oscillator_with_ancilla
from qecnet.objectives import PhotonPenalty, modified_fidelity
from qecnet.training import (
    Callback,
    EarlyStopping,
    ModelCheckpoint,
    ProgressBar,
    TensorBoardLogger,
    load_checkpoint,
    signals,
)
from tests.reference import ancilla_drive, fock, ladder


def small_model(duration=0.5, solver="chebyshev", **options):
    return AQECModel(oscillator_with_ancilla(5, 1), duration, solver, seed=0, **options)


def trainer(folder, steps, *others):
    callbacks = [ModelCheckpoint(folder), EarlyStopping(12, stuck_delta=0.05), *others]
    return Trainer(steps, callbacks, adam_steps=30, decay_every=7, decay_factor=0.8)


class At(Callback):
    def __init__(self, step, action):
        self.step, self.action = step, action

    def on_step_end(self, trainer, model):
        if trainer.state.step == self.step:
            self.action()


def test_training_converges_to_the_known_distance_1_optimum():
    model = small_model()
    model.set_code(fock(5, 1, 3) + 0.05)
    model.set_hamiltonian(ancilla_drive(ladder(5, (0, 1), (2, 3))) / 2)
    state = Trainer(adam_steps=50).fit(model)
    assert state.stop_reason == "converged"
    assert state.best_fidelity == pytest.approx(0.94217, abs=1e-5)
    assert model.fidelity().item() == pytest.approx(state.best_fidelity, abs=1e-9)


def test_a_run_that_cannot_pass_break_even_stops_as_stuck():
    model = small_model()
    model.set_code(fock(5, 0, 4))
    model.freeze(code=True)
    state = Trainer(adam_steps=1000, learning_rate=0.1).fit(model)
    assert (state.stop_reason, state.step < 2000) == ("stuck", True)
    torch.testing.assert_close(model.code()[:, ::2], torch.tensor(fock(5, 0, 4)))


def test_both_solvers_take_the_same_steps():
    fast, portable = (Trainer(3).fit(small_model(0.1, s)) for s in ("chebyshev", "adjoint"))
    assert fast.history[2] > fast.history[0]
    assert portable.history == pytest.approx(fast.history, abs=1e-7)


@pytest.mark.parametrize("pause", [0, 5, 29, 30, 41])
def test_resuming_is_as_if_never_stopped(tmp_path, pause):
    whole, resumed = small_model(), small_model()
    wanted = trainer(tmp_path / "whole", 60).fit(whole)
    trainer(tmp_path, pause).fit(small_model())
    assert trainer(tmp_path, 60).fit(resumed, resume=tmp_path / "last.pt") == wanted
    assert torch.equal(resumed.hamiltonian(), whole.hamiltonian())


def test_ctrl_c_saves_first(tmp_path, request):
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a batch job ignores it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, inherited))
    with pytest.raises(KeyboardInterrupt):
        trainer(tmp_path, 50, At(4, lambda: signal.raise_signal(signal.SIGINT))).fit(small_model())
    saved = torch.load(tmp_path / "last.pt", weights_only=True)["trainer"]["state"]
    assert (saved["step"], saved["stop_reason"]) == (4, "interrupted")


def test_a_nan_in_mid_run_keeps_the_last_good_checkpoint_and_the_best_model(tmp_path):
    factor = [1.0]
    model = small_model(objective=lambda evolution: factor[0] * modified_fidelity(evolution))
    poison = At(6, lambda: factor.insert(0, torch.nan))
    with pytest.raises(TrainingError, match=r"step 7.*NaN"):
        Trainer(20, [poison, ModelCheckpoint(tmp_path, every_seconds=0)]).fit(model)
    assert load_checkpoint(tmp_path / "last.pt").trainer["state"]["step"] == 6
    assert model.to_scheme().is_close(load_checkpoint(tmp_path / "best.pt").scheme)


def test_a_full_disk_keeps_the_last_good_checkpoint(tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    fill = At(3, lambda: monkeypatch.setattr(os, "fsync", no_space))
    with pytest.raises(OSError, match=r"No space.*last\.pt"):
        Trainer(9, [fill, ModelCheckpoint(tmp_path, every_seconds=0)]).fit(small_model())
    assert load_checkpoint(tmp_path / "last.pt").trainer["state"]["step"] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["best.pt", "last.pt"]


def test_a_checkpoint_of_another_problem_cannot_be_resumed(tmp_path):
    trainer(tmp_path, 2).fit(small_model())
    with pytest.raises(InputError, match="another system or duration"):
        trainer(tmp_path, 4).fit(small_model(0.6), resume=tmp_path / "last.pt")


def test_foreign_damaged_and_newer_checkpoints_are_refused(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    trainer(tmp_path, 2).fit(small_model())
    good, path = (tmp_path / "last.pt").read_bytes(), tmp_path / "bad.pt"
    newer = torch.load(tmp_path / "last.pt") | {"format_version": 99}
    middle = len(good) // 2
    for write, cause in [
        (lambda: path.write_bytes(good[:middle]), "truncated"),
        (lambda: path.write_bytes(good[:middle] + b"?" * 900 + good[middle + 900 :]), "damaged"),
        (lambda: path.write_bytes(pickle.dumps(Payload())), "not a checkpoint"),
        (lambda: torch.save(Payload(), path), "not a qecnet checkpoint"),
        (lambda: torch.save({"weight": torch.ones(2)}, path), "not a qecnet checkpoint"),
        (lambda: torch.save(newer, path), "Upgrade"),
    ]:
        write()
        with pytest.raises(InputError, match=cause):
            load_checkpoint(path)
    assert not (tmp_path / "ran").exists()


def test_tensorboard_gets_curves_images_and_hyperparameters(tmp_path):
    logger = TensorBoardLogger(tmp_path, every=2, wigner_every=4)
    state = Trainer(8, [logger], decay_every=5, decay_factor=0.5).fit(small_model())
    events = EventAccumulator(str(tmp_path)).Reload()
    logged = [event.value for event in events.Scalars("fidelity")]
    assert logged[1:] == pytest.approx(state.history[1::2], rel=1e-6)
    rates = [event.value for event in events.Scalars("learning_rate")]
    assert rates == pytest.approx([0.01, 0.01, 0.01, 0.005, 0.005])
    assert events.Scalars("break_even")[0].value == pytest.approx(0.90661245)
    assert 0 < events.Scalars("photon_number")[0].value < 4
    assert [event.step for event in events.Images("wigner/code")] == [0, 4, 8]
    assert events.PluginTagToContent("hparams")


def test_a_slow_step_does_not_hold_back_a_signal(monkeypatch):
    def never_ends(evolution):
        if torch.is_grad_enabled():
            signal.raise_signal(signal.SIGINT)
            threading.Event().wait(600)
        return evolution.channel.real.sum()

    monkeypatch.setattr(signals, "_PATIENCE_SECONDS", 0.01)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    model = AQECModel(oscillator_with_ancilla(3, 1), solver="chebyshev", objective=never_ends)
    model.break_even = lambda: 0.0
    with pytest.raises(KeyboardInterrupt):
        Trainer().fit(model)
    signal.signal(signal.SIGINT, before)


def test_the_progress_line_shows_break_even_itself():
    model, console = (
        AQECModel(oscillator_with_ancilla(3, 1), solver="chebyshev"),
        Console(file=StringIO()),
    )
    Trainer(1, [ProgressBar(console)]).fit(model)
    assert "(break-even 0.906612)" in console.file.getvalue()


@pytest.mark.parametrize(
    "change", [{"penalties": [PhotonPenalty(0.05)]}, {"objective": "entanglement"}]
)
@pytest.mark.parametrize("is_over", [False, True])
def test_resuming_under_another_objective_scores_anew_and_trains_on(tmp_path, change, is_over):
    first = trainer(tmp_path, 6, At(6, lambda: is_over and first.stop("converged")))
    first.fit(small_model())
    model = small_model(**change)
    paused = Trainer(6).fit(model, resume=tmp_path / "last.pt")
    assert paused.best_fidelity == pytest.approx(model.fidelity().item(), abs=1e-8)
    assert paused.break_even == pytest.approx(model.break_even(), abs=1e-8)
    state = Trainer(10).fit(model, resume=tmp_path / "last.pt")
    assert state.best_fidelity == pytest.approx(model.fidelity().item(), abs=1e-8)
    assert state.best_fidelity > paused.best_fidelity + 1e-3


def test_resuming_takes_the_new_learning_rate_but_no_other_frozen_parts(tmp_path):
    trainer(tmp_path, 6).fit(small_model())
    slower = Trainer(9, learning_rate=1e-7, decay_every=4, decay_factor=0.5)
    history = slower.fit(small_model(), resume=tmp_path / "last.pt").history
    assert slower.adam.param_groups[0]["lr"] == pytest.approx(1e-7 / 4)
    assert history[-1] == pytest.approx(history[6], abs=1e-5)
    (model := small_model()).freeze(code=True)
    with pytest.raises(InputError, match="frozen"):
        slower.fit(model, resume=tmp_path / "last.pt")


class Keeps(Callback):
    def __init__(self, kept):
        self.kept = kept

    def state_dict(self):
        return {"kept": self.kept}


def test_a_checkpoint_that_was_saved_can_be_loaded(tmp_path):
    kept = {np.int64(1): [np.float64(0.5), np.bool_(True), 1j], "array": np.arange(3.0)[::-1]}
    trainer(tmp_path, 1, Keeps(kept)).fit(small_model())
    with pytest.raises(InputError, match=r"Path at .*Keeps.*kept"):
        trainer(tmp_path, 1, Keeps(tmp_path)).fit(small_model())
    trainer(tmp_path, 1, later := Keeps(None)).fit(small_model(), resume=tmp_path / "last.pt")
    np.testing.assert_equal(later.kept, kept)


@pytest.mark.parametrize("saved_at", [0, 2])
def test_tensorboard_shows_a_resumed_run_as_one_curve_with_its_new_settings(tmp_path, saved_at):
    trainer(tmp_path, saved_at).fit(small_model())
    Trainer(4, [TensorBoardLogger(tmp_path, every=1)]).fit(small_model())  # past its checkpoint
    Trainer(5, [TensorBoardLogger(tmp_path, every=1)]).fit(small_model(), tmp_path / "last.pt")
    events = plugin_event_accumulator.EventAccumulator(str(tmp_path), {"tensors": 0}).Reload()
    assert [event.step for event in events.Tensors("fidelity")] == list(range(6))
    (settings,) = events.PluginTagToContent("hparams").values()  # and no list of columns
    logged = metadata.parse_session_start_info_plugin_data(settings).hparams
    assert logged["max_steps"].number_value == 5
