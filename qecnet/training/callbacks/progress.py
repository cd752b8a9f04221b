"""Showing progress."""

from typing import Any

from rich.console import Console

from qecnet.model import AQECModel
from qecnet.training.callbacks.base import Callback
from qecnet.training.meter import Meter


class ProgressBar(Callback):
    """Shows the best fidelity against break-even."""

    def __init__(self, console: Console | None = None) -> None:
        self.console = console
        self._meter: Meter | None = None

    def on_fit_start(self, trainer: Any, model: AQECModel) -> None:
        self._meter = Meter(trainer.max_steps, self.console)

    def on_step_end(self, trainer: Any, model: AQECModel) -> None:
        state = trainer.state
        text = f"{state.phase:5} F = {state.best_fidelity:.6f} (break-even {state.break_even:.6f})"
        if self._meter:
            self._meter.update(state.step, text)

    def teardown(self, trainer: Any, model: AQECModel) -> None:
        if self._meter:
            self._meter.close()
