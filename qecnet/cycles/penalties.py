"""The decay that training adds to each cycle, so that its pulses can be played."""

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.operators import complex_tensor
from qecnet.cycles.steps import Pulse
from qecnet.devices import Device
from qecnet.protection.parameters import real_tensor

_TOP = 0.5  # for each radian that a drive at its bound would turn the top level by
_NEXT_TO_TOP = 0.05  # of that
_ROUGH = 4e-4  # for a jump by the whole bound


def of_one_cycle(cycle: Cycle, watched: list[tuple[Pulse, Tensor]]) -> Tensor:
    """`watched` has each pulse with the diagonals of the paired states, shape (slices, b, n)."""
    total = roughness(cycle)
    for pulse, diagonals in watched:
        total = total + top_level_cost(cycle, pulse, _informative(diagonals).mean(0))
    return total


def _informative(diagonals: Tensor) -> Tensor:
    """The populations, as far as they depend on the logical state. What is lost costs no more."""
    traces = diagonals[0].sum(1).detach()
    words = traces.abs().square().sum().clamp(min=1)  # since the states began orthonormal
    mean = (traces.conj() @ diagonals).real / words
    if words < 1.5:
        return mean
    spread = torch.view_as_real(diagonals).square().sum((1, 3)) / words - mean**2
    return (spread.clamp(min=0) + 1e-12).sqrt() - 1e-6


def top_level_cost(cycle: Cycle, pulse: Pulse, populations: Tensor) -> Tensor:
    """For the mean `populations` of the basis states during a pulse.

    The top level has no transition upward. A pulse would learn to bounce off it.
    """
    device, weights = cycle.device, np.zeros(cycle.device.size)
    for drive in map(device.drive, pulse.drives):
        for mode in truncated_modes(device, drive.name):
            depth = device.dims[mode] - 1 - device.levels[mode]
            weights += drive.bound * ((depth == 0) + _NEXT_TO_TOP * (depth == 1))
    return _TOP * cycle.top_level_penalty * pulse.duration * (populations @ real_tensor(weights))


def truncated_modes(device: Device, drive: str) -> list[int]:
    """The oscillators whose levels a drive changes, and that have more levels than are kept."""
    return [
        index
        for index, mode in enumerate(device.modes)
        if device.quanta_added([drive])[0, index] and device.can_grow(index) and mode.levels > 2
        if (mode.oscillator if mode.oscillator is not None else not mode.anharmonicity)
    ]


def roughness(cycle: Cycle) -> Tensor:
    """The squared jumps between slices, and from and to zero at the ends of each trained pulse."""
    total = real_tensor(0.0)
    for pulse in (step for step in cycle.steps if isinstance(step, Pulse) and not step.fixed):
        for name, samples in pulse.samples().items():
            shares = complex_tensor(samples) / cycle.device.drive(name).bound
            jumps = torch.nn.functional.pad(shares, (1, 1)).diff()
            total = total + torch.view_as_real(jumps).square().sum()
    return _ROUGH * cycle.roughness_penalty * total
