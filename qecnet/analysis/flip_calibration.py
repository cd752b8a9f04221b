"""The calibration sheet of a scheme with flip times: the errors that shorten either by 5%.

A tone that drifted alone would leave the common frame. So the tones have limits of amplitude and
phase, and the limits of frequency are those of each mode against all the tones.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.calibration import (
    MOST_RATE_ERROR,
    SHARE,
    CalibrationSheet,
    Expansion,
    Limits,
    Range,
)
from qecnet.analysis.flips import held_qubit
from qecnet.protection.parameters import grouped, real_tensor
from qecnet.scheme import Scheme
from qecnet.units import HZ

_MOST_PHASE = 1.0  # rad
_STEP = 1e-3  # of how far a limit is looked for
_LOST = -50.0  # the logarithm of a time, where there is no qubit


def flip_limits(scheme: Scheme) -> CalibrationSheet:
    parameters = scheme.protection.parameters()

    def logs(values: dict[str, Tensor]) -> Tensor:
        if qubit := held_qubit(scheme, values):
            return -qubit.log_rates
        return real_tensor([_LOST] * 3) + 0 * sum(values.values())

    own = logs({})

    def limits(key: str, change: Callable, reach: float, unit: float = 1.0) -> Range:
        def at(x: Tensor) -> Tensor:
            return logs({key: change(parameters[key].value, x[0])})

        found = Expansion(
            lambda x: at(x)[-1], lambda x: float((own - at(x)).max()), 1, _STEP * reach
        )
        return found.limits(np.ones(1), -math.log(1 - SHARE), reach, unit)

    rows = {}
    for (name, _), knobs in grouped(parameters, "tone").items():
        keys = {knob.role: key for key, knob in knobs.items()}
        size = limits(keys["strength"], lambda value, x: value * (1 + x), MOST_RATE_ERROR)
        rows[name] = Limits(None, size, limits(keys["phase"], torch.add, _MOST_PHASE))
    reach = max(knob.value for knob in grouped(parameters, "role")["strength"].values())
    for name in scheme.mode_names():
        rows[f"mode {name}"] = Limits(
            limits(f"modes.{name}.frequency", torch.add, reach, 1 / HZ), None
        )
    farthest = ([-size, size] for size in (reach / HZ, MOST_RATE_ERROR, _MOST_PHASE))
    return CalibrationSheet(SHARE, "full", rows, {}, [], Limits(*farthest))
