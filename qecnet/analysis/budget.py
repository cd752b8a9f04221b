"""The error budget: the fidelity and the lifetime with each source of error taken away in turn.

The entries need not add up. Errors compound, and a channel that does the correcting costs less
than nothing.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from qecnet.analysis.survival import Trajectory, lifetime_measure
from qecnet.devices import Device, FullModel
from qecnet.errors import InputError
from qecnet.objectives import MasterEquation
from qecnet.scheme import Scheme
from qecnet.systems.operators import mode_levels

_FOLLOWED = 20  # lifetimes of the whole scheme


def error_budget(scheme: Scheme, lifetime: float | None = None) -> dict[str, dict[str, Any]]:
    """For names such as "cavity.dephasing": `fidelity_without` and `lifetime_without_us`.

    The worst source comes first. A lifetime is None if it was followed to `followed_to_us`, 20
    times the scheme's own `lifetime`, without ending.
    """
    if lifetime is None and len(scheme.code) > 1:
        lifetime = Trajectory(scheme, lifetime_measure(scheme)).lifetime().time
    entries = {}
    for name, (changed, equation) in (_of_device if scheme.device else _of_system)(scheme):
        path = Trajectory(changed, equation=equation)
        entry: dict[str, Any] = {"fidelity_without": path.fidelity(scheme.duration)}
        entry["lifetime_without_us"] = None
        if lifetime:
            path.measure = lifetime_measure(scheme)
            time, reached = path.lifetime(_FOLLOWED * lifetime)
            entry["lifetime_without_us" if reached else "followed_to_us"] = time
        entries[name] = entry
    return dict(sorted(entries.items(), key=lambda item: -item[1]["fidelity_without"]))


_Variants = Iterator[tuple[str, tuple[Scheme, MasterEquation | None]]]


def with_mode(device: Device, index: int, **changes: Any) -> Device:
    """One mode changed. Every mode keeps its pure dephasing, whatever its T₂ was measured as."""
    modes = list(device.with_dims(device.dims).modes)
    modes[index] = replace(modes[index], **changes)
    return Device(modes, device.shifts, device.drives)


def _of_device(scheme: Scheme) -> _Variants:
    device = scheme.device
    assert device
    present = {channel.name for channel in device.channels(bool(scheme.tones))}
    for index, mode in enumerate(device.modes):
        without: dict[str, dict[str, Any]] = {
            "loss": {"loss": None, "t1": None},
            "heating": {"thermal_occupation": 0.0, "thermal_occupation_driven": None},
            "dephasing": {"dephasing": None},
            "kerr": {"kerr": None, "anharmonicity": None},
        }
        if index in device.storage and mode.kerr and mode.levels > 2:
            present.add(f"{mode.name}.kerr")
        for kind, changes in without.items():
            if (name := f"{mode.name}.{kind}") in present:
                changed = with_mode(device, index, **changes)
                try:
                    yield name, (scheme.replace(device=changed), None)
                except InputError:  # the tones need this term to tell their transitions apart
                    continue
    if scheme.tones:
        selective = FullModel(device, scheme.tones, crosstalk=False).lindbladian()
        yield (
            "crosstalk",
            (scheme, replace(MasterEquation.of(scheme), slices=[selective], view=None)),
        )


def _of_system(scheme: Scheme) -> _Variants:
    names = np.array(scheme.channel_names())
    for name in dict.fromkeys(names.tolist()):
        jumps = scheme.jump_ops * (names != name)[:, None, None]
        yield name, (scheme.replace(jump_ops=jumps), None)
    for name, term in drift_terms(scheme).items():
        yield name, (scheme.replace(hamiltonian=scheme.hamiltonian - term), None)


def drift_terms(scheme: Scheme) -> dict[str, np.ndarray]:
    """Each mode's own nonlinearity in the drift, and the shifts between the modes."""
    energies, found = scheme.drift.diagonal().real - scheme.drift[0, 0].real, {}
    levels, rest = mode_levels(scheme.dims), energies
    for mode, name in enumerate(scheme.mode_names()):
        own = energies[levels.sum(0) == levels[mode]]
        rest = rest - own[levels[mode]]
        found[f"{name}.kerr"] = own[levels[mode]] - own[:2][-1] * levels[mode]
    found["dispersive_shift"] = rest
    floor = 1e-9 * abs(energies).max()
    return {name: np.diag(term) for name, term in found.items() if abs(term).max() > floor}
