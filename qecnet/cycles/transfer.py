"""Starting a cycle from one that was made for somewhat different hardware, or other steps."""

from difflib import SequenceMatcher
from typing import Any

import numpy as np

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.parameters import cycle_parameters, label
from qecnet.cycles.protection import RepeatedCycle
from qecnet.cycles.steps import Pulse
from qecnet.cycles.tables import targets
from qecnet.devices import Device
from qecnet.devices.matching import match_modes
from qecnet.scheme import Scheme


def aligned(scheme: Scheme, device: Device) -> tuple[Scheme, list[str]]:
    """The same scheme, with the names and the order of the `device`'s modes; and notes."""
    if not (match := match_modes(scheme.device, device)):
        return scheme, []
    cycle, names = cycle_of(scheme), match.names
    steps = []
    for step in cycle.steps:
        modes = {"modes": tuple(map(names.get, step.modes))} if "modes" in vars(step) else {}
        steps.append(
            step.unchecked(**{"mode": names[step.mode]} if "mode" in vars(step) else modes)
        )
    detunings = {names[name]: value for name, value in cycle.detunings.items()}
    moved = RepeatedCycle(
        cycle.changed(device=match.device, steps=tuple(steps), detunings=detunings)
    )
    more = {"target": scheme.target, "origin": scheme.origin}
    return Scheme.of(moved, scheme.duration, match.words(scheme.code), **more), match.notes


def cycle_of(scheme: Scheme) -> Cycle:
    return vars(scheme.protection)["cycle"]


def carried(old: Cycle, new: Cycle) -> tuple[dict[str, Any], list[str]]:
    """The knobs of `old` under the keys of the matching steps of `new`; and notes on the rest."""
    before, after = ([_kind(step) for step in cycle.steps] for cycle in (old, new))
    blocks = SequenceMatcher(None, before, after, autojunk=False).get_matching_blocks()
    places = {i + k: j + k for i, j, count in blocks for k in range(count)}
    values, notes, theirs = {}, [], cycle_parameters(new)
    for key, parameter in cycle_parameters(old).items():
        _, table, index, *rest = key.split(".")
        if table != "steps" or parameter.role == "hardware" or int(index) not in places:
            continue
        place, value = places[int(index)], parameter.value
        if (moved := ".".join(["cycle.steps", str(place), *rest])) not in theirs:
            notes.append(f"dropped {key}, which this cycle lacks")
            continue
        own, step = theirs[moved].value, new.steps[place]
        if parameter.role == "timing" and (step.fixed or not step.max_duration):
            continue  # it belongs to the hardware
        if np.shape(value) != np.shape(own):
            value = _resampled(value, len(own)) if rest[0] == "waveform" else _padded(value, own)
            notes.append(f"changed the length of {key} to {len(own)}")
        if step.fixed and not np.allclose(value, own):
            notes.append(f"kept {moved} as it is written, since its step is fixed")
        values[moved] = value
    notes += [f"dropped {label(i, s)}" for i, s in enumerate(old.steps) if i not in places]
    added = (label(i, s) for i, s in enumerate(new.steps) if i not in places.values())
    return values, notes + [f"the scheme has nothing for {name}" for name in added]


def _kind(step: Any) -> tuple:
    return step.name, () if isinstance(step, Pulse) else targets(step), vars(step).get("when")


def _resampled(samples: np.ndarray, count: int) -> np.ndarray:
    """The mean of the held samples over each of `count` equal slices."""
    areas = np.concatenate([[0], samples.cumsum() / len(samples)])
    edges = np.linspace(0, 1, count + 1)
    return count * np.diff(np.interp(edges, np.linspace(0, 1, len(areas)), areas))


def _padded(angles: np.ndarray, own: np.ndarray) -> np.ndarray:
    return np.concatenate([angles[: len(own)], own[len(angles) :]])
