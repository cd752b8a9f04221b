"""The values of a device's modes and shifts as parameters, under the keys of its TOML file."""

import math
from collections.abc import Callable
from dataclasses import replace
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.devices import noise
from qecnet.devices.device import Device, nonlinear_energies
from qecnet.protection.parameters import ANY_SIGN, Parameter, Values, real_tensor

# Each value of a mode: its unit, and the channel or term that it causes.
_OF_MODES = {
    "frequency": ("rad/us", ""),
    "t1": ("us", "loss"),
    "loss": ("1/us", "loss"),
    "thermal_occupation": ("", "heating"),
    "thermal_occupation_driven": ("", "heating"),
    "dephasing": ("1/us", "dephasing"),
    "kerr": ("rad/us", "kerr"),
    "anharmonicity": ("rad/us", "kerr"),
}
_OF_SHIFTS = "chi", "chi_prime", "table"


def hardware_parameters(device: Device, driven: bool) -> dict[str, Parameter]:
    """The values that the device has. A measured T₁ is listed as 1/κ, and a T₂ as dephasing."""
    found, sources = {}, {channel.name for channel in device.channels(driven)}
    for index, mode in enumerate(device.plain_modes()):
        if index in device.storage and (mode.kerr or mode.anharmonicity) and mode.levels > 2:
            sources.add(f"{mode.name}.kerr")
        for field, (unit, effect) in _OF_MODES.items():
            if not np.any(value := getattr(mode, field)) and field != "frequency":
                continue
            is_ranked = effect == "kerr" and index in device.storage if unit == "rad/us" else True
            found[f"modes.{mode.name}.{field}"] = Parameter(
                value,
                unit,
                ANY_SIGN if effect == "kerr" else (0.0, math.inf),
                error_source=source if (source := f"{mode.name}.{effect}") in sources else None,
                absent=math.inf if field == "t1" else 0.0,
                group=f"modes.{mode.name}.{field.removesuffix('_driven')}" if is_ranked else None,
                calibrated=field == "frequency",
            )
    for index, shift in enumerate(device.shifts):
        for field in _OF_SHIFTS:
            if np.any(value := getattr(shift, field)):
                key = f"shifts.{index}.{field}"
                group = None if field == "table" else key
                is_chi = field == "chi"
                found[key] = Parameter(value, "rad/us", ANY_SIGN, group=group, calibrated=is_chi)
    for drive in device.drives:
        for name, stark in (drive.stark or {}).items():
            found[f"drives.{drive.name}.stark.{name}"] = Parameter(stark, "rad/us", ANY_SIGN)
    return found


def hardware_keys(device: Device) -> set[str]:
    """Those of `hardware_parameters`, and those of values that are zero and so left out there."""
    keys = {f"modes.{mode.name}.{field}" for mode in device.modes for field in _OF_MODES}
    keys |= {f"shifts.{i}.{key}" for i in range(len(device.shifts)) for key in _OF_SHIFTS}
    return keys | {f"drives.{d.name}.stark.{name}" for d in device.drives for name in d.stark or ()}


def values_under(place: str, values: Values) -> dict[str, Any]:
    """Those of one mode, shift or tone, by their fields."""
    parts = {key: key.rpartition(".") for key in values}
    return {field: values[key] for key, (own, _, field) in parts.items() if own == place}


def _changed_parts(device: Device, values: Values, change: Callable) -> tuple[list, list]:
    modes = [change(m, values_under(f"modes.{m.name}", values)) for m in device.plain_modes()]
    shifts = [change(s, values_under(f"shifts.{i}", values)) for i, s in enumerate(device.shifts)]
    return modes, shifts


def with_values(device: Device, values: Values) -> Device:
    """Every mode keeps its pure dephasing, whatever its T₂ was measured as."""

    def change(part: Any, fields: dict[str, Any]) -> Any:
        lossless = {"t1": None} if np.isinf(fields.get("t1", 0)).all() else {}
        return replace(part, **fields | lossless)

    def stark(drive: Any) -> dict[str, float]:
        given = (drive.stark or {}).items()
        return {name: values.get(f"drives.{drive.name}.stark.{name}", x) for name, x in given}

    drives = [replace(drive, stark=stark(drive)) for drive in device.drives]
    return Device(*_changed_parts(device, values, change), drives, source=device.source)


def differentiable(device: Device, values: Values, driven: bool) -> tuple[Tensor, Tensor, Tensor]:
    """With these values: each mode's detuning, the nonlinear energies, each rate over its own."""
    modes, shifts = _changed_parts(device, values, lambda p, new: SimpleNamespace(**vars(p) | new))
    pairs = zip(*(noise.terms(each, driven) for each in (device.plain_modes(), modes)), strict=True)
    before, after = torch.stack([torch.stack([a.rate, b.rate]) for a, b in pairs]).T
    frequencies = torch.stack([real_tensor(mode.frequency) for mode in modes])
    detunings = frequencies - real_tensor(device.mode_frequencies)
    return detunings, nonlinear_energies(modes, shifts), after[before > 0] / before[before > 0]
