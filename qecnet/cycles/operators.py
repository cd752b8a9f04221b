"""The operators of each step, as tensors through which gradients reach the step's values."""

from functools import cache, cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.steps import ECD, SNAP, Displace, Instant, Measure, Pulse, Reset, Rotate, Turn
from qecnet.devices import parameters
from qecnet.protection.parameters import Values, real_tensor
from qecnet.solvers.unitaries import unitary
from qecnet.systems.operators import destroy


def complex_tensor(value: Any) -> Tensor:
    return torch.as_tensor(value, dtype=torch.complex128)


@cache
def _lowering(levels: int) -> Tensor:
    with torch.inference_mode(False):
        return complex_tensor(destroy(levels))


def _with_adjoint(operator: Tensor) -> Tensor:
    return operator + operator.mH


def swap(levels: int) -> Tensor:
    """Of the levels 0 and 1."""
    return complex_tensor(np.eye(levels)[[1, 0, *range(2, levels)]])


def level_signs(levels: int) -> Tensor:
    """The diagonal of |0⟩⟨0| − |1⟩⟨1|."""
    return real_tensor([1, -1] + [0] * (levels - 2))


def phases(step: Turn | SNAP, levels: int) -> Tensor:
    """The diagonal of that gate."""
    if isinstance(step, Turn):
        return torch.exp(1j * real_tensor(step.angle) * torch.arange(levels))
    angles = real_tensor(step.angles)
    return torch.exp(1j * torch.nn.functional.pad(angles, (0, levels - len(angles))))


def gate(step: Instant, levels: int) -> Tensor:
    """The unitary of a rotation, a displacement, a turn or a SNAP gate, on its own mode."""
    if isinstance(step, Rotate):
        raising = torch.zeros(levels, levels, dtype=torch.complex128)
        raising[1, 0] = real_tensor(step.angle) / 2 * torch.exp(1j * real_tensor(step.phase))
        return unitary(_with_adjoint(raising))
    if isinstance(step, Displace):
        return unitary(_with_adjoint(1j * complex_tensor(step.alpha) * _lowering(levels).T))
    assert isinstance(step, Turn | SNAP)
    return phases(step, levels).diag()


def odds(step: Measure | Reset, levels: int) -> Tensor:
    """[k, j] is the probability that a mode in level j is reported as k, or is reset to k."""
    same = torch.eye(levels, dtype=torch.float64)
    if isinstance(step, Measure):
        error = real_tensor(step.error)
        return (1 - error) * same + error * (1 - same) / (levels - 1)
    residual = real_tensor(step.residual)
    return ((1 - residual) * same[0] + residual * same[1])[:, None].expand(-1, levels)


class Operators:
    """The operators on the whole space, for a `cycle` with other `hardware` values."""

    def __init__(self, cycle: Cycle, hardware: Values | None = None) -> None:
        self.cycle, self.device, self.hardware = cycle, cycle.device, hardware or {}
        self._jumps: dict[bool, Tensor] = {}

    @cached_property
    def energies(self) -> Tensor:
        """The diagonal of the static Hamiltonian."""
        device, given = self.device, self.cycle.detunings
        detunings = torch.stack([real_tensor(given.get(mode.name, 0.0)) for mode in device.modes])
        energies = real_tensor(device.nonlinear_energies)
        if self.hardware:
            moved, energies, _ = parameters.differentiable(device, self.hardware, False)
            detunings = detunings + moved
        return energies + detunings @ real_tensor(device.levels)

    def jumps(self, step: Any) -> Tensor:
        """The jump operators during a step that has a duration, shape (k, n, n)."""
        if (driven := isinstance(step, Pulse | ECD)) not in self._jumps:
            channels, n = self.device.channels(driven), self.device.size
            each = np.reshape([c.rate**0.5 * c.op.toarray() for c in channels], (-1, n, n))
            self._jumps[driven] = complex_tensor(each)
            if self.hardware:
                shares = parameters.differentiable(self.device, self.hardware, driven)[2]
                self._jumps[driven] = self._jumps[driven] * shares.sqrt()[:, None, None]
        return self._jumps[driven] * real_tensor(step.noise).sqrt()

    def embedded(self, operator: Tensor, mode: str) -> Tensor:
        dims, index = self.device.dims, self.cycle.index(mode)
        before, after = (torch.eye(int(np.prod(d))) for d in (dims[:index], dims[index + 1 :]))
        return torch.kron(torch.kron(before, operator.contiguous()), after)

    def levels(self, mode: str) -> int:
        return self.device.dims[self.cycle.index(mode)]

    def support(self, step: Any) -> np.ndarray:
        """Where the Hamiltonians of such a step can differ from zero."""
        full: dict[str, Any] = {"beta": 1.0, "duration": 1.0}
        if isinstance(step, Pulse):
            full = {"waveform": dict.fromkeys(step.drives, np.exp([1j]))}
        hamiltonian = self.hamiltonians(step.unchecked(**full))[0].numpy(force=True)
        return (hamiltonian != 0) | np.eye(len(hamiltonian), dtype=bool)

    def hamiltonians(self, step: Any) -> Tensor:
        """That of each equal part of a step that has a duration, shape (s, n, n)."""
        if isinstance(step, ECD):
            oscillator, qubit = step.modes
            raising = _lowering(self.levels(oscillator)).T
            push = _with_adjoint(1j * complex_tensor(step.beta) * raising) / (2 * step.duration)
            signs = self.embedded(level_signs(self.levels(qubit)).diag(), qubit).diagonal()
            first = signs[:, None] * self.embedded(push, oscillator)
            return torch.stack([first, -first])
        static = (self.energies + 0j).diag()[None]
        if not isinstance(step, Pulse):
            return static
        processes = torch.zeros(len(step.drives), *static.shape[1:], dtype=torch.complex128)
        for process, drive in zip(processes, step.drives, strict=True):
            targets, sources, elements, _ = self.device.transitions[drive]
            process[targets, sources] = complex_tensor(elements)
        samples = torch.stack([complex_tensor(each) for each in step.samples().values()], 1)
        return static + _with_adjoint(torch.tensordot(samples, processes, 1))
