"""The one description of a model's problem that goes to a solver."""

from dataclasses import dataclass

import numpy as np
import torch

from qecnet.errors import InputError
from qecnet.model.hardware import TunableHardware
from qecnet.objectives import (
    Evolution,
    MasterEquation,
    Needs,
    Objective,
    needs_of,
)
from qecnet.solvers import Lindbladian
from qecnet.solvers.controlled import Controlled
from qecnet.solvers.registry import solve_controlled


@dataclass
class Problem:
    """The code, held for `duration`, with `gains` on the drives and the storage detuned."""

    hardware: TunableHardware
    duration: float
    gains: np.ndarray | None
    detuning: float
    horizon: float | None = None  # if it is held for longer than one duration

    def solve(self, objective: Objective, solver: str, tolerance: float) -> Evolution:
        """The evolution that `objective` needs."""
        hardware, system = self.hardware, self.hardware.system
        if hardware.words.raw.dtype != torch.float64 or hardware.drift.dtype != torch.complex128:
            raise InputError("AQECModel works in double precision: do not cast it")
        controlled = self._controlled(needs_of(objective))
        if solved := controlled and solve_controlled(solver, controlled, tolerance):
            code, operators, channel = solved
            return Evolution(code, operators, channel, system.dims, storage=system.storage)
        return self._equation(solver, tolerance).evolution_for(
            objective, hardware.code(), system.dims, self.horizon
        )

    def _equation(self, solver: str, tolerance: float) -> MasterEquation:
        hardware = self.hardware
        if hardware.tones:
            rates = hardware.amplitudes() * torch.as_tensor(
                1.0 if self.gains is None else self.gains
            )
            return hardware.tones.equation(
                rates, self.detuning * hardware.levels, solver, tolerance
            )
        h, jumps = hardware.hamiltonian(self.gains, self.detuning), hardware.jump_ops()
        pairs = zip(h, jumps, strict=True) if hardware.schedule else [(h, jumps)]
        slices = [Lindbladian(h, jumps, hardware.support) for h, jumps in pairs]
        return MasterEquation(slices, self.duration, solver, tolerance, hardware.system.storage)

    def _controlled(self, needs: Needs) -> Controlled | None:
        """The same in terms of the free parameters, if it is constant and wanted at one time."""
        hardware, drives = self.hardware, self.hardware.drives
        if hardware.tones or hardware.schedule or needs.earlier_times:
            return None
        if self.gains is not None:
            drives = drives._replace(bounds=drives.bounds * self.gains)
        if self.detuning:
            shifts = self.detuning * np.diag(hardware.levels.numpy(force=True))
            drives = drives._replace(drift=drives.drift + shifts)
        jumps = hardware.jump_ops() if len(hardware.support.jump_ops) else hardware.fixed_jump_ops
        free = hardware.words.raw, hardware.amplitudes.raw, jumps
        time = self.horizon or self.duration
        return Controlled(*free, drives, time, hardware.support, not needs.reads_operators)
