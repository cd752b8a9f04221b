"""Early stopping."""

from typing import Any

from qecnet.inputs import arrays
from qecnet.model import AQECModel
from qecnet.training.callbacks.base import Callback


class EarlyStopping(Callback):
    """Ends a phase of training once the best fidelity has stopped rising.

    Ending Adam only starts the L-BFGS polish, which can still escape a plateau.

    Args:
        patience: the number of steps within which the fidelity must rise.
        min_delta: the least rise that counts above break-even. With less, it has "converged".
        stuck_delta: the least rise that counts at or below break-even. With less, it is "stuck".

    Example:
        >>> from qecnet import AQECModel, Trainer, oscillator_with_ancilla
        >>> from qecnet.training import EarlyStopping
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> impatient = EarlyStopping(patience=2, stuck_delta=0.5)
        >>> state = Trainer(callbacks=[impatient], polish=False).fit(model)
        >>> state.step, state.stop_reason
        (2, 'stuck')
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
            self.on_rescore(trainer, model)

    def on_rescore(self, trainer: Any, model: AQECModel) -> None:
        self.mark = (trainer.state.phase, trainer.state.step, trainer.state.best_fidelity)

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
