"""`DeviceProtection`: what all protections of a `Device` have in common."""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np

from qecnet.devices.device import Device
from qecnet.devices.parameters import hardware_keys
from qecnet.errors import InputError
from qecnet.inputs import arrays, limits
from qecnet.protection import Protection, Truncation
from qecnet.protection.parameters import Values

_BUSY_QUBIT = 0.02  # population with which a two-level mode may be an oscillator that is cut short


class DeviceProtection(Protection):
    """Its `hamiltonian` is the static part alone, in the lab frame. A subclass writes `replace`.

    Args:
        device: the hardware.
        driven: whether `jump_ops` has the thermal occupations that hold while drives are on.
    """

    measure = lifetime_measure = "decoded"
    tolerance = 1e-6  # a device is followed over thousands of periods of its drives
    spare_levels = 3  # of a storage mode, in the check of its cutoff

    def __init__(self, device: Device, driven: bool) -> None:
        self.device, on, idle = device, device.system(driven), device.system()
        off = {"drift": idle.drift, "idle_jump_ops": idle.idle_jump_ops()}
        super().__init__(device.dims, on.drift, on.idle_jump_ops(), storage=device.storage, **off)
        self._driven = driven

    @cached_property
    def _keys(self) -> set[str]:
        return set(self.parameters())

    def _of_hardware(self, values: Values) -> Values:
        """Those that belong to the device."""
        if not values:
            return {}
        own = hardware_keys(self.device)
        for key in values.keys() - own - self._keys:
            self.parameter(key)  # refuses it
        return {key: value for key, value in values.items() if key in own}

    def truncation(self, mode: int, top_weight: float) -> Truncation | None:
        own, levels, can_grow = self.device.modes[mode], self.dims[mode], self.device.can_grow(mode)
        if not (can_grow if own.oscillator is None else own.oscillator):
            return None
        more = can_grow * (self.spare_levels if mode in self.storage else 1)
        larger = min(levels + more, limits.MAX_DEVICE_DIMENSION * levels // self.size)
        check = Truncation(larger, most_change=0.005, tolerance=1e-5, advice="Raise its levels.")
        if mode in self.storage or own.oscillator:
            return check
        # The top level of a qubit is there to be used.
        most = math.inf if own.anharmonicity else check.most_weight if levels > 2 else _BUSY_QUBIT
        advice = "Raise its levels, or if it has no more, say oscillator = false."
        return check._replace(most_weight=most, advice=advice)

    def resized(self, dims: tuple[int, ...]) -> Self:
        return self.replace(device=self.device.with_dims(dims))

    def mode_names(self) -> list[str]:
        return [mode.name for mode in self.device.modes]

    def channel_names(self) -> list[str]:
        return [channel.name for channel in self.device.channels(self._driven)]

    def to_arrays(self) -> dict[str, Any]:
        return super().to_arrays() | {"device": self.device.to_json()}

    def _checked_against(self, stored: dict[str, Any]) -> Self:
        for key in ("hamiltonian", "jump_ops"):
            ours, theirs = getattr(self, key), arrays.to_numpy(stored[key], key)
            if ours.shape != theirs.shape or not np.allclose(theirs, ours, 1e-9, 1e-6):
                raise InputError("its hamiltonian or jump_ops are not those of its device")
        return self
