"""The hooks that `Trainer` calls."""

from typing import Any

from qecnet.model import AQECModel


class Callback:
    """Override any hook. Read `trainer.state`; act through `trainer.stop` or `.end_phase`."""

    runs_last = False  # whether to be called after the callbacks that do not say so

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
        """What a checkpoint must keep: tensors and plain Python values."""
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
