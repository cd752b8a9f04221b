"""A cycle's steps as rows of text, in a laboratory's units."""

import math
from typing import Any

import numpy as np

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.steps import ECD, SNAP, Displace, Measure, Pulse, Reset, Rotate, Turn
from qecnet.units import show_column, show_rate


def step_table(cycle: Cycle) -> list[dict[str, str]]:
    durations = show_column([getattr(step, "duration", None) for step in cycle.steps], "us")
    return [
        {
            "step": str(index),
            "do": step.name + ("" if (when := vars(step).get("when")) is None else f" if {when}"),
            "on": ", ".join(targets(step)),
            "duration": duration,
            "values": values(cycle, step),
        }
        for index, (step, duration) in enumerate(zip(cycle.steps, durations, strict=True))
    ]


def targets(step: Any) -> tuple[str, ...]:
    """The modes or the drives that a step names."""
    return (
        (step.mode,)
        if "mode" in vars(step)
        else vars(step).get("modes", vars(step).get("drives", ()))
    )


def values(cycle: Cycle, step: Any) -> str:
    match step:
        case Pulse():
            peaks = ", ".join(_peak(cycle, *item) for item in step.samples().items())
            return f"{step.slices} slices, peaks {peaks}"
        case ECD():
            is_at_bound = step.max_beta and abs(step.beta) > 0.995 * step.max_beta
            return f"β = {_complex(step.beta)}" + " (at max_beta)" * bool(is_at_bound)
        case Rotate():
            return f"{_degrees(step.angle)} about {_degrees(step.phase)}"
        case Displace():
            return f"α = {_complex(step.alpha)}"
        case Turn():
            return _degrees(step.angle)
        case SNAP():
            return ", ".join(map(_degrees, step.angles))
        case Measure() if step.error:
            return f"error {step.error:g}"
        case Reset() if step.residual:
            return f"residual {step.residual:g}"
    return ""


def _peak(cycle: Cycle, drive: str, samples: np.ndarray) -> str:
    peak = float(abs(samples).max())
    return show_rate(peak) + " (at max_rate)" * (peak > 0.99 * cycle.device.drive(drive).bound)


def _degrees(angle: float) -> str:
    return f"{math.degrees(angle):z.2f}°"


def _complex(value: complex) -> str:
    return f"{value.real:z.4f}{value.imag:+z.4f}i"
