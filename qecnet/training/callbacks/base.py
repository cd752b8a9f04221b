"""The hooks that `Trainer` calls."""

from typing import Any

from qecnet.model import AQECModel


class Callback:
    """Code that `Trainer` calls at fixed points of a fit. Override any of the hooks.

    Each hook gets the `trainer` and the `model`. It can read `trainer.state`, and act through
    `trainer.stop` or `trainer.end_phase`.

    Attributes:
        runs_last: whether it is called after the callbacks for which this is false.

    Example:
        >>> from qecnet import AQECModel, Trainer, oscillator_with_ancilla
        >>> from qecnet.training import Callback
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> class StopSoon(Callback):
        ...     def on_step_end(self, trainer, model):
        ...         if trainer.state.step == 2:
        ...             trainer.stop("enough")
        >>> state = Trainer(callbacks=[StopSoon()]).fit(model)
        >>> state.step, state.stop_reason
        (2, 'enough')
    """

    runs_last = False  # whether to be called after the callbacks that do not say so

    def on_rescore(self, trainer: Any, model: AQECModel) -> None:
        """When a fit resumes under another objective, so that saved values of it no longer hold."""

    def on_fit_start(self, trainer: Any, model: AQECModel) -> None:
        """Before the first step, also of a resumed fit."""

    def on_step_end(self, trainer: Any, model: AQECModel) -> None:
        """After each optimiser step."""

    def on_stop(self, trainer: Any, model: AQECModel) -> None:
        """After the last step, while the model is still where that step left it."""

    def on_fit_end(self, trainer: Any, model: AQECModel) -> None:
        """Once the model is back at its best point."""

    def teardown(self, trainer: Any, model: AQECModel) -> None:
        """Last of all, also after an error."""

    def state_dict(self) -> dict[str, Any]:
        """What a checkpoint must keep: tensors, NumPy's numbers and plain Python values."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore a `state` that `state_dict` returned. By default its keys become attributes."""
        vars(self).update(state)
