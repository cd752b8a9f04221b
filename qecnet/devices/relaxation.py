"""The loss rate κ that a measured T₁ implies.

A mode with the thermal occupation n̄ falls at the rate κ(1 + n̄) and is excited at κn̄. A warm qubit
therefore relaxes faster than κ:

    measured T₁ = 1 / (κ(1 + 2n̄)).

With more than two levels the decay is not a single exponential. So the measurement is simulated
with the rate equations of the populations, and κ is found by fixed-point iteration such that the
signal has fallen to 1/e at the measured time. `Device` does this for each mode's `t1_measured`.

A *plain* T₁ is 1/κ, which is what a mode's `t1` means.
"""

import math
from dataclasses import replace

import numpy as np
import scipy.linalg

from qecnet.devices.parts import Mode
from qecnet.errors import InputError

_MAX_ITERATIONS = 200
_TOLERANCE = 1e-11  # of the signal, relative to 1/e
_MAX_STEP_FACTOR = 2  # by which one iteration may change a lifetime


def with_plain_t1(mode: Mode) -> Mode:
    """The mode with `t1` = 1/κ in place of `t1_measured`. Any other mode is returned as it is."""
    if mode.t1_measured is None:
        return mode
    measured_times = np.atleast_1d(mode.t1_measured)
    is_per_level = isinstance(mode.t1_measured, tuple)
    n_th = mode.thermal_occupation

    t1 = measured_times * (1 + 2 * n_th)  # exact for two levels
    for _ in range(_MAX_ITERATIONS):
        # With a single κ, level k decays at kκ, as in an oscillator.
        loss_rates = 1 / t1 if is_per_level else np.arange(1, mode.levels) / t1
        signals = [
            _t1_signal(loss_rates, n_th, level, time)
            for level, time in enumerate(measured_times, start=1)
        ]
        ratios = math.e * np.array(signals)  # above 1 where the simulated decay is too slow
        if abs(ratios - 1).max() < _TOLERANCE:
            return replace(mode, t1=t1 if is_per_level else t1[0], t1_measured=None)
        t1 = t1 / np.clip(ratios, 1 / _MAX_STEP_FACTOR, _MAX_STEP_FACTOR)

    raise InputError(
        f"modes.{mode.name}.t1_measured: no loss rates give these times at thermal_occupation = "
        f"{n_th:g}. Check both, or give each 1/κ as t1"
    )


def _t1_signal(loss_rates: np.ndarray, n_th: float, level: int, time: float) -> float:
    """What remains, at `time`, of the quantum that a π pulse from `level` − 1 to `level` adds.

    It is the mean number of quanta above `level` − 1, less its value without the pulse.
    `loss_rates` has the κ of each level from 1 up.
    """
    # flows[j, k] is the rate at which population moves from level k to level j.
    flows = np.diag(loss_rates * (1 + n_th), 1) + np.diag(loss_rates * n_th, -1)
    generator = flows - np.diag(flows.sum(axis=0))
    propagator = scipy.linalg.expm(generator * time)

    with_pulse = propagator[:, level]
    without_pulse = propagator[:, level - 1]
    quanta_above = np.maximum(np.arange(len(flows)) - (level - 1), 0)
    return float(quanta_above @ (with_pulse - without_pulse))
