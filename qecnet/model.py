"""`AQECModel`: a code and its drives as parameters, with the master equation as forward pass."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qecnet import arrays, limits
from qecnet.arrays import ArrayLike
from qecnet.codes import named_code
from qecnet.demands import Miscalibration, Penalty
from qecnet.dynamics import Motion, break_even
from qecnet.errors import InputError
from qecnet.files import PathLike
from qecnet.objectives import Evolution, Objective, get_objective
from qecnet.parameters import Amplitudes, CodeWords, Rates
from qecnet.schedules import Schedule
from qecnet.scheme import Scheme
from qecnet.solvers import DEFAULT_TOLERANCE, Lindbladian, Support, get_solver
from qecnet.solvers.api import check_tolerance
from qecnet.systems import System
from qecnet.systems.fitting import fit_amplitudes
from qecnet.systems.operators import basis_label, mode_levels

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
)


class AQECModel(nn.Module):
    """Trainable code words, drive amplitudes and rates for a `System`.

    Whatever an optimiser does to the parameters, the words stay orthonormal, and amplitudes and
    rates stay within their bounds. The start is random: words in the first mode, weak drives.

    Args:
        system: the device.
        duration: the time T at which the objective is taken, in µs.
        solver: "adjoint" or "chebyshev".
        seed: of the random start. None draws from torch's global generator.
        objective: a name in `qecnet.objectives.OBJECTIVES`, or a function of an `Evolution`.
        logical_dim: the number of code words.
        tolerance: of the solver.
        schedule: lets amplitudes and rates vary in time. They then have a first axis of slices.
        miscalibration: errors over which `fidelity` averages the objective.
        penalties: functions of the model, which `fidelity` subtracts.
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
        system: System,
        duration: float = 0.5,
        solver: str = "adjoint",
        seed: int | None = None,
        *,
        objective: str | Objective = "modified",
        logical_dim: int = 2,
        tolerance: float = DEFAULT_TOLERANCE,
        schedule: Schedule | None = None,
        miscalibration: Miscalibration | None = None,
        penalties: Iterable[Penalty] = (),
    ) -> None:
        super().__init__()
        if not isinstance(system, System):
            raise InputError(f"system must be a qecnet.System, but is a {type(system).__name__}")
        get_solver(solver)
        self.system, self.solver = system, solver.lower()
        self.duration = arrays.to_number(duration, "duration")
        self.objective = get_objective(objective)
        self.tolerance = check_tolerance(tolerance)
        self.logical_dim = arrays.to_count(logical_dim, "logical_dim")
        if self.logical_dim > system.size:
            raise InputError(f"{logical_dim} code words do not fit in dimension {system.size}")
        limits.check_array_size((self.logical_dim * system.size) ** 2, "the evolved operators")
        system.reference_code(self.logical_dim)

        self.schedule, self.miscalibration, self.penalties = (
            schedule,
            miscalibration,
            tuple(penalties),
        )
        self._errors = miscalibration.draw(len(system.controls)) if miscalibration else []
        basis = schedule.basis() if schedule else None
        if basis is not None:
            operators = len(basis) * (1 + len(system.dissipators) + len(system.engineered))
            limits.check_array_size(operators * system.size**2, "the operators of all slices")

        self.words = CodeWords(self.logical_dim, system.size)
        self.amplitudes = Amplitudes(system.bounds, system.is_real, basis)
        self.root_rates = Rates(system.dissipators, basis)
        elements = system.engineered_bounds
        self.engineered = Amplitudes(elements, np.zeros(len(elements), bool), basis)
        constants = {
            "drift": system.drift,
            "levels": mode_levels(system.dims)[0].astype(float),
            "decay_ops": system.decay_ops,
            "fixed_jump_ops": system.idle_jump_ops(),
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
        self, system: System | None = None, *, keep: bool = False, **changes: Any
    ) -> "AQECModel":
        """A new model with the same frozen parts, and the same settings but for `changes`.

        It starts afresh, or with `keep` at this model's parameters.
        """
        settings: dict[str, Any] = {name: getattr(self, name) for name in _SETTINGS} | {"seed": 0}
        model = AQECModel(system or self.system, **(settings | changes))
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
        dims, words = self.system.dims, self.logical_dim
        levels = dims[0] if dims[0] > words else self.system.size
        self.set_code(rng.normal(size=(words, 2 * levels)).view(complex))
        for module in (self.amplitudes, self.engineered):
            bounds = module.bounds.numpy()
            module.set(_INITIAL_AMPLITUDE * bounds * np.exp(2j * np.pi * rng.random(len(bounds))))

    def code(self) -> Tensor:
        """The orthonormal code words as rows, shape (d, n)."""
        return self.words()

    def hamiltonian(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Tensor:
        """Drift and drives, shape (n, n); with any `gains` on the drives and detuning of mode 0."""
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
        if self.solver == "chebyshev" and not (
            self.schedule or hasattr(self.objective, "earlier_times")
        ):
            return self._fused_forward(gains, detuning)
        hamiltonians, jump_ops = self.hamiltonian(gains, detuning), self.jump_ops()
        pairs = (
            zip(hamiltonians, jump_ops, strict=True)
            if self.schedule
            else [(hamiltonians, jump_ops)]
        )
        slices = [Lindbladian(h, jumps, self._support) for h, jumps in pairs]
        motion = Motion(slices, self.duration, self.solver, self.tolerance)
        return motion.evolution_for(self.objective, self.code(), self.system.dims)

    def _fused_forward(self, gains: np.ndarray | None, detuning: float) -> Evolution:
        from qecnet.fused import Drives, FusedEvolution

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
        )
        return Evolution(code, operators, channel, self.system.dims)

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
        """The mean level of the first mode, over the code."""
        return torch.view_as_real(self.code()).square().sum(2).mean(0) @ self.levels

    def photon_number(self) -> float:
        """`mean_level`, as a plain number."""
        with torch.no_grad():
            return self.mean_level().item()

    def set_code(self, states: ArrayLike) -> None:
        """Start from these code words, which are orthonormalised in order.

        Args:
            states: d kets, or an array (d, n). Kets of the first mode alone get every other mode
                in level 0. Or a name that `qecnet.codes.named_code` knows.
        """
        if isinstance(states, str):
            states = named_code(states, self.system.dims[0])
        kets = arrays.to_kets(states, "states", self.system.dims)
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
        system = self.system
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

    def freeze(self, *, code: bool = False, drives: bool = False) -> None:
        """Keep the code, or the drives and rates, fixed in training. `freeze()` frees both."""
        self.words.requires_grad_(not code)
        for module in (self.amplitudes, self.root_rates, self.engineered):
            module.requires_grad_(not drives)

    def to_scheme(self) -> Scheme:
        """The present code, Hamiltonian and jump operators, as plain arrays."""
        return Scheme(
            self.system.dims,
            self.duration,
            self.code(),
            self.hamiltonian().numpy(force=True),
            self.jump_ops().numpy(force=True),
            drift=self.system.drift,
            idle_jump_ops=self.system.idle_jump_ops(),
            reference=self.system.reference,
            target=getattr(self.objective, "target", None),
        )


def _trainable_elements(system: System) -> Support:
    driven = np.zeros((system.size, system.size), bool)
    driven.flat[system.couplings.row] = True
    trainable = np.array([dissipator.trainable for dissipator in system.dissipators], bool)
    engineered = [channel.op.toarray() != 0 for channel in system.engineered]
    jumps = np.array([*((system.decay_ops != 0) & trainable[:, None, None]), *engineered])
    return Support.from_masks(driven | driven.T, jumps.reshape(-1, *driven.shape))
