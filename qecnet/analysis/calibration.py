"""The calibration sheet: how far each tone may be off before 5% of the lifetime is gone.

At a limit, the fidelity reaches its value at the lifetime 5% sooner. The fidelity then is expanded
to second order in the tones' frequencies, and in their rates. That gives the most sensitive
combinations, and a first estimate of each limit, which a root search refines. All errors count from
the tones as they are played, and the decoder is optimised for each.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from qecnet.analysis.parameter_sensitivities import fidelity_at, smoothed
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError
from qecnet.protection.parameters import grouped, real_tensor
from qecnet.scheme import Scheme
from qecnet.units import HZ

SHARE = 0.05  # of the lifetime

_PHASE_STEP = 0.2  # rad over the lifetime
_RATE_STEP = 0.05
_MOST_RATE_ERROR = 0.5
_MOST_COMBINATIONS = 6
_STIFF = 10  # how much looser than the tightest a combination may be, and still be listed

Range = list[float | None]  # down and up; None where no limit is within reach


class Limits(NamedTuple):
    """How far a tone or a comb may be off: in `frequency_hz`, and as a `rate_fraction`."""

    frequency_hz: Range
    rate_fraction: Range


class Combination(NamedTuple):
    """A sum of frequencies with these `weights`, which may be off by `sum_hz`."""

    weights: dict[str, float]
    sum_hz: Range


class CalibrationSheet(NamedTuple):
    """The errors that each cost the same share of the lifetime.

    Attributes:
        lifetime_share: that share.
        model: in which the limits were found.
        tones: the limits of each tone alone.
        drives: those of all tones of a drive together.
        combinations: the weighted sums of frequencies that matter most.
        reach: how far a limit was looked for.
    """

    lifetime_share: float
    model: str
    tones: dict[str, Limits]
    drives: dict[str, Limits]
    combinations: list[Combination]
    reach: Limits

    def as_data(self) -> dict[str, Any]:
        """As `evaluate` gives it."""
        data = self._asdict() | {"combinations": [row._asdict() for row in self.combinations]}
        data["reach"] = self.reach._asdict()
        rows = {"tones": self.tones.items(), "drives": self.drives.items()}
        return data | {key: {name: row._asdict() for name, row in rows[key]} for key in rows}


def calibration_sheet(scheme: Scheme, lifetime: float) -> dict[str, Any]:
    """How far each tone may be off before 5% of the lifetime is lost.

    Args:
        scheme: one with tones.
        lifetime: the scheme's own, in µs, as `lifetime_us` gives it.

    Returns:
        The limits of each of the `tones`, and of all tones of each of the `drives`, as
        `frequency_hz` and `rate_fraction`; the `combinations` of frequencies that matter most; the
        `lifetime_share`; and the `model` that was used. A limit is a pair, down and up, with None
        where none was found within the `reach`.
    """
    if not (sheet := find_limits(scheme, lifetime)):
        raise InputError("a calibration sheet is of the tones of a device")
    return sheet.as_data()


def find_limits(scheme: Scheme, lifetime: float) -> CalibrationSheet | None:
    if not (tones := grouped(scheme.protection.parameters(), "tone")):
        return None
    names, drives = zip(*tones, strict=True)
    roles = grouped({key: p for knobs in tones.values() for key, p in knobs.items()}, "role")
    own = {role: real_tensor([p.value for p in knobs.values()]) for role, knobs in roles.items()}
    smooth, count = smoothed(scheme), len(names)
    path = Trajectory(smooth).for_lifetime()
    time, higher = path.crest((1 - SHARE) * lifetime)
    allowed = max(higher - path.crest(lifetime)[1], 1e-9)
    knobs = [smooth.protection.parameter(key) for key in roles["frequency"]]
    reach = min(knob.bounds[1] - knob.value for knob in knobs)
    reach = reach if math.isfinite(reach) else float(own["strength"].max())

    def fidelity(role: str, values: Tensor) -> Tensor:
        return fidelity_at(smooth, time, dict(zip(roles[role], values, strict=True)))

    step = _PHASE_STEP / lifetime
    tuning = _Expansion(lambda x: fidelity("frequency", own["frequency"] + x), count, step)
    rates = _Expansion(lambda x: fidelity("strength", own["strength"] * (1 + x)), count, _RATE_STEP)

    def limits(direction: np.ndarray) -> Limits:
        hertz = tuning.limits(direction, allowed, reach, 1 / HZ)
        return Limits(hertz, rates.limits(direction, allowed, _MOST_RATE_ERROR, 1))

    curvatures, directions = np.linalg.eigh(-tuning.hessian)
    listed = curvatures > max(curvatures[-1] / _STIFF**2, 2 * allowed / reach**2)
    combinations = []
    for direction in directions.T[listed][::-1][:_MOST_COMBINATIONS]:
        weights = direction / direction[abs(direction).argmax()]
        # A step along these weights moves their weighted sum by the square of their length.
        limit = tuning.limits(weights, allowed, reach, weights @ weights / HZ)
        shown = {n: round(w, 2) for n, w in zip(names, weights.tolist(), strict=True)}
        combinations.append(Combination({n: w for n, w in shown.items() if w}, limit))
    return CalibrationSheet(
        SHARE,
        smooth.protection.model_used(scheme.duration),
        {name: limits(row) for name, row in zip(names, np.eye(count), strict=True)},
        {name: limits(1.0 * (np.array(drives) == name)) for name in dict.fromkeys(drives)},
        combinations,
        Limits([-reach / HZ, reach / HZ], [-_MOST_RATE_ERROR, _MOST_RATE_ERROR]),
    )


class _Expansion:
    """A function near zero, with its Hessian from the gradients a step away."""

    def __init__(self, function: Callable[[Tensor], Tensor], count: int, step: float) -> None:
        def gradient(point: np.ndarray) -> np.ndarray:
            with torch.enable_grad():
                x = torch.tensor(point, requires_grad=True)
                return torch.autograd.grad(function(x), x)[0].numpy()

        self._function = function
        rows = np.array([gradient(step * row) - gradient(-step * row) for row in np.eye(count)])
        self.hessian = (rows + rows.T) / (4 * step)

    def limits(self, direction: np.ndarray, allowed: float, reach: float, unit: float) -> Range:
        """The steps down and up that lose `allowed`; None for one beyond `reach`."""
        curvature = max(-direction @ self.hessian @ direction, 1e-300)
        before = self._at(0 * direction)

        def limit(sign: int) -> float | None:
            @cache
            def excess(step: float) -> float:
                return before - self._at(sign * step * direction) - allowed if step else -allowed

            low, high = 0.0, min(reach, math.sqrt(2 * allowed / curvature))
            while excess(high) < 0:
                if high >= reach:
                    return None
                low, high = high, min(reach, 1.7 * high)
            return sign * unit * scipy.optimize.brentq(excess, low, high, xtol=0.02 * high)

        return [limit(-1), limit(1)]

    def _at(self, point: np.ndarray) -> float:
        with torch.no_grad():
            return float(self._function(torch.from_numpy(point)))
