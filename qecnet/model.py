"""`AQECModel`: a code and its drives as parameters, with the master equation as forward pass."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from qecnet import arrays, limits
from qecnet.arrays import ArrayLike
from qecnet.codes import named_code
from qecnet.dynamics import evolve_code, observe, scheme_fidelity
from qecnet.errors import InputError
from qecnet.files import PathLike
from qecnet.objectives import Evolution, Objective, get_objective
from qecnet.parameters import Amplitudes, CodeWords, Rates
from qecnet.scheme import Scheme
from qecnet.solvers import DEFAULT_TOLERANCE, Lindbladian, Support, get_solver
from qecnet.solvers.api import check_tolerance
from qecnet.systems import System
from qecnet.systems.fitting import fit_amplitudes
from qecnet.systems.operators import basis_label

_INITIAL_AMPLITUDE = 0.01  # of the bound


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
    """

    drift: Tensor
    decay_ops: Tensor
    fixed_jump_ops: Tensor
    coupling_elements: Tensor
    coupling_controls: Tensor
    coupling_values: Tensor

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

        self.words = CodeWords(self.logical_dim, system.size)
        self.amplitudes = Amplitudes(system)
        self.root_rates = Rates(system)
        constants = {
            "drift": system.drift,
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

    def variant(self, system: System | None = None, **changes: Any) -> "AQECModel":
        """A new model with the same settings and frozen parts, but fresh values."""
        settings: dict[str, Any] = {
            "duration": self.duration,
            "solver": self.solver,
            "seed": 0,
            "objective": self.objective,
            "logical_dim": self.logical_dim,
            "tolerance": self.tolerance,
        }
        model = AQECModel(system or self.system, **(settings | changes))
        for ours, theirs in zip(self.parameters(), model.parameters(), strict=True):
            theirs.requires_grad_(ours.requires_grad)
        return model

    def _randomise(self, seed: int) -> None:
        rng = np.random.default_rng(arrays.to_count(seed, "seed", least=0))
        dims, words = self.system.dims, self.logical_dim
        levels = dims[0] if dims[0] > words else self.system.size
        self.set_code(rng.normal(size=(words, 2 * levels)).view(complex))
        phases = np.exp(2j * np.pi * rng.random(len(self.system.controls)))
        self.amplitudes.set(_INITIAL_AMPLITUDE * self.system.bounds * phases)

    def code(self) -> Tensor:
        """The orthonormal code words as rows, shape (d, n)."""
        return self.words()

    def hamiltonian(self) -> Tensor:
        """Drift and drives, shape (n, n)."""
        terms = self.amplitudes()[self.coupling_controls] * self.coupling_values
        drive = terms.new_zeros(self.drift.numel()).index_add(0, self.coupling_elements, terms)
        drive = drive.view_as(self.drift)
        return self.drift + drive + drive.mH

    def rates(self) -> Tensor:
        """The rate of each dissipator, in 1/µs."""
        return self.root_rates() ** 2

    def jump_ops(self) -> Tensor:
        """The jump operators with √rate included, shape (k, n, n)."""
        return self.root_rates()[:, None, None] * self.decay_ops

    def forward(self) -> Evolution:
        """Evolve every |ψᵢ⟩⟨ψⱼ| under the master equation, for the model's duration."""
        if self.words.raw.dtype != torch.float64 or self.drift.dtype != torch.complex128:
            raise InputError("AQECModel works in double precision: do not cast it")
        if self.solver == "chebyshev":
            return self._fused_forward()
        code = self.code()
        lindbladian = Lindbladian(self.hamiltonian(), self.jump_ops(), self._support)
        times = np.array([self.duration])
        path = evolve_code(code, lindbladian, times, self.solver, self.tolerance)
        return observe(code, path[-1], self.system.dims)

    def _fused_forward(self) -> Evolution:
        from qecnet.fused import Drives, FusedEvolution

        self._drives = self._drives or Drives.of(self.system)
        jump_ops = self.jump_ops() if self.root_rates.trainable else self.fixed_jump_ops
        code, operators, channel = FusedEvolution.apply(
            self.words.raw,
            self.amplitudes.raw,
            jump_ops,
            self._drives,
            self.duration,
            self.tolerance,
            self._support if torch.is_grad_enabled() else None,
        )
        return Evolution(code, operators, channel, self.system.dims)

    def fidelity(self) -> Tensor:
        """The objective: a real scalar, to be maximised."""
        return self.objective(self())

    def break_even(self) -> float:
        """The objective for the system's reference states, with every drive off."""
        return scheme_fidelity(self.to_scheme().unprotected(), self.objective, self.solver)

    def photon_number(self) -> float:
        """The mean level of the first mode, over the code."""
        weights = self.code().detach().abs().square().mean(0).reshape(self.system.dims[0], -1)
        return float(weights.sum(1).numpy(force=True) @ np.arange(len(weights)))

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
        self.amplitudes.requires_grad_(not drives)
        self.root_rates.requires_grad_(self.root_rates.trainable and not drives)

    def to_scheme(self) -> Scheme:
        """The present code, Hamiltonian and jump operators, as plain arrays."""
        return Scheme(
            self.system.dims,
            self.duration,
            self.code(),
            self.hamiltonian(),
            self.jump_ops().numpy(force=True),
            drift=self.system.drift,
            idle_jump_ops=self.system.idle_jump_ops(),
            reference=self.system.reference_code(self.logical_dim),
        )


def _trainable_elements(system: System) -> Support:
    driven = np.zeros((system.size, system.size), bool)
    driven.flat[system.couplings.row] = True
    trainable = np.array([dissipator.trainable for dissipator in system.dissipators], bool)
    return Support.from_masks(driven | driven.T, (system.decay_ops != 0) & trainable[:, None, None])
