"""The calibration sheet of a scheme with bit-flip and phase-flip times, such as a cat qubit.

An error is at its limit when it shortens any of the three logical decay times by 5%.
`Results.calibration` calls `flip_limits`, and `error_limits.py` does the root searches.

The flip times exist only while all tones are constant in one rotating frame, and a tone whose
frequency drifted alone would leave that frame. So the tones get limits of amplitude and phase. The
limits of frequency are those of each mode, while all the tones stay where they are.

A *knob* is one setting of a tone, and its `role` says which. The strength of a tone is also called
its *rate*. The *reach* of a search is the largest error that it tries.
"""

import math
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.calibration import (
    LIFETIME_SHARE,
    MAX_RATE_ERROR,
    ApplyError,
    CalibrationSheet,
    Limits,
    Search,
    apply_relative_error,
    run_searches,
)
from qecnet.analysis.error_limits import Expansion, LimitFinder, Range
from qecnet.analysis.flips import held_qubit
from qecnet.parallel.interface import Mapper
from qecnet.protection.parameters import knobs_by_tone, real_tensor, with_role
from qecnet.scheme import Scheme
from qecnet.units import HZ

_MAX_PHASE_ERROR = 1.0  # in rad
_DIFFERENCE_STEP = 1e-3  # as a fraction of the largest error that is tried
_LOG_TIME_WITHOUT_QUBIT = -50.0  # stands for a time of zero, where an error destroys the qubit


def flip_limits(scheme: Scheme, mapper: Mapper = map) -> CalibrationSheet:
    """Compute the sheet. Its `tones` has a row for each tone, and a row for each mode."""
    parameters = scheme.protection.parameters()
    # Errors of frequency are tried up to the strength of the strongest tone, in rad/µs.
    max_detuning = max(knob.value for knob in with_role(parameters, "strength").values())
    error_free = _log_decay_times(scheme, values={})

    def search(key: str, apply_error: ApplyError, reach: float, unit: float = 1.0) -> Search:
        return partial(_limits_of_parameter, scheme, error_free, key, apply_error, reach, unit)

    tones = knobs_by_tone(parameters)
    searches: dict[tuple[str, str], Search] = {}
    for (tone, _), knobs in tones.items():
        keys = {knob.role: key for key, knob in knobs.items()}
        searches["rate", tone] = search(keys["strength"], apply_relative_error, MAX_RATE_ERROR)
        searches["phase", tone] = search(keys["phase"], torch.add, _MAX_PHASE_ERROR)
    for mode in scheme.mode_names():
        key = f"modes.{mode}.frequency"
        searches["frequency", mode] = search(key, torch.add, max_detuning, unit=1 / HZ)
    ranges = run_searches(searches, mapper)

    rows = {}
    for tone, _ in tones:
        rows[tone] = Limits(
            frequency_hz=None, rate_fraction=ranges["rate", tone], phase_rad=ranges["phase", tone]
        )
    for mode in scheme.mode_names():
        rows[f"mode {mode}"] = Limits(frequency_hz=ranges["frequency", mode], rate_fraction=None)

    reach = Limits(
        frequency_hz=[-max_detuning / HZ, max_detuning / HZ],
        rate_fraction=[-MAX_RATE_ERROR, MAX_RATE_ERROR],
        phase_rad=[-_MAX_PHASE_ERROR, _MAX_PHASE_ERROR],
    )
    return CalibrationSheet(
        LIFETIME_SHARE, model="full", tones=rows, drives={}, combinations=[], reach=reach
    )


def _log_decay_times(scheme: Scheme, values: dict[str, Tensor]) -> Tensor:
    """The logarithms of the three decay times, the shortest first, with some values replaced."""
    qubit = held_qubit(scheme, values)
    if qubit:
        return -qubit.log_rates
    # The second term keeps the result in the graph, so that its gradient is zero and not an error.
    return real_tensor([_LOG_TIME_WITHOUT_QUBIT] * 3) + 0 * sum(values.values())


def _limits_of_parameter(
    scheme: Scheme, error_free: Tensor, key: str, apply_error: ApplyError, reach: float, unit: float
) -> Range:
    """The limits of one parameter, given the `error_free` logarithms of the decay times."""
    value = scheme.protection.parameter(key).value

    def log_times(errors: Tensor) -> Tensor:
        return _log_decay_times(scheme, {key: apply_error(value, errors[0])})

    def log_bit_flip_time(errors: Tensor) -> Tensor:
        return log_times(errors)[-1]  # the longest of the three

    def largest_loss(errors: Tensor) -> float:
        return float((error_free - log_times(errors)).max())

    # The bit-flip time alone gives the first guess. The limit itself is set by whichever of the
    # three times is shortened most.
    step = _DIFFERENCE_STEP * reach
    finder = LimitFinder(largest_loss, Expansion.from_gradients(log_bit_flip_time, step))
    allowed_loss = -math.log(1 - LIFETIME_SHARE)
    return finder.limits(np.ones(1), allowed_loss, reach, unit)
