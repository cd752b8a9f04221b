"""The amplitudes and rates of a `System`, as trainable parameters."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.drives.protection import IdealDrives
from qecnet.drives.transfer import knobs_from
from qecnet.errors import InputError, LimitError, SolverError
from qecnet.inputs import ArrayLike, arrays, limits
from qecnet.model import AQECModel, Knobs
from qecnet.model.knobs import Error, Seconds
from qecnet.model.parameters import Amplitudes, Constants, Rates
from qecnet.model.schedules import Schedule
from qecnet.objectives import MasterEquation, needs_of, scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.solvers import DEFAULT_TOLERANCE, Lindbladian, Support, costs
from qecnet.solvers.controlled import Controlled, Drives
from qecnet.solvers.registry import solve_controlled
from qecnet.systems import System
from qecnet.systems.cropping import Cropped
from qecnet.systems.operators import basis_label
from qecnet.systems.projection import fit_amplitudes

_DECAYS_FOLLOWED = 1e3
_ROUNDING = 2e-16  # well above a solver's error for each unit of ‖𝓛‖·T
_STEPS_IN_A_CHECK = 60


class DriveKnobs(Knobs):
    """`amplitudes` of the controls, `root_rates` of the dissipators, and `engineered` elements."""

    def __init__(
        self, system: System, duration: float | None, schedule: Schedule | None, averaged: Any
    ) -> None:
        self.system, self.duration, self.schedule = system, duration or 0.5, schedule
        basis, elements = schedule.basis() if schedule else None, system.engineered_bounds
        if basis is not None:
            operators = len(basis) * (1 + len(system.dissipators) + len(system.engineered))
            limits.check_array_size(operators * system.size**2, "the operators of all slices")
        self.amplitudes = Amplitudes(system.bounds, system.is_real, basis)
        self.root_rates = Rates(system.dissipators, basis)
        self.engineered = Amplitudes(elements, np.zeros(len(elements), bool), basis)
        self.support, self.drives = _trainable_elements(system), Drives.of(system)
        self.operators: Any = Constants(
            drift=system.drift,
            quanta=system.quanta,
            decay_ops=system.decay_ops,
            fixed_jump_ops=system.jump_ops([d.rate for d in system.dissipators]),
            elements=self.drives.elements,
            controls=self.drives.controls,
            values=self.drives.values,
        )

    def randomise(self, rng: np.random.Generator) -> None:
        self.amplitudes.randomise(rng)
        self.engineered.randomise(rng)

    def hamiltonian(self, gains: np.ndarray | None = None, detuning: float = 0.0) -> Tensor:
        amplitudes, ops = self.amplitudes(), self.operators
        if gains is not None:
            amplitudes = amplitudes * amplitudes.new_tensor(gains)
        terms = amplitudes[..., ops.controls] * ops.values
        drive = terms.new_zeros((*terms.shape[:-1], ops.drift.numel()))
        drive = drive.index_add(-1, ops.elements, terms).unflatten(-1, ops.drift.shape)
        return ops.drift + detuning * ops.quanta.diag() + drive + drive.mH

    def rates(self) -> Tensor:
        return self.root_rates() ** 2

    def jump_ops(self) -> Tensor:
        system, natural = self.system, self.root_rates()[..., None, None] * self.operators.decay_ops
        if not system.engineered:
            return natural
        made = natural.new_zeros((*natural.shape[:-3], len(system.engineered), *system.drift.shape))
        made[(..., *system.engineered_elements.T)] = self.engineered()
        return torch.cat([natural, made], dim=-3)

    def dynamics(
        self, duration: float, solver: str, tolerance: float, error: Error
    ) -> MasterEquation:
        h, jumps = self.hamiltonian(*error), self.jump_ops()
        pairs = zip(h, jumps, strict=True) if self.schedule else [(h, jumps)]
        slices = [Lindbladian(h, jumps, self.support) for h, jumps in pairs]
        return MasterEquation(slices, duration, solver, tolerance, self.system.storage)

    def kernels_ahead(self, solver: str) -> list[Callable[[], None]]:
        from qecnet.solvers.chebyshev.ahead import compile_series

        return [] if solver == "adjoint" else [compile_series]

    def evolve_at_once(self, model: AQECModel, error: Error) -> tuple[Tensor, ...] | None:
        """A constant problem that is wanted at one time goes to the solver as raw parameters."""
        needs, drives, (gains, detuning) = needs_of(model.objective), self.drives, error
        if self.schedule or needs.earlier_times or needs.reads_rates:
            return None
        if gains is not None:
            drives = drives._replace(bounds=drives.bounds * gains)
        if detuning:
            drives = drives._replace(drift=drives.drift + detuning * np.diag(self.system.quanta))
        jumps = self.jump_ops() if len(self.support.jump_ops) else self.operators.fixed_jump_ops
        free, time = (model.words.raw, self.amplitudes.raw, jumps), model.horizon or model.duration
        problem = Controlled(*free, drives, time, self.support, not needs.reads_operators)
        return solve_controlled(model.solver_in_use, problem, model.tolerance)

    @torch.no_grad()
    def protection(self) -> IdealDrives:
        system = self.system
        return IdealDrives(
            system.dims,
            self.hamiltonian().numpy(force=True),
            self.jump_ops().numpy(force=True),
            drift=system.drift,
            idle_jump_ops=system.idle_jump_ops(),
            jump_names=system.jump_names(),
            **system.mode_roles(),
        )

    def set_hamiltonian(self, hamiltonian: ArrayLike) -> None:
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

    def start_from(self, protection: IdealDrives) -> list[str]:
        slices = len(self.schedule.basis()) if self.schedule else 1
        values, notes = knobs_from(protection, self.system, slices)
        for module, each_slice in zip(self._modules(), values, strict=False):
            module.set(each_slice if self.schedule else each_slice[0])
        return notes

    def load(self, candidate: Any, cropped: Cropped | None = None) -> None:
        controls, elements = cropped[2:] if cropped else (slice(None),) * 2
        values = candidate.amplitudes[controls], candidate.rates, candidate.engineered[elements]
        for module, raw in zip(self._modules(), values, strict=True):
            if module.raw.requires_grad:
                module.raw.detach().numpy()[:] = raw

    def dump(self) -> dict[str, np.ndarray]:
        raws = (module.raw.numpy(force=True) for module in self._modules())
        return dict(zip(("amplitudes", "rates", "engineered"), raws, strict=True))

    def _modules(self) -> list[Amplitudes | Rates]:
        return [self.amplitudes, self.root_rates, self.engineered]

    def check_work(self, duration: float, solver: str, tolerance: float) -> None:
        system = self.system
        strongest = abs(system.hamiltonian(system.bounds + 0j)).sum(1).max()
        decay = sum(d.bounds[1] * abs(d.op.data).max(initial=0) ** 2 for d in system.dissipators)
        decay += sum(channel.max_rate for channel in system.engineered)
        # A solver for long times has only to follow the drives until the fast modes have died.
        skips = solver not in ("adjoint", "chebyshev") and decay
        limits.check_work(
            strongest, decay, min(duration, _DECAYS_FOLLOWED / decay) if skips else duration
        )
        if (strongest + decay) * duration * _ROUNDING > min(tolerance, DEFAULT_TOLERANCE):
            self._try_solving(duration, solver, tolerance)

    def _try_solving(self, duration: float, solver: str, tolerance: float) -> None:
        """Such a solver has a limit too, from rounding, and knows at once if it is past it."""
        system = self.system
        driven = Scheme(
            system.dims,
            duration,
            np.eye(1, system.size),
            system.hamiltonian(system.bounds / 2 + 0j),
            system.jump_ops([dissipator.rate for dissipator in system.dissipators]),
            drift=system.drift,
            idle_jump_ops=system.idle_jump_ops(),
        )
        try:
            scheme_fidelity(driven.unprotected(), "average", solver)  # as for break-even
            scheme_fidelity(driven, "average", solver, tolerance)
        except SolverError as error:
            raise LimitError(
                f"shorten it if it is far beyond the storage's T₁. Otherwise, {error}"
            ) from None

    @staticmethod
    def seconds(scheme: Scheme) -> Seconds:
        span, ways = (
            scheme.duration / len(scheme.slices()),
            (costs.series_seconds, costs.krylov_seconds),
        )
        step = sum(min(way(*each, span, True) for way in ways) for each in scheme.slices())
        return Seconds(step, _STEPS_IN_A_CHECK * step)

    def adjoint_is_quick(self, duration: float, words: int) -> bool:
        return self.protection().adjoint_is_quick(duration, words)


def _trainable_elements(system: System) -> Support:
    driven = np.zeros((system.size, system.size), bool)
    driven.flat[system.couplings.row] = True
    trainable = np.array([dissipator.trainable for dissipator in system.dissipators], bool)
    engineered = [channel.op.toarray() != 0 for channel in system.engineered]
    jumps = np.array([*((system.decay_ops != 0) & trainable[:, None, None]), *engineered])
    return Support.from_masks(driven | driven.T, jumps.reshape(-1, *driven.shape))
