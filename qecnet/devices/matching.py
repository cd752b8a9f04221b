"""Which mode of one device is which of another, when a scheme moves between them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qecnet.devices.device import Device
from qecnet.errors import InputError


class Matching(NamedTuple):
    """The `old` device, with the names and the order of another's modes."""

    old: Device
    device: Device
    names: dict[str, str]  # the new name of each mode
    order: list[int]  # the old index of each mode
    notes: list[str]  # one for each mode that was not matched by its name

    def words(self, code: np.ndarray) -> np.ndarray:
        moved = code.reshape(-1, *self.old.dims).transpose(0, *(i + 1 for i in self.order))
        return moved.reshape(code.shape)


def match_modes(old: Device, new: Device) -> Matching | None:
    """By name; those that are left are paired in order, storage with storage. None if all agree."""
    theirs, ours = ([mode.name for mode in each.modes] for each in (old, new))
    guessed = dict(zip(_unmatched(old, ours), _unmatched(new, theirs), strict=True))
    names = {name: name for name in theirs} | guessed
    stored, wanted = [theirs[i] for i in old.storage], [ours[i] for i in new.storage]
    if {names[name] for name in stored} != set(wanted):
        raise InputError(
            f"the scheme keeps its code in {', '.join(stored)}, but this device in "
            f"{', '.join(wanted)}: give the same modes storage = true"
        )
    if theirs == ours:
        return None
    order = [list(names.values()).index(name) for name in ours]
    modes = [
        replace(old.modes[i], name=name, storage=i in old.storage)
        for i, name in zip(order, ours, strict=True)
    ]
    shifts = [replace(s, modes=(names[s.modes[0]], names[s.modes[1]])) for s in old.shifts]
    drives = [
        replace(
            d,
            raises=[names[n] for n in d.raises],
            lowers=[names[n] for n in d.lowers],
            stark={names[n]: shift for n, shift in (d.stark or {}).items()},
        )
        for d in old.drives
    ]
    notes = [f"took the scheme's mode {before} to be {now}" for before, now in guessed.items()]
    return Matching(old, Device(modes, shifts, drives), names, order, notes)


def _unmatched(device: Device, others: list[str]) -> list[str]:
    order = sorted(range(len(device.modes)), key=lambda index: index not in device.storage)
    return [device.modes[i].name for i in order if device.modes[i].name not in others]
