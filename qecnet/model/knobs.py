"""`Knobs`: the trainable part of a kind of protection."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs.arrays import ArrayLike
from qecnet.model.parameters import Amplitudes
from qecnet.objectives import Objective
from qecnet.protection import Dynamics, Protection
from qecnet.scheme import Scheme
from qecnet.systems import System

Error = tuple[np.ndarray | None, float]  # a factor on each amplitude, and a detuning in rad/µs


class Seconds(NamedTuple):
    """Rough times on one core: of a training step, and of checking and evaluating the result."""

    step: float = 0.0
    check: float = 0.0


class Knobs(ABC):
    """What can be set on some hardware, as torch modules that `AQECModel` adopts.

    A subclass is called with the hardware, and with the model's `duration`, `schedule` and
    `averaged`, each of which may be None. It sets the first three attributes, and writes
    `dynamics`, `protection` and `start_from`. Each attribute that is an `nn.Module` becomes a
    child of the model, under the same name.

    Attributes:
        system: the modes and the decay channels.
        duration: the one that was given, or else the default, in µs.
        amplitudes: the strengths of the drives, which miscalibration and penalties act on.
        word_states: the basis states on which the code words lie, if not all.
        refines: whether training solves a cheaper model than the results do, and so ends with
            `refine`.
        check_margin: how many tolerances two solvers may differ by.
    """

    system: System
    duration: float
    amplitudes: Amplitudes
    word_states: np.ndarray | None = None
    refines = False
    check_margin = 100

    @abstractmethod
    def dynamics(self, duration: float, solver: str, tolerance: float, error: Error) -> Dynamics:
        """As `Protection.dynamics`, with gradients to the knobs, and miscalibrated by `error`."""

    @abstractmethod
    def protection(self) -> Protection:
        """The hardware with the knobs as they are now."""

    @abstractmethod
    def start_from(self, protection: Any) -> list[str]:
        """Set the knobs as near as can be to another `protection`. Returns what was dropped."""

    def aligned(self, scheme: Scheme) -> tuple[Scheme, list[str]]:
        """The `scheme` with its modes in the order of this hardware's; and a note on any guess."""
        return scheme, []

    def objective_for(self, objective: Objective) -> Objective:
        """What is trained when this `objective` is asked for."""
        return objective

    def randomise(self, rng: np.random.Generator) -> None:
        """Start from weak drives, with phases drawn from `rng`."""
        self.amplitudes.randomise(rng)

    def kernels_ahead(self, solver: str) -> list[Callable[[], None]]:
        """Functions that compile what training with that `solver` will need, for another core."""
        return []

    def evolve_at_once(self, model: Any, error: Error) -> tuple[Tensor, ...] | None:
        """A quicker way to the `model`'s code, operators and channel under `error`, if any."""
        return None

    def check_work(self, duration: float, solver: str, tolerance: float) -> None:
        """Refuse a `duration` that this `solver` could not follow to that `tolerance`."""
        return

    def check_objective(self, objective: Objective) -> None:
        """Refuse an `objective` that this hardware is known to be unable to meet."""
        return

    def check_trainable(self) -> None:
        """Refuse hardware that lacks what training needs, and say what to add."""
        return

    @staticmethod
    def seconds(scheme: Scheme) -> Seconds:
        """How long the work on such a `scheme` takes; zero if that is unknown."""
        return Seconds()

    def adjoint_is_quick(self, duration: float, words: int) -> bool:
        """Whether the solver "adjoint" can check that many `words` over the `duration`."""
        return False

    def adjoint_span(self, duration: float, words: int) -> float:
        """How much of the `duration` that solver checks, for so many `words`; perhaps none."""
        return duration * self.adjoint_is_quick(duration, words)

    def prepare(self, model: Any) -> list[str]:
        """Adjust a given start, before the `model` is trained. Returns a note on each change."""
        return []

    def refine(self, model: Any, start: dict[str, Any], evaluations: int) -> dict[str, Any]:
        """Finish the `model`, which was trained from the state `start`, in so many `evaluations`.

        Returns:
            Keys for the run's summary.
        """
        return {}

    def reported(self, scheme: Scheme) -> Scheme:
        """The trained `scheme` as a run stores and judges it, which may be at a larger cutoff."""
        return scheme

    def pictures(self) -> dict[str, Any]:
        """Matplotlib figures of the present knobs, by name, for TensorBoard."""
        return {}

    def load(self, candidate: Any, cropped: Any = None) -> None:
        """Take the knobs of a search's `candidate`, for a system that may be `cropped`."""
        if self.amplitudes.raw.requires_grad:
            self.amplitudes.raw.detach().numpy()[:] = candidate.amplitudes

    def dump(self) -> dict[str, np.ndarray]:
        """The fields of a search's candidate from which `load` sets the knobs as they are now."""
        unused = {"rates": np.zeros(0), "engineered": np.zeros(0)}
        return {"amplitudes": self.amplitudes.raw.numpy(force=True)} | unused

    def drop_needless_phases(self) -> None:
        """Set to zero the phases that only choose each mode's phase reference."""
        return

    def hamiltonian(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Tensor:
        """See `AQECModel.hamiltonian`."""
        return torch.from_numpy(self.system.drift + detuning * np.diag(self.system.quanta))

    def rates(self) -> Tensor:
        """See `AQECModel.rates`."""
        return torch.tensor([each.rate for each in self.system.dissipators], dtype=torch.float64)

    def jump_ops(self) -> Tensor:
        """See `AQECModel.jump_ops`."""
        return torch.from_numpy(self.system.jump_ops(self.rates().numpy()))

    def set_hamiltonian(self, hamiltonian: ArrayLike) -> None:
        """See `AQECModel.set_hamiltonian`."""
        raise InputError("only a System has a Hamiltonian to set: for a Device, use set_tones")

    def set_tones(self, tones: Iterable[Any]) -> list[str]:
        """See `AQECModel.set_tones`."""
        raise InputError("only a Device has tones: for a System, use set_hamiltonian")
