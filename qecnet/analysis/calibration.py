"""The calibration sheet: how far each tone may be off before 5% of the lifetime is gone.

The fidelity at the end of the lifetime is expanded to second order in the tones' frequencies, and
in their rates. That gives the combinations, and a guess of each limit, which is then found in the
model itself. The decoder is taken to be tuned on the tones as they are played.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from qecnet.analysis.response import Response
from qecnet.devices.tables import tone_names
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.units import HZ

SHARE = 0.05  # of the lifetime

_PHASE_STEP = 0.2  # rad over the lifetime
_RATE_STEP = 0.05
_MOST_RATE_ERROR = 0.5
_MOST_COMBINATIONS = 6
_MOST_WORK = 2e8  # tones × steps × elements of ρ: a few minutes
_STIFF = 10  # how much looser than the tightest a combination may be, and still be listed


def is_affordable(scheme: Scheme, lifetime: float) -> bool:
    assert scheme.device
    return len(scheme.tones) * lifetime * scheme.device.linewidth * scheme.size**2 < _MOST_WORK


def calibration_sheet(scheme: Scheme, lifetime: float) -> dict[str, Any]:
    """`tones`, `drives` and `combinations`, as `docs/hardware.md` explains them."""
    if not scheme.device or not scheme.tones:
        raise InputError("a calibration sheet is of the tones of a device")
    response, count = Response(scheme), len(scheme.tones)
    allowed = SHARE * response.fidelity_per_lifetime(lifetime)
    strongest, drives = max(t.rate for t in scheme.tones), [t.drive for t in scheme.tones]
    tuning = _Expansion(
        lambda x: response.fidelity(lifetime, errors=x), count, _PHASE_STEP / lifetime
    )
    rates = _Expansion(lambda x: response.fidelity(lifetime, gains=1 + x), count, _RATE_STEP)

    def limits(direction: np.ndarray) -> dict[str, Any]:
        return {
            "frequency_hz": tuning.limits(direction, allowed, strongest, 1 / HZ),
            "rate_fraction": rates.limits(direction, allowed, _MOST_RATE_ERROR, 1),
        }

    names = tone_names(drives)
    curvatures, directions = np.linalg.eigh(-tuning.hessian)
    listed = curvatures > max(curvatures[-1] / _STIFF**2, 2 * allowed / strongest**2)
    combinations = []
    for direction in directions.T[listed][::-1][:_MOST_COMBINATIONS]:
        weights = direction / direction[abs(direction).argmax()]
        # A step along these weights moves their weighted sum by the square of their length.
        limit = tuning.limits(weights, allowed, strongest, weights @ weights / HZ)
        shown = {n: round(w, 2) for n, w in zip(names, weights.tolist(), strict=True)}
        combinations.append({"weights": {n: w for n, w in shown.items() if w}, "sum_hz": limit})
    return {
        "lifetime_share": SHARE,
        "model": "averaged" if response.averaged else "full",
        "tones": {name: limits(row) for name, row in zip(names, np.eye(count), strict=True)},
        "drives": {
            name: limits(1.0 * (np.array(drives) == name)) for name in dict.fromkeys(drives)
        },
        "combinations": combinations,
    }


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

    def limits(
        self, direction: np.ndarray, allowed: float, reach: float, unit: float
    ) -> list[float | None]:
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
            return sign * unit * scipy.optimize.brentq(excess, low, high, xtol=0.04 * high)

        return [limit(-1), limit(1)]

    def _at(self, point: np.ndarray) -> float:
        with torch.no_grad():
            return float(self._function(torch.from_numpy(point)))
