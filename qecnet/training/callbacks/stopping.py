"""Early stopping."""

from typing import Any

from qecnet.inputs import arrays
from qecnet.model import AQECModel
from qecnet.training.callbacks.base import Callback


class EarlyStopping(Callback):
    """Ends a phase once `patience` steps have gained too little.

    Too little is `min_delta` above break-even ("converged"), and the larger `stuck_delta` at or
    below it ("stuck"). Ending Adam only starts the polish, which can still escape a plateau.
    """

    def __init__(
        self, patience: int = 150, min_delta: float = 1e-7, stuck_delta: float = 1e-4
    ) -> None:
        self.patience = arrays.to_count(patience, "patience")
        self.min_delta = arrays.to_number(min_delta, "min_delta", allow_zero=True)
        self.stuck_delta = arrays.to_number(stuck_delta, "stuck_delta", allow_zero=True)
        self.mark = ("", 0, 0.0)  # the phase, step and best fidelity of the last real gain

    def on_fit_start(self, trainer: Any, model: AQECModel) -> None:
        if trainer.state.step == 0:
            self.mark = (trainer.state.phase, 0, trainer.state.best_fidelity)

    def on_step_end(self, trainer: Any, model: AQECModel) -> None:
        state = trainer.state
        phase, step, fidelity = self.mark
        stuck = state.best_fidelity <= state.break_even + self.min_delta
        needed = self.stuck_delta if stuck else self.min_delta
        if phase != state.phase or state.best_fidelity > fidelity + needed:
            self.mark = (state.phase, state.step, state.best_fidelity)
        elif state.step - step >= self.patience:
            trainer.end_phase("stuck" if stuck else "converged")

    def state_dict(self) -> dict[str, Any]:
        return {"mark": self.mark}
