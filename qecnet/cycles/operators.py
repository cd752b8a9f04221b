"""The operators of each step, as tensors through which gradients reach the step's values.

The functions give operators on a single mode of q levels. The class `Operators` gives those on the
whole space, of dimension n. `qecnet.cycles.maps` and `qecnet.cycles.recovery` apply them.

A *turn* is the rotation exp(iθ a†a), and a SNAP gate gives each level a phase of its own. An `ecd`
is an echoed conditional displacement. A pulse is constant within each of its *slices*. The imported
function `unitary(G)` is exp(−iG).
"""

import math
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.pulse_table import drive_operators, pulse_table
from qecnet.cycles.steps import (
    ECD,
    SNAP,
    Displace,
    Instant,
    Pulse,
    Reset,
    Rotate,
    Timed,
    Turn,
)
from qecnet.devices import parameters as device_parameters
from qecnet.inputs import ArrayLike
from qecnet.protection.parameters import Values, real_tensor
from qecnet.solvers.unitaries import unitary
from qecnet.systems import Dissipator
from qecnet.systems.operators import destroy


def complex_tensor(value: ArrayLike) -> Tensor:
    """Convert to a complex tensor in double precision, keeping any gradient."""
    return torch.as_tensor(value, dtype=torch.complex128)


@cache
def _lowering(levels: int) -> Tensor:
    with torch.inference_mode(False):  # the cached tensor must serve later gradients too
        return complex_tensor(destroy(levels))


def _plus_adjoint(operator: Tensor) -> Tensor:
    return operator + operator.mH


def swap(levels: int) -> Tensor:
    """Return the unitary that exchanges the levels 0 and 1, shape (q, q)."""
    order = [1, 0, *range(2, levels)]
    return complex_tensor(np.eye(levels)[order])


def level_signs(levels: int) -> Tensor:
    """Return the diagonal of |0⟩⟨0| − |1⟩⟨1|, shape (q,)."""
    return real_tensor([1, -1] + [0] * (levels - 2))


def phases(step: Turn | SNAP, levels: int) -> Tensor:
    """Return the diagonal of a turn's or a SNAP gate's unitary, shape (q,)."""
    if isinstance(step, Turn):
        return torch.exp(1j * real_tensor(step.angle) * torch.arange(levels))
    angles = real_tensor(step.angles)
    padded_angles = torch.nn.functional.pad(angles, (0, levels - len(angles)))
    return torch.exp(1j * padded_angles)


def gate(step: Instant, levels: int) -> Tensor:
    """Return the unitary of a rotation, a displacement, a turn or a SNAP gate, shape (q, q)."""
    if isinstance(step, Rotate):
        raising = torch.zeros(levels, levels, dtype=torch.complex128)
        raising[1, 0] = real_tensor(step.angle) / 2 * torch.exp(1j * real_tensor(step.phase))
        return unitary(_plus_adjoint(raising))
    if isinstance(step, Displace):
        return unitary(_displacement_generator(step.alpha, levels))
    assert isinstance(step, Turn | SNAP)
    return phases(step, levels).diag()


def _displacement_generator(alpha: complex, levels: int) -> Tensor:
    """Return G = i(αa† − α*a), for which D(α) = exp(−iG)."""
    raising = _lowering(levels).T
    return _plus_adjoint(1j * complex_tensor(alpha) * raising)


def reset_probabilities(step: Reset, levels: int) -> Tensor:
    """Return P[k, j], the probability that level j is reset to k, shape (q, q)."""
    identity = torch.eye(levels, dtype=torch.float64)
    residual = real_tensor(step.residual)
    final_populations = (1 - residual) * identity[0] + residual * identity[1]
    return final_populations[:, None].expand(-1, levels)


def dephasing_factors(strength: float, levels: int) -> Tensor:
    """Return the factor exp(−γ(n − m)²) on each element of a mode's state, shape (q, q)."""
    level = torch.arange(levels)
    return torch.exp(-real_tensor(strength) * (level[:, None] - level) ** 2)


