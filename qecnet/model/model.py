"""`AQECModel`: a code and its drives as parameters, with the master equation as forward pass."""

import itertools
import math
from collections.abc import Iterable, Sequence
from pkgutil import resolve_name
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qecnet import objectives
from qecnet.codes import named_code
from qecnet.devices import Device
from qecnet.devices.parts import AnyTone
from qecnet.devices.words import parse_words
from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, PathLike, arrays, limits
from qecnet.model.knobs import Knobs
from qecnet.model.parameters import Amplitudes, CodeWords, Constants
from qecnet.model.schedules import Schedule
from qecnet.objectives import Evolution, Miscalibration, Objective, Penalty, lifetime, needs_of
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme
from qecnet.solvers.api import check_tolerance, get_solver

_MOST_DURATIONS, _MOST_PERIODS = 1e5, 12  # of a horizon; a schedule costs for each period
_SETTINGS = (
    "duration solver objective logical_dim tolerance schedule miscalibration penalties averaged"
)


class AQECModel(nn.Module):
    """Trainable code words, drive amplitudes and rates for a `System`; or tones for a `Device`.

    Whatever an optimiser does to the parameters, the words stay orthonormal, and amplitudes and
    rates stay within their bounds. The start is random: words in the storage modes, weak drives.

    Args:
        system: the hardware: a `System`, a `Device` or a `qecnet.cycles.Cycle`.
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

    Attributes:
        hardware: the `system` that was given. `device` is the same if it is a `Device`.
        system: the modes and the decay channels; of a `Device`, without its drives.
        words, amplitudes: the modules that hold the parameters. A `System` also has `root_rates`
            and `engineered`, and a `Device` has `tones`.

    Example:
        With the drives off, |0⟩ and |1⟩ are at break-even. Gradients reach words and drives.

        >>> import numpy as np
        >>> from qecnet import AQECModel, oscillator_with_ancilla
        >>> model = AQECModel(oscillator_with_ancilla(cutoff=3), solver="auto", seed=0)
        >>> model.set_code(["|0>", "|1>"])
        >>> model.set_hamiltonian(np.zeros((6, 6)))
        >>> fidelity = model.fidelity()
        >>> round(fidelity.item(), 4), round(model.break_even(), 4)
        (0.9066, 0.9066)
        >>> fidelity.backward()
        >>> model.amplitudes.raw.grad.shape
        torch.Size([6, 2])
    """

    amplitudes: Amplitudes
    hardware: Any
    tones: Any
    root_rates: Any
    engineered: Any

    def __init__(
        self,
        system: Any,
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
        super().__init__()
        self.kind, self.hardware = kind_of(system), system
        self.device = system if isinstance(system, Device) else None
        duration = None if duration is None else arrays.to_number(duration, "duration")
        self.knobs: Knobs = self.kind.knobs(system, duration, schedule, averaged)
        self.system, self.duration = self.knobs.system, self.knobs.duration
        self.schedule, self.averaged = schedule, averaged
        self.logical_dim = arrays.to_count(logical_dim, "logical_dim")
        states = self.knobs.word_states
        if logical_dim > (room := self.system.size if states is None else len(states)):
            raise InputError(f"{logical_dim} code words do not fit in dimension {room}")
        limits.check_array_size((logical_dim * self.system.size) ** 2, "the evolved operators")
        self.system.reference_code(logical_dim)
        self.words = CodeWords(logical_dim, self.system.size, states)
        self.tones = None
        for name, part in vars(self.knobs).items():
            if isinstance(part, nn.Module):
                setattr(self, name, part)
        self.basis: Any = Constants(quanta=self.system.quanta)

        get_solver(solver)
        usual = self.kind.protection
        wanted = objectives.get_objective(objective or usual.measure)
        self.objective = self.knobs.objective_for(wanted)
        self.horizon: float | None = None
        tolerance = usual.tolerance if tolerance is None else tolerance
        self.solver, self.tolerance = solver.lower(), check_tolerance(tolerance)
        self.miscalibration, self.penalties = miscalibration, tuple(penalties)
        self._errors = miscalibration.draw(len(self.amplitudes.bounds)) if miscalibration else []
        self._randomise(int(torch.randint(2**62, ())) if seed is None else seed)

    def _randomise(self, seed: int) -> None:
        rng = np.random.default_rng(arrays.to_count(seed, "seed", least=0))
        stored = len(arrays.storage_states(self.system.dims, self.system.storage))
        levels = stored if stored > self.logical_dim else self.words.raw.shape[1]
        self.set_code(rng.normal(size=(self.logical_dim, 2 * levels)).view(complex))
        self.knobs.randomise(rng)

    def forward(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Evolution:
        """Evolve every |ψᵢ⟩⟨ψⱼ| under the master equation, for the duration or the `horizon`.

        Args:
            gains: a factor on each amplitude, shape (m,).
            detuning: of the storage modes, in rad/µs.

        Returns:
            The evolved operators and the logical channel, with gradients to the parameters.
        """
        if self.words.raw.dtype != torch.float64 or self.basis.quanta.dtype != torch.float64:
            raise InputError("AQECModel works in double precision: do not cast it")
        dims, error = self.system.dims, (gains, detuning)
        if solved := self.knobs.evolve_at_once(self, error):
            return Evolution(solved[0], solved[1], solved[2], dims, storage=self.system.storage)
        dynamics = self.knobs.dynamics(self.duration, self.solver_in_use, self.tolerance, error)
        code = self.words()
        if self.words_follow_drives:  # the state settles into them from the lowest levels
            code = code.new_tensor(self.system.reference_code(self.logical_dim))
        return dynamics.evolution_for(self.objective, code, dims, self.horizon)

    @property
    def words_follow_drives(self) -> bool:
        """Whether the words are those that the drives hold, rather than trained or frozen."""
        return needs_of(self.objective).reads_rates and self.words.raw.requires_grad

    @property
    def solver_in_use(self) -> str:
        """`solver`; or beyond the duration "auto", since the others are too slow there."""
        return "auto" if self.horizon and self.horizon > self.duration else self.solver

    def fidelity(self, errors: Sequence[tuple[np.ndarray, float]] | None = None) -> Tensor:
        """What training maximises: the objective, averaged over any errors, less any penalties.

        One that is taken at a `horizon` is quoted as what the same exponential decay would leave
        after the duration, so that values at different horizons can be compared.

        Args:
            errors: pairs of `gains` and `detuning`, as for `forward`. By default those drawn from
                the model's `miscalibration`.

        Returns:
            A real scalar, with gradients to the parameters.
        """
        errors = self._errors if errors is None else errors
        values, own_penalty, time = [], 0.0, None
        for evolution in itertools.starmap(self, errors) if errors else [self()]:
            values.append(self.objective(evolution))
            own_penalty, time = own_penalty + evolution.penalty, evolution.time
        value = torch.stack(values).mean() if errors else values[0]
        if not isinstance(value, Tensor) or value.ndim or value.is_complex():
            raise InputError(f"an objective must return a real scalar tensor, but gave {value!r}")
        if (time := self.horizon if time is None else time) and self.logical_dim > 1:
            value = lifetime.sooner(value, self.duration / time, self.logical_dim)
        if isinstance(own_penalty, Tensor):
            kept = (value - (self.logical_dim > 1) / self.logical_dim).clamp(min=0)
            value = value + kept * torch.expm1(-own_penalty / len(values))
        if self.words_follow_drives:  # so that every parameter has a gradient
            value = value + 0 * self.words.raw.sum()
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
            return lifetime.contraction(self.objective(self()).item(), self.logical_dim)

        longest = self._longest_horizon()
        contraction_at(lifetime.find_horizon(contraction_at, self.duration, longest))

    def outlives_horizon(self, fidelity: float) -> bool:
        """Whether a value of `fidelity()` calls for a longer horizon."""
        if not self.horizon:
            return False
        left = max(lifetime.contraction(fidelity, self.logical_dim), 0.0)
        is_early = left ** (self.horizon / self.duration) > lifetime.TOO_EARLY
        return is_early and self.horizon < self._longest_horizon()

    def _longest_horizon(self) -> float:
        return self.duration * (_MOST_PERIODS if self.schedule else _MOST_DURATIONS)

    def break_even(self) -> float:
        """The objective for the system's reference states, with every drive off."""
        return objectives.break_even(self.to_scheme(), self.objective, self.solver)

    def code(self) -> Tensor:
        """The orthonormal code words as rows, shape (d, n)."""
        if not self.words_follow_drives:
            return self.words()
        with torch.no_grad():
            qubit: Any = self().slow_qubit
        return torch.from_numpy(qubit.words)

    def hamiltonian(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Tensor:
        """Drift and drives, shape (n, n), in rad/µs. Of a `Device`, the static part alone.

        Args:
            gains: a factor on each amplitude.
            detuning: of the storage modes, in rad/µs.
        """
        return self.knobs.hamiltonian(gains, detuning)

    def rates(self) -> Tensor:
        """The rate of each dissipator, in 1/µs."""
        return self.knobs.rates()

    def jump_ops(self) -> Tensor:
        """The jump operators with √rate included, engineered ones last, shape (k, n, n)."""
        return self.knobs.jump_ops()

    def mean_level(self) -> Tensor:
        """The mean number of quanta in the storage modes, over the code."""
        return torch.view_as_real(self.code()).square().sum(2).mean(0) @ self.basis.quanta

    def photon_number(self) -> float:
        """`mean_level`, as a plain number."""
        with torch.no_grad():
            return self.mean_level().item()

    def set_code(self, states: ArrayLike) -> None:
        """Start from these code words, which are orthonormalised in order.

        Args:
            states: d kets, or an array (d, n). Kets of the storage modes alone get every other
                mode in level 0. Or d texts such as "|1> + |5>"; or a name that
                `qecnet.codes.named_code` knows.
        """
        dims, storage = self.system.dims, self.system.storage
        stored = [dims[mode] for mode in storage]
        is_list = isinstance(states, list | tuple) and len(states) > 0
        if isinstance(states, str):
            states = np.kron(named_code(states, stored[0]), np.eye(1, math.prod(stored[1:])))
        elif is_list and all(isinstance(state, str) for state in states):
            states = parse_words(states, stored)
        with torch.no_grad():
            kets = arrays.to_kets(states, "states", dims, storage)
        if len(kets) != self.logical_dim:
            raise InputError(
                f"states must have shape ({self.logical_dim}, {self.system.size}), "
                f"but has shape {kets.shape}"
            )
        self.words.set(arrays.orthonormalise(kets, "the code words"))

    def set_hamiltonian(self, hamiltonian: ArrayLike) -> None:
        """Start a `System` from this `hamiltonian`, shape (n, n), drift included, in rad/µs.

        Raises:
            InputError: the controls cannot express it within their bounds. Nothing is changed.
        """
        self.knobs.set_hamiltonian(hamiltonian)

    def set_tones(self, tones: Iterable[AnyTone]) -> list[str]:
        """Start a `Device` from these tones, and no others.

        Args:
            tones: at most `max_tones` for each drive.

        Returns:
            A note on each change, such as a rate that was clipped to its bound.
        """
        return self.knobs.set_tones(tones)

    def freeze(self, *, code: bool = False, drives: bool = False) -> None:
        """Keep some parameters fixed in training. `freeze()` frees them all.

        Args:
            code: whether the code words are fixed.
            drives: whether the amplitudes, rates and frequencies are fixed.
        """
        self.words.requires_grad_(not code)
        for module in self.children():
            if module is not self.words:
                module.requires_grad_(not drives)

    @torch.no_grad()
    def to_scheme(self) -> Scheme:
        """The present code and protection, as plain arrays."""
        more = {"reference": self.system.reference, "target": needs_of(self.objective).target}
        return Scheme.of(self.knobs.protection(), self.duration, self.code(), **more)

    @classmethod
    def from_config(cls, config: PathLike = "distance2", **overrides: Any) -> "AQECModel":
        """The model of a preset or a TOML file.

        Args:
            config: the name of the preset, or the path of the file.
            overrides: keywords of `AQECModel`.
        """
        return resolve_name("qecnet.config:load_config")(config).build_model(**overrides)

    def variant(self, system: Any = None, *, keep: bool = False, **changes: Any) -> "AQECModel":
        """A new model with the same frozen parts and the same settings.

        Args:
            system: other hardware, if any.
            keep: whether it starts at this model's parameters, or else at random.
            changes: other values for keywords of `AQECModel`.
        """
        settings = {key: getattr(self, key) for key in _SETTINGS.split()}
        model = AQECModel(system or self.hardware, **{"seed": 0, **settings, **changes})
        frozen = {name for name, own in self.named_parameters() if not own.requires_grad}
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in frozen)
        if keep:
            model.load_state_dict(self.state_dict())
            model.horizon = self.horizon if needs_of(model.objective).lengthens else None
        return model
