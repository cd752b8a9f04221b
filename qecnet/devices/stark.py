"""The Stark shifts that a drive's own tones give the modes.

A mode that moves up is the same as tones that move down, by that much for each quantum they add.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from qecnet.devices.device import Device
from qecnet.protection.parameters import Values, real_tensor


def mode_shifts(
    device: Device, drives: Sequence[str], amplitudes: Tensor, values: Values | None = None
) -> Tensor:
    """Of each mode, in rad/µs, under tones of these `drives` with these complex `amplitudes`."""
    shifts, powers = [real_tensor(0.0)] * len(device.modes), amplitudes.real**2 + amplitudes.imag**2
    for drive in device.drives:
        share = powers[[name == drive.name for name in drives]].sum() / drive.bound**2
        for mode, given in (drive.stark or {}).items():
            index = device.mode_index(mode, f"drives.{drive.name}.stark")
            value = (values or {}).get(f"drives.{drive.name}.stark.{mode}", given)
            shifts[index] = shifts[index] + share * real_tensor(value)
    return torch.stack(shifts)


def line_shifts(device: Device, drives: Sequence[str], amplitudes: Tensor) -> Tensor:
    """How far those move the transitions of each tone, in rad/µs."""
    return real_tensor(device.quanta_added(drives)) @ mode_shifts(device, drives, amplitudes)


def without_stark(device: Device) -> Device:
    if not device.has_stark:
        return device
    drives = [replace(drive, stark=None) for drive in device.drives]
    return Device(device.modes, device.shifts, drives, source=device.source)
