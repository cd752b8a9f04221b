"""`Knobs`: the trainable controls of a kind of protection.

A knob is a value that an experimenter sets, such as the amplitude of a drive. Each kind of
protection has a subclass of `Knobs`, through which `AQECModel` trains it.

A *protection* is hardware with its knobs set, as plain numbers. It lists its *parameters* by keys
such as "modes.cavity.t1", and those with the role "strength" are the amplitudes of its drives. A
*part* is one of the torch modules that hold the knobs, in an unconstrained parameter called `raw`.
An `Error` is one miscalibration: a gain on each amplitude, and a detuning of the storage modes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from qecnet.errors import InputError
from qecnet.model.customisation import is_trained
from qecnet.model.parameters import Amplitudes
from qecnet.model.stand_ins import KnobsStandIns
from qecnet.model.values import (
    Error,
    Gains,
    checked_against,
    checked_values,
    double_tensor,
    is_detuned,
)
from qecnet.objectives import Objective
from qecnet.protection import Drift, Dynamics, Protection
from qecnet.protection.drift import drift_parameters, is_mode_frequency, split_values
from qecnet.protection.parameters import Values, grouped
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme
from qecnet.slow_noise import dynamics_with_drifts
from qecnet.systems import System

_Part = TypeVar("_Part", bound=nn.Module)


class Owner(Protocol):
    """What the knobs ask of their model. These are methods of `AQECModel`."""

    def is_stock(self, name: str) -> bool: ...

    def overrides(self, *methods: str) -> bool: ...

    def hamiltonian(self, gains: Gains = None, detuning: float | Tensor = 0.0) -> Tensor: ...

    def jump_ops(self) -> Tensor: ...

    def rates(self) -> Tensor: ...


class Seconds(NamedTuple):
    """Rough times on one core: of a training step, and of checking and evaluating the result."""

    step: float = 0.0
    check: float = 0.0


class Knobs(KnobsStandIns, ABC):
    """What can be set on some hardware, as torch modules that `AQECModel` adopts.

    A subclass is called with the hardware, and with the model's `duration`, `schedule` and
    `averaged`, each of which may be None. It must set `system`, `duration` and `amplitudes`, and
    define the methods `protection` and `start_from`. Each attribute that is an `nn.Module` becomes
    a child of the model, under the same name. If the user replaces that child, the attribute
    follows.

    The modules produce values (`values_for`), and `Protection.dynamics` turns values into an
    evolution. A subclass that trains only the strengths of its drives can inherit both steps.
    It may add any of the methods in `qecnet.model.abilities`.

    Attributes:
        system: the modes and the decay channels.
        duration: the one that was given, or else the default, in µs.
        amplitudes: the strengths of the drives, which miscalibration and penalties act on.
        word_states: the basis states on which the code words lie, if not all.
        refines: whether training solves a cheaper model than the results do, and so ends with
            `refine`.
        check_margin: how far two solvers may differ, as a multiple of the tolerance.
        has_own_drifts: whether the hardware implies drifts, as a mode's Ramsey time does.
        owner: the model that has adopted the modules.
    """

    system: System
    duration: float
    amplitudes: Amplitudes
    word_states: np.ndarray | None = None
    refines = False
    check_margin = 100
    has_own_drifts = False
    owner: Owner | None = None

    def dynamics(self, duration: float, solver: str, tolerance: float, error: Error) -> Dynamics:
        """As `Protection.dynamics`, with gradients to the knobs, and miscalibrated by `error`."""
        return self.dynamics_with(duration, solver, tolerance, error, {})

    def dynamics_with(
        self, duration: float, solver: str, tolerance: float, error: Error, overrides: Values
    ) -> Dynamics:
        """As `dynamics`, with `overrides` in place of some of the protection's parameters."""
        protection = self.protection_to_solve(has_overrides=bool(overrides))
        values = self.values_for(protection, error, checked_values(protection, overrides))
        return protection.dynamics(duration, solver, tolerance, values)

    def dynamics_under(
        self,
        drifts: Sequence[Drift],
        solving: tuple[float, str, float],
        error: Error,
        overrides: Values,
    ) -> Dynamics:
        """As `dynamics_with` for that `error` and those `overrides`, averaged over some `drifts`.

        `solving` holds its first three arguments. The hardware's own drifts count too.
        """
        of_protection, of_drifts = split_values(overrides)
        # Every kind can detune a mode, as it does for an `error`. Any other drift is an override.
        only_detunes = all(is_mode_frequency(drift.of) for drift in drifts)
        protection = self.protection_to_solve(has_overrides=bool(of_protection) or not only_detunes)
        parameters = drift_parameters(drifts, {})
        values = self.values_for(protection, error, checked_values(protection, of_protection))
        values = {**values, **checked_against(parameters, of_drifts)}
        duration, _, _ = solving
        solve = partial(protection.dynamics, *solving)
        return dynamics_with_drifts(protection, drifts, duration, values, solve, is_training=True)

    def protection_to_solve(self, has_overrides: bool) -> Protection:
        """The protection whose `dynamics` is called with the result of `values_for`.

        `has_overrides` says whether the caller replaces any parameters. A subclass may return a
        cheaper protection if not.
        """
        return self.protection()

    def values_for(self, protection: Protection, error: Error, overrides: Values) -> Values:
        """The values that the modules produce, replaced by `overrides`, and then miscalibrated.

        By default the `amplitudes` are the parameters with the role "strength", in their order.

        Args:
            protection: from `protection_to_solve`.
            error: the gains, and the detuning of the storage modes.
            overrides: by the keys of `protection.parameters()`.
        """
        gains, detuning = error
        values = self._as_strengths(protection) | dict(overrides)
        if gains is not None:
            strengths = grouped(protection.parameters(), "role")["strength"]
            shapes = [np.shape(parameter.value) for parameter in strengths.values()]
            factors = _split(torch.as_tensor(gains), shapes)
            for key, factor in zip(strengths, factors, strict=True):
                values[key] = factor * double_tensor(values[key])
        if is_detuned(detuning):
            for mode in protection.storage:
                key = f"modes.{protection.mode_names()[mode]}.frequency"
                values[key] = values.get(key, protection.parameter(key).value) + detuning
        return values

    def _as_strengths(self, protection: Protection) -> dict[str, Tensor]:
        """The amplitudes, split up by the keys of the protection's strengths.

        That is right only if they are those strengths, and nothing else is trained. So both are
        checked.
        """
        strengths = grouped(protection.parameters(), "role").get("strength", {})
        # The empty list lets this work for a protection that has no strengths.
        present = np.concatenate([[], *(np.ravel(each.value) for each in strengths.values())])
        amplitudes = self.amplitudes()
        trains_more = any(
            part is not self.amplitudes and is_trained(part.parameters())
            for part in vars(self).values()
            if isinstance(part, nn.Module) and part is not self.owner
        )
        are_equal = present.shape == amplitudes.shape and np.allclose(present, amplitudes.tolist())
        if trains_more or not are_equal:
            raise InputError(
                f"{type(self).__name__} trains more than the strengths of its protection, so it "
                "must write values_for before it can take values"
            )
        if not np.iscomplexobj(present):
            amplitudes = amplitudes.real
        shapes = [np.shape(parameter.value) for parameter in strengths.values()]
        return dict(zip(strengths, _split(amplitudes, shapes), strict=True))

    def is_stock(self, *names: str) -> bool:
        """Whether the parts with these `names` are as they were built, with no hook on them."""
        return self.owner is None or all(self.owner.is_stock(name) for name in names)

    def settable(self, name: str, expected: type[_Part]) -> _Part:
        """The part of that `name`, if it is of the `expected` class and so can be set."""
        part = getattr(self, name)
        if not isinstance(part, expected):
            raise InputError(
                f"model.{name} is a {type(part).__name__} of your own, which qecnet cannot set"
            )
        return part

    @abstractmethod
    def protection(self) -> Protection:
        """The hardware with the knobs as they are now."""

    @abstractmethod
    def start_from(self, protection: Any) -> list[str]:
        """Set the knobs as near as can be to another `protection`. Returns what was dropped."""

    def hardware_arrays(self) -> dict[str, Any] | None:
        """What a checkpoint keeps of the hardware: arrays and text. None if it keeps nothing."""
        return None

    @classmethod
    def hardware_from(cls, stored: dict[str, Any] | None, protection: Any) -> object | None:
        """The hardware of a checkpoint; or None if it cannot be told.

        Args:
            stored: from `hardware_arrays`, if the checkpoint has them.
            protection: of the checkpoint's scheme.
        """
        return None

    def objective_for(self, objective: Objective) -> Objective:
        """What is trained when this `objective` is asked for."""
        return objective

    def randomise(self, rng: np.random.Generator) -> None:
        """Start from weak drives, with phases drawn from `rng`."""
        self.amplitudes.randomise(rng)

    def check_work(self, duration: float, solver: str, tolerance: float) -> None:
        """Refuse a `duration` that this `solver` could not follow to that `tolerance`."""
        return

    def check_objective(self, objective: Objective) -> None:
        """Refuse an `objective` that this hardware is known to be unable to meet."""
        return

    def check_trainable(self) -> None:
        """Refuse hardware that lacks what training needs, and say what to add."""
        return

    def training_warnings(self) -> list[str]:
        """Warn of hardware that can be trained but cannot correct errors, and say what to add."""
        return []

    @staticmethod
    def seconds(scheme: Scheme) -> Seconds:
        """How long the work on such a `scheme` takes; zero if that is unknown."""
        return Seconds()

    def checking_solver(self, solver: str) -> str:
        """The name of a solver that shares no numerical method with this `solver`."""
        return "adjoint"

    def adjoint_is_quick(self, duration: float, words: int) -> bool:
        """Whether the solver "adjoint" can check that many `words` over the `duration`."""
        return False

    def adjoint_span(self, duration: float, words: int) -> float:
        """How much of the `duration` the solver "adjoint" can check, for that many `words`."""
        if self.adjoint_is_quick(duration, words):
            return duration
        return 0.0

    def load(self, candidate: Any, cropped: Any = None) -> None:
        """Take the knobs of a search's `candidate`, for a system perhaps `cropped` in levels."""
        if self.amplitudes.raw.requires_grad:
            self.amplitudes.raw.detach().numpy()[:] = candidate.amplitudes

    def dump(self) -> dict[str, np.ndarray]:
        """The fields of a search's candidate from which `load` sets the knobs as they are now."""
        # A candidate must have these two fields, which only the knobs of a `System` use.
        unused = {"rates": np.zeros(0), "engineered": np.zeros(0)}
        return {"amplitudes": self.amplitudes.raw.numpy(force=True)} | unused

    def hamiltonian(self, gains: Gains = None, detuning: float | Tensor = 0.0) -> Tensor:
        """See `AQECModel.hamiltonian`. By default it has no drives, so `gains` has no effect."""
        number = torch.from_numpy(np.diag(self.system.quanta))
        return torch.from_numpy(self.system.drift) + detuning * number

    def rates(self) -> Tensor:
        """See `AQECModel.rates`."""
        return torch.tensor([each.rate for each in self.system.dissipators], dtype=torch.float64)

    def jump_ops(self) -> Tensor:
        """See `AQECModel.jump_ops`."""
        return torch.from_numpy(self.system.jump_ops(self.rates().numpy()))


def knobs_class(protection: Protection) -> type[Knobs]:
    """The class that makes the knobs of such a protection trainable."""
    return kind_of(protection).knobs


def _split(vector: Tensor, shapes: list[tuple[int, ...]]) -> list[Tensor]:
    """Consecutive pieces of the vector, in these shapes."""
    pieces = vector.split([math.prod(shape) for shape in shapes])
    return [piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True)]
