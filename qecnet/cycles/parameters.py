"""The values of a cycle's steps as parameters, under the keys of its TOML file."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from torch import Tensor

from qecnet.cycles.cycle import Cycle, place_of
from qecnet.cycles.steps import ECD, SNAP, Displace, Measure, Pulse, Reset, Rotate, Timed, Turn
from qecnet.errors import InputError
from qecnet.protection.parameters import ANY_SIGN, Parameter, Values


def label(index: int, step: Any) -> str:
    """A step's name in tables."""
    return f"step {index} ({step.name})"


def cycle_parameters(cycle: Cycle) -> dict[str, Parameter]:
    found = {
        f"cycle.steps.{index}.{field}": parameter
        for index, step in enumerate(cycle.steps)
        for field, parameter in _of_step(cycle, step, label(index, step))
    }
    for mode in cycle.device.modes:
        name = f"frequency of {mode.name}"
        detuning = cycle.detunings.get(mode.name, 0.0)
        knob = Parameter(detuning, "rad/us", ANY_SIGN, "frequency", tone=(name, ""))
        found[f"cycle.detunings.{mode.name}"] = knob
    return found


def _of_step(cycle: Cycle, step: Any, name: str) -> Iterator[tuple[str, Parameter]]:
    def strength(value: Any, unit: str, bound: float | None, tone: tuple[str, str]) -> Parameter:
        bounds = (-bound, bound) if bound else ANY_SIGN
        return Parameter(value, unit, bounds, "strength", tone=tone if np.any(value) else None)

    match step:
        case Pulse():
            for drive, samples in step.samples().items():
                bound, tone = cycle.device.drive(drive).bound, (f"{name}, {drive}", drive)
                yield f"waveform.{drive}", strength(samples, "rad/us", bound, tone)
        case ECD():
            yield "beta", strength(step.beta, "", step.max_beta, (name, f"ecd on {step.modes[0]}"))
        case Rotate():
            yield "angle", strength(step.angle, "rad", None, (name, f"rotate on {step.mode}"))
            yield "phase", Parameter(step.phase, "rad", ANY_SIGN, "phase")
        case Displace():
            yield "alpha", strength(step.alpha, "", None, (name, f"displace on {step.mode}"))
        case Turn():
            yield "angle", Parameter(step.angle, "rad", ANY_SIGN, "phase")
        case SNAP():
            yield "angles", Parameter(np.array(step.angles), "rad", ANY_SIGN, "phase")
        case Measure() | Reset():
            field = "error" if isinstance(step, Measure) else "residual"
            source = f"{field} of {name}" if (value := getattr(step, field)) else None
            yield field, Parameter(value, "", (0, 1), error_source=source, group=source)
    if isinstance(step, Timed):
        bounds = step.min_duration or 0.0, step.max_duration or np.inf
        yield "duration", Parameter(step.duration, "us", bounds, "timing")
        yield (
            "noise",
            Parameter(step.noise, "", error_source=f"noise in {name}" * bool(step.noise) or None),
        )


def with_values(cycle: Cycle, values: Values) -> Cycle:
    """With those of the `values` that are the cycle's own. Tensors stay as they are."""
    steps, detunings = list(cycle.steps), dict[str, Any](cycle.detunings)
    for key, value in values.items():
        if key.startswith("cycle.detunings."):
            detunings[key.split(".", 2)[2]] = value if isinstance(value, Tensor) else float(value)
        elif key.startswith("cycle.steps."):
            _, _, index, field, *drive = key.split(".", 4)
            step = steps[int(index)]
            if drive:
                value = step.samples() | {drive[0]: value}
            steps[int(index)] = step.unchecked(**{field: value})
    return cycle.changed(steps=tuple(steps), detunings=detunings)


def checked(cycle: Cycle) -> Cycle:
    """With plain, valid values again. They may exceed the bounds that hold for training."""
    steps = []
    for index, step in enumerate(cycle.steps):
        try:
            steps.append(replace(step))
        except InputError as error:
            raise InputError(f"{place_of(index, step)}: {error}") from None
    return cycle.changed(steps=tuple(steps))
