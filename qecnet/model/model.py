"""`AQECModel`: a code and its drives as parameters, with the master equation as forward pass."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qecnet.codes import named_code
from qecnet.devices import Device, Tone
from qecnet.devices.words import parse_words
from qecnet.errors import InputError
from qecnet.inputs import arrays, limits
from qecnet.inputs.arrays import ArrayLike
from qecnet.inputs.files import PathLike
from qecnet.inputs.tensors import is_transformed
from qecnet.model.parameters import Amplitudes, CodeWords, Rates
from qecnet.model.schedules import Schedule
from qecnet.model.tones import Tones
from qecnet.objectives import (
    Evolution,
    MasterEquation,
    Miscalibration,
    Objective,
    Penalty,
    break_even,
    decoded_fidelity,
    default_tolerance,
    get_objective,
    traced_fidelity,
)
from qecnet.scheme import Scheme
from qecnet.solvers import Lindbladian, Support, get_solver
from qecnet.solvers.api import check_tolerance
from qecnet.systems import System
from qecnet.systems.fitting import fit_amplitudes
from qecnet.systems.operators import basis_label, stored_quanta

_INITIAL_AMPLITUDE = 0.01  # of the bound
_SETTINGS = (
    "duration",
    "solver",
    "objective",
    "logical_dim",
    "tolerance",
    "schedule",
    "miscalibration",
    "penalties",
    "averaged",
)


class AQECModel(nn.Module):
    """Trainable code words, drive amplitudes and rates for a `System`; or tones for a `Device`.

    Whatever an optimiser does to the parameters, the words stay orthonormal, and amplitudes and
    rates stay within their bounds. The start is random: words in the storage modes, weak drives.

    Args:
        system: the hardware.
        duration: the time T at which the objective is taken, in µs. By default 0.5; for a
            `Device`, three quarters of the storage's T₁.
        solver: "adjoint", "chebyshev" or "auto".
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

    drift: Tensor
    decay_ops: Tensor
    fixed_jump_ops: Tensor
    coupling_elements: Tensor
    coupling_controls: Tensor
    coupling_values: Tensor
    levels: Tensor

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
        super().__init__()
        self.device = device = system if isinstance(system, Device) else None
        system = system.system(driven=True) if isinstance(system, Device) else system
        if not isinstance(system, System):
            raise InputError(
                f"system must be a qecnet.System or Device, but is a {type(system).__name__}"
            )
        if device and schedule:
            raise InputError("a device's tones are steady: they cannot have a schedule")
        if duration is None:
            duration = device.natural_duration() if device else 0.5
        get_solver(solver)
        self.system, self.solver = system, solver.lower()
        self.duration = arrays.to_number(duration, "duration")
        self.objective = get_objective(objective or ("decoded" if device else "modified"))
        self.tolerance = check_tolerance(
            default_tolerance(device) if tolerance is None else tolerance
        )
        self.averaged = averaged
        self.logical_dim = arrays.to_count(logical_dim, "logical_dim")
        stored = arrays.storage_states(system.dims, system.storage)
        if self.logical_dim > (room := len(stored) if device else system.size):
            raise InputError(f"{logical_dim} code words do not fit in dimension {room}")
        limits.check_array_size((self.logical_dim * system.size) ** 2, "the evolved operators")
        system.reference_code(self.logical_dim)

        self.schedule, self.miscalibration, self.penalties = (
            schedule,
            miscalibration,
            tuple(penalties),
        )
        basis = schedule.basis() if schedule else None
        if basis is not None:
            operators = len(basis) * (1 + len(system.dissipators) + len(system.engineered))
            limits.check_array_size(operators * system.size**2, "the operators of all slices")

        self.words = CodeWords(self.logical_dim, system.size, stored if device else None)
        self.tones = Tones(device, self.duration, averaged) if device else None
        if self.tones:
            self.amplitudes = Amplitudes(self.tones.bounds, self.tones.bounds < 0, None)
        else:
            self.amplitudes = Amplitudes(system.bounds, system.is_real, basis)
        self._errors = miscalibration.draw(len(self.amplitudes.bounds)) if miscalibration else []
        self.root_rates = Rates(system.dissipators, basis)
        elements = system.engineered_bounds
        self.engineered = Amplitudes(elements, np.zeros(len(elements), bool), basis)
        constants = {
            "drift": system.drift,
            "levels": stored_quanta(system.dims, system.storage).astype(float),
            "decay_ops": system.decay_ops,
            "fixed_jump_ops": system.jump_ops([d.rate for d in system.dissipators]),
            "coupling_elements": system.couplings.row.astype(np.int64),
            "coupling_controls": system.couplings.col.astype(np.int64),
            "coupling_values": system.couplings.data,
        }
        for name, constant in constants.items():
            self.register_buffer(name, torch.from_numpy(constant), persistent=False)
        self._support = _trainable_elements(system)
        self._drives: Any = None
        self._randomise(int(torch.randint(2**62, ())) if seed is None else seed)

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
        settings: dict[str, Any] = {name: getattr(self, name) for name in _SETTINGS} | {"seed": 0}
        model = AQECModel(system or self.device or self.system, **(settings | changes))
        frozen = {
            name for name, parameter in self.named_parameters() if not parameter.requires_grad
        }
        for name, parameter in model.named_parameters():
            parameter.requires_grad_(name not in frozen)
        if keep:
            model.load_state_dict(self.state_dict())
        return model

    def _randomise(self, seed: int) -> None:
        rng = np.random.default_rng(arrays.to_count(seed, "seed", least=0))
        words, stored = (
            self.logical_dim,
            len(arrays.storage_states(self.system.dims, self.system.storage)),
        )
        levels = stored if stored > words or self.device else self.system.size
        self.set_code(rng.normal(size=(words, 2 * levels)).view(complex))
        for module in (self.amplitudes, self.engineered):
            bounds = module.bounds.numpy()
            module.set(_INITIAL_AMPLITUDE * bounds * np.exp(2j * np.pi * rng.random(len(bounds))))

    def code(self) -> Tensor:
        """The orthonormal code words as rows, shape (d, n)."""
        return self.words()

    def hamiltonian(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Tensor:
        """Drift and drives, shape (n, n); with `gains` on the drives, and the storage detuned."""
        amplitudes = self.amplitudes()
        if gains is not None:
            amplitudes = amplitudes * amplitudes.new_tensor(gains)
        terms = amplitudes[..., self.coupling_controls] * self.coupling_values
        drive = terms.new_zeros((*terms.shape[:-1], self.drift.numel()))
        drive = drive.index_add(-1, self.coupling_elements, terms).unflatten(-1, self.drift.shape)
        return self.drift + detuning * self.levels.diag() + drive + drive.mH

    def rates(self) -> Tensor:
        """The rate of each dissipator, in 1/µs."""
        return self.root_rates() ** 2

    def jump_ops(self) -> Tensor:
        """The jump operators with √rate included, engineered ones last, shape (k, n, n)."""
        natural = self.root_rates()[..., None, None] * self.decay_ops
        if not self.system.engineered:
            return natural
        made = natural.new_zeros(
            (*natural.shape[:-3], len(self.system.engineered), *self.drift.shape)
        )
        made[(..., *self.system.engineered_elements.T)] = self.engineered()
        return torch.cat([natural, made], dim=-3)

    def forward(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Evolution:
        """Evolve every |ψᵢ⟩⟨ψⱼ| under the master equation, for the model's duration.

        The arguments miscalibrate the device, as in `hamiltonian`.
        """
        if self.words.raw.dtype != torch.float64 or self.drift.dtype != torch.complex128:
            raise InputError("AQECModel works in double precision: do not cast it")
        if self.tones:
            amplitudes = self.amplitudes() * torch.as_tensor(1.0 if gains is None else gains)
            equation = self.tones.equation(
                amplitudes, detuning * self.levels, self.solver, self.tolerance
            )
            return equation.evolution_for(self.objective, self.code(), self.system.dims)
        if self.solver != "adjoint" and not (
            self.schedule
            or hasattr(self.objective, "earlier_times")
            or is_transformed(*self.parameters())
        ):
            return self._fused_forward(gains, detuning)
        hamiltonians, jump_ops = self.hamiltonian(gains, detuning), self.jump_ops()
        pairs = (
            zip(hamiltonians, jump_ops, strict=True)
            if self.schedule
            else [(hamiltonians, jump_ops)]
        )
        slices = [Lindbladian(h, jumps, self._support) for h, jumps in pairs]
        equation = MasterEquation(
            slices, self.duration, self.solver, self.tolerance, self.system.storage
        )
        return equation.evolution_for(self.objective, self.code(), self.system.dims)

    def _fused_forward(self, gains: np.ndarray | None, detuning: float) -> Evolution:
        from qecnet.model.fused import Drives, FusedEvolution

        drives = self._drives = self._drives or Drives.of(self.system)
        if gains is not None:
            drives = drives._replace(bounds=drives.bounds * gains)
        if detuning:
            drives = drives._replace(drift=drives.drift + detuning * np.diag(self.levels.numpy()))
        code, operators, channel = FusedEvolution.apply(
            self.words.raw,
            self.amplitudes.raw,
            self.jump_ops() if len(self._support.jump_ops) else self.fixed_jump_ops,
            drives,
            self.duration,
            self.tolerance,
            self._support if torch.is_grad_enabled() else None,
            self.objective not in (decoded_fidelity, traced_fidelity),
        )
        return Evolution(code, operators, channel, self.system.dims, storage=self.system.storage)

    def fidelity(self) -> Tensor:
        """What training maximises: the objective, averaged over any errors, less any penalties."""
        if self._errors:
            value = torch.stack([self.objective(self(*error)) for error in self._errors]).mean()
        else:
            value = self.objective(self())
        if not isinstance(value, Tensor) or value.ndim or value.is_complex():
            raise InputError(f"an objective must return a real scalar tensor, but gave {value!r}")
        for penalty in self.penalties:
            value = value - penalty(self)
        return value

    def break_even(self) -> float:
        """The objective for the system's reference states, with every drive off."""
        return break_even(self.to_scheme(), self.objective, self.solver)

    def mean_level(self) -> Tensor:
        """The mean number of quanta in the storage modes, over the code."""
        return torch.view_as_real(self.code()).square().sum(2).mean(0) @ self.levels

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
        if isinstance(states, str):
            states = np.kron(named_code(states, stored[0]), np.eye(1, math.prod(stored[1:])))
        elif (
            isinstance(states, list | tuple) and all(isinstance(s, str) for s in states) and states
        ):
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
        """Start from this Hamiltonian, drift included, so that `hamiltonian()` returns it.

        Raises:
            InputError: the controls cannot express it within their bounds. Nothing is changed.
        """
        if self.device:
            raise InputError("a device is driven by tones: use set_tones")
        system = self.system
        with torch.no_grad():
            target = arrays.to_hamiltonian(hamiltonian, "hamiltonian", system.dims)
        amplitudes = fit_amplitudes(system, target - system.drift)
        missing = abs(target - system.hamiltonian(amplitudes))
        rounding = 5e-7 * abs(target - system.drift).max() + 1e-7 * abs(target)
        if (missing > rounding).any():
            i, j = np.unravel_index((missing - rounding).argmax(), missing.shape)
            ket, bra = (basis_label(system.dims, int(index)) for index in (i, j))
            raise InputError(
                f"the drift and controls cannot express this Hamiltonian: {missing[i, j]:.3g} "
                f"rad/µs of the element |{ket}⟩⟨{bra}| is left over"
            )
        excess = abs(amplitudes) / system.bounds
        if (excess > 1 + 5e-7).any():
            worst = int(excess.argmax())
            raise InputError(
                f"this Hamiltonian needs {abs(amplitudes[worst]):.6g} rad/µs of controls[{worst}] "
                f"{system.controls[worst].name}, past its bound of {system.bounds[worst]:.6g}"
            )
        self.amplitudes.set(amplitudes)

    def set_tones(self, tones: Iterable[Tone]) -> list[str]:
        """Start a device from these tones, and no others. Returns a note for each that changed."""
        if not self.tones:
            raise InputError("only a Device has tones: use set_hamiltonian")
        rates, notes = self.tones.place(tones)
        self.amplitudes.set(rates)
        return notes

    def freeze(self, *, code: bool = False, drives: bool = False) -> None:
        """Keep the code, or the drives and rates, fixed in training. `freeze()` frees both."""
        self.words.requires_grad_(not code)
        for module in self.children():
            if module is not self.words:
                module.requires_grad_(not drives)

    @torch.no_grad()
    def to_scheme(self) -> Scheme:
        """The present code, Hamiltonian and jump operators, as plain arrays."""
        target = getattr(self.objective, "target", None)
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
            **self.system.mode_roles(),
        )


def _trainable_elements(system: System) -> Support:
    driven = np.zeros((system.size, system.size), bool)
    driven.flat[system.couplings.row] = True
    trainable = np.array([dissipator.trainable for dissipator in system.dissipators], bool)
    engineered = [channel.op.toarray() != 0 for channel in system.engineered]
    jumps = np.array([*((system.decay_ops != 0) & trainable[:, None, None]), *engineered])
    return Support.from_masks(driven | driven.T, jumps.reshape(-1, *driven.shape))
