"""The loss rate κ that a measured T₁ implies. A warm qubit relaxes faster than κ."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from qecnet.devices.parts import Mode
from qecnet.errors import InputError

_MOST_PASSES = 200


def with_plain_t1(mode: Mode) -> Mode:
    """The mode with `t1` = 1/κ in place of `t1_measured`, found by simulating that measurement."""
    if mode.t1_measured is None:
        return mode
    times, n_th = np.atleast_1d(mode.t1_measured), mode.thermal_occupation
    is_listed = isinstance(mode.t1_measured, tuple)
    t1 = times * (1 + 2 * n_th)  # exact for two levels
    for _ in range(_MOST_PASSES):
        steps = 1 / t1 if is_listed else np.arange(1, mode.levels) / t1
        left = np.array([_excess_left(steps, n_th, k, time) for k, time in enumerate(times, 1)])
        if abs(np.e * left - 1).max() < 1e-11:
            return replace(mode, t1=t1 if is_listed else t1[0], t1_measured=None)
        t1 = t1 / np.clip(np.e * left, 0.5, 2)
    raise InputError(
        f"modes.{mode.name}.t1_measured: no loss rates give these times at thermal_occupation = "
        f"{n_th:g}. Check both, or give each 1/κ as t1"
    )


def _excess_left(steps: np.ndarray, n_th: float, level: int, time: float) -> float:
    """What is left at `time` of a quantum that a π pulse added, from `level` − 1 to `level`."""
    flows = np.diag(steps * (1 + n_th), 1) + np.diag(steps * n_th, -1)
    populations = scipy.linalg.expm((flows - np.diag(flows.sum(0))) * time)
    quanta = np.maximum(np.arange(len(flows)) - (level - 1), 0)
    return float(quanta @ (populations[:, level] - populations[:, level - 1]))
