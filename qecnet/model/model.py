"""`AQECModel`: a code and its drives as parameters, with the master equation as forward pass."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.devices import Device
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.inputs.files import PathLike
from qecnet.model.hardware import TunableHardware
from qecnet.model.problem import Problem
from qecnet.model.schedules import Schedule
from qecnet.model.tones import Tones
from qecnet.objectives import (
    Evolution,
    Miscalibration,
    Objective,
    Penalty,
    break_even,
    default_tolerance,
    get_objective,
    lasting,
    needs_of,
)
from qecnet.scheme import Scheme
from qecnet.solvers import get_solver
from qecnet.solvers.api import check_tolerance
from qecnet.systems import System

_MOST_DURATIONS, _MOST_PERIODS = 1e5, 12  # of a horizon; a schedule costs for each period
_SETTINGS = (
    "duration solver objective logical_dim tolerance schedule miscalibration penalties averaged"
)


class AQECModel(TunableHardware):
    """Trainable code words, drive amplitudes and rates for a `System`; or tones for a `Device`.

    Whatever an optimiser does to the parameters, the words stay orthonormal, and amplitudes and
    rates stay within their bounds. The start is random: words in the storage modes, weak drives.

    Args:
        system: the hardware.
        duration: the time T at which the objective is taken, in µs. By default 0.5; for a
            `Device`, three quarters of the storage's T₁.
        solver: "adjoint", "chebyshev", "krylov" or "auto".
        seed: of the random start. None draws from torch's global generator.
        objective: a name in `qecnet.objectives.OBJECTIVES`, or a function of an `Evolution`.
            By default "modified"; for a `Device`, "decoded".
        logical_dim: the number of code words.
        tolerance: of the solver.
        schedule: lets amplitudes and rates vary in time. They then have a first axis of slices.
        miscalibration: errors over which `fidelity` averages the objective.
        penalties: functions of the model, which `fidelity` subtracts.
        averaged: whether a `Device` is trained on its averaged model, or on the full one. By
            default it is averaged wherever that model can hold its tones.
    """

    def __init__(
        self,
        system: System | Device,
        duration: float | None = None,
        solver: str = "adjoint",
        seed: int | None = None,
        *,
        objective: str | Objective | None = None,
        logical_dim: int = 2,
        tolerance: float | None = None,
        schedule: Schedule | None = None,
        miscalibration: Miscalibration | None = None,
        penalties: Iterable[Penalty] = (),
        averaged: bool | None = None,
    ) -> None:
        device = system if isinstance(system, Device) else None
        system = system.system(driven=True) if isinstance(system, Device) else system
        if not isinstance(system, System):
            raise InputError(
                f"system must be a qecnet.System or Device, but is a {type(system).__name__}"
            )
        if duration is None:
            duration = device.natural_duration() if device else 0.5
        duration = arrays.to_number(duration, "duration")
        super().__init__(
            system, logical_dim, schedule, Tones(device, duration, averaged) if device else None
        )
        get_solver(solver)
        self.device, self.duration, self.averaged = device, duration, averaged
        self.objective = get_objective(objective or ("decoded" if device else "modified"))
        if device and needs_of(self.objective).lengthens:  # its duration is near its lifetime
            self.objective = get_objective("decoded")
        self.horizon: float | None = None
        tolerance = default_tolerance(device) if tolerance is None else tolerance
        self.solver, self.tolerance = solver.lower(), check_tolerance(tolerance)
        self.miscalibration, self.penalties = miscalibration, tuple(penalties)
        self._errors = miscalibration.draw(len(self.amplitudes.bounds)) if miscalibration else []
        self._randomise(int(torch.randint(2**62, ())) if seed is None else seed)

    def forward(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Evolution:
        """Evolve every |ψᵢ⟩⟨ψⱼ| under the master equation, for the duration or the `horizon`.

        The arguments miscalibrate the device, as in `hamiltonian`.
        """
        problem = Problem(self, self.duration, gains, detuning, self.horizon)
        is_long = self.horizon and self.horizon > self.duration  # only one solver gets that far
        return problem.solve(self.objective, "auto" if is_long else self.solver, self.tolerance)

    def fidelity(self, errors: Sequence[tuple[np.ndarray, float]] | None = None) -> Tensor:
        """What training maximises: the objective, averaged over any errors, less any penalties.

        One that is taken at a `horizon` is quoted as what the same exponential decay would leave
        after the duration, so that values at different horizons can be compared.
        """
        if errors := self._errors if errors is None else errors:
            value = torch.stack([self.objective(self(*error)) for error in errors]).mean()
        else:
            value = self.objective(self())
        if not isinstance(value, Tensor) or value.ndim or value.is_complex():
            raise InputError(f"an objective must return a real scalar tensor, but gave {value!r}")
        if self.horizon:
            value = lasting.sooner(value, self.duration / self.horizon, self.logical_dim)
        for penalty in self.penalties:
            value = value - penalty(self)
        return value

    @torch.no_grad()
    def choose_horizon(self) -> None:
        """For the objective "lifetime": set `horizon` near the present code's half-life."""
        if not needs_of(self.objective).lengthens:
            return

        def contraction_at(time: float) -> float:
            self.horizon = self.duration * round(time / self.duration) if self.schedule else time
            return lasting.contraction(self.objective(self()).item(), self.logical_dim)

        contraction_at(lasting.find_horizon(contraction_at, self.duration, self._longest_horizon()))

    def outlives_horizon(self, fidelity: float) -> bool:
        """Whether a value of `fidelity()` calls for a longer horizon."""
        if not self.horizon:
            return False
        left = max(lasting.contraction(fidelity, self.logical_dim), 0.0)
        is_early = left ** (self.horizon / self.duration) > lasting.TOO_EARLY
        return is_early and self.horizon < self._longest_horizon()

    def _longest_horizon(self) -> float:
        return self.duration * (_MOST_PERIODS if self.schedule else _MOST_DURATIONS)

    def break_even(self) -> float:
        """The objective for the system's reference states, with every drive off."""
        return break_even(self.to_scheme(), self.objective, self.solver)

    @torch.no_grad()
    def to_scheme(self) -> Scheme:
        """The present code, Hamiltonian and jump operators, as plain arrays."""
        target = needs_of(self.objective).target
        if self.tones:
            tones = self.tones.listed(self.amplitudes().numpy(force=True))
            return Scheme.of_device(
                self.tones.device, self.duration, self.code(), tones, target=target
            )
        return Scheme(
            self.system.dims,
            self.duration,
            self.code(),
            self.hamiltonian().numpy(force=True),
            self.jump_ops().numpy(force=True),
            drift=self.system.drift,
            idle_jump_ops=self.system.idle_jump_ops(),
            reference=self.system.reference,
            target=target,
            jump_names=self.system.jump_names(),
            **self.system.mode_roles(),
        )

    @classmethod
    def from_config(cls, config: PathLike = "distance2", **overrides: Any) -> "AQECModel":
        """The model of a preset or a TOML file. `overrides` are keywords of `AQECModel`."""
        from qecnet.config import load_config

        return load_config(config).build_model(**overrides)

    def variant(
        self, system: System | Device | None = None, *, keep: bool = False, **changes: Any
    ) -> "AQECModel":
        """A new model with the same frozen parts, and the same settings but for `changes`.

        It starts afresh, or with `keep` at this model's parameters.
        """
        settings: dict[str, Any] = {"seed": 0} | {
            key: getattr(self, key) for key in _SETTINGS.split()
        }
        model = AQECModel(system or self.device or self.system, **(settings | changes))
        frozen = {
            name for name, parameter in self.named_parameters() if not parameter.requires_grad
        }
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in frozen)
        if keep:
            model.load_state_dict(self.state_dict())
            model.horizon = self.horizon if needs_of(model.objective).lengthens else None
        return model