class Operators:
    """The Hamiltonians and jump operators of a cycle's steps, on the whole space.

    Args:
        cycle: the cycle, whose values may be tensors.
        hardware: tensors that replace values of the device's modes and shifts.
    """

    def __init__(self, cycle: Cycle, hardware: Values | None = None) -> None:
        self.cycle = cycle
        self.device = cycle.device
        self.hardware = hardware or {}
        self._cached_jumps: dict[bool, Tensor] = {}  # by whether the drives are on

    @cached_property
    def energies(self) -> Tensor:
        """The diagonal of the static Hamiltonian in the modes' rotating frames, shape (n,)."""
        device = self.device
        detunings = torch.stack(
            [real_tensor(self.cycle.detunings.get(mode.name, 0.0)) for mode in device.modes]
        )
        nonlinear_energies = real_tensor(device.nonlinear_energies)
        if self.hardware:
            # The replaced values give new Kerr and dispersive energies, and may move the modes.
            changed = device_parameters.differentiable(device, self.hardware, driven=False)
            nonlinear_energies = changed.energies
            detunings = detunings + changed.detunings
        # `device.levels` holds the level of each mode in each basis state, shape (modes, n).
        return nonlinear_energies + detunings @ real_tensor(device.levels)

    def jumps(self, step: Timed) -> Tensor:
        """Return the k jump operators that act during a step, shape (k, n, n)."""
        driven = isinstance(step, Pulse | ECD)
        if driven not in self._cached_jumps:
            self._cached_jumps[driven] = self._device_jumps(driven)
        # `step.noise` is a factor on every rate, and a jump operator holds the root of its rate.
        return self._cached_jumps[driven] * real_tensor(step.noise).sqrt()

    def _device_jumps(self, driven: bool) -> Tensor:
        """Return the device's jump operators. Its thermal occupations may differ while `driven`."""
        if not self.hardware:
            return self._jump_matrices(self.device.channels(driven))
        changed = device_parameters.differentiable(self.device, self.hardware, driven)
        return self._jump_matrices(changed.channels) * changed.jump_factors[:, None, None]

    def _jump_matrices(self, channels: list[Dissipator]) -> Tensor:
        size = self.device.size
        matrices = [channel.rate**0.5 * channel.op.toarray() for channel in channels]
        return complex_tensor(np.reshape(matrices, (-1, size, size)))

    def embedded(self, operator: Tensor, mode: str) -> Tensor:
        """Extend an operator of one mode to the whole space, shape (n, n)."""
        index = self.cycle.index(mode)
        identity_before = torch.eye(math.prod(self.device.dims[:index]))
        identity_after = torch.eye(math.prod(self.device.dims[index + 1 :]))
        return torch.kron(torch.kron(identity_before, operator.contiguous()), identity_after)

    def levels(self, mode: str) -> int:
        """Return the number of levels of the mode with that name."""
        return self.device.dims[self.cycle.index(mode)]

    def echo(self, step: ECD) -> Tensor:
        """Return the swap of the qubit's levels in the middle of an `ecd`, shape (n, n)."""
        _, qubit = step.modes
        return self.embedded(swap(self.levels(qubit)), qubit)

    def support(self, step: Timed) -> np.ndarray:
        """Mark the elements of a step's Hamiltonian that any of its values could make nonzero."""
        # The step's own values may be zero, so generic ones are put in their place.
        if isinstance(step, Pulse):
            generic_sample = np.exp([1j])  # a waveform of one slice, neither real nor imaginary
            step = step.unchecked(waveform=dict.fromkeys(step.drives, generic_sample))
        elif isinstance(step, ECD):
            step = step.unchecked(beta=1.0, duration=1.0)
        hamiltonian = self.hamiltonians(step)[0].numpy(force=True)
        return (hamiltonian != 0) | np.eye(len(hamiltonian), dtype=bool)

    def hamiltonians(self, step: Timed) -> Tensor:
        """Return the Hamiltonian in each of the s equal parts of a step, shape (s, n, n).

        A wait has one part, an `ecd` has two, and a pulse has one for each slice.
        """
        if isinstance(step, ECD):
            return self._ecd_hamiltonians(step)
        static = (self.energies + 0j).diag()[None]
        if isinstance(step, Pulse):
            return static + self._drive_hamiltonians(step)
        return static

    def _ecd_hamiltonians(self, step: ECD) -> Tensor:
        """Return H = i(βa† − β*a) σz / 2T for the first half, and −H for the second."""
        oscillator, qubit = step.modes
        generator = _displacement_generator(step.beta, self.levels(oscillator))
        displacement = self.embedded(generator / (2 * step.duration), oscillator)
        sigma_z = self.embedded(level_signs(self.levels(qubit)).diag(), qubit)
        first_half = sigma_z.diagonal()[:, None] * displacement
        return torch.stack([first_half, -first_half])

    def _drive_hamiltonians(self, pulse: Pulse) -> Tensor:
        """Return Σ w·O + h.c. in each slice, for each drive's waveform w and operator O."""
        operators = complex_tensor(drive_operators(self.device, pulse.drives))
        return _plus_adjoint(torch.tensordot(_amplitudes(pulse), operators, dims=1))

    def unitaries(self, step: Timed, time: float | Tensor) -> Tensor:
        """Return exp(−i·time·H) for each of the step's `hamiltonians`, shape (s, n, n)."""
        # A table pays only if it serves many calls, which differ in nothing but the waveform.
        is_fixed = not isinstance(time, Tensor) and not self.hardware
        if isinstance(step, Pulse) and is_fixed and not self.energies.requires_grad:
            is_trained = any(isinstance(each, Tensor) for each in step.samples().values())
            energies = self.energies.numpy().tobytes()
            table = pulse_table(self.device, energies, step.drives, time) if is_trained else None
            amplitudes = _amplitudes(step)
            if table and table.covers(amplitudes):
                return table.unitaries(amplitudes)
        return unitary(time * self.hamiltonians(step))


def _amplitudes(pulse: Pulse) -> Tensor:
    """Return the complex amplitude of each drive in each slice, shape (slices, drives)."""
    return torch.stack([complex_tensor(samples) for samples in pulse.samples().values()], dim=1)
