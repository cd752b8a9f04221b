"""From a predicted mean to the values of a curve: its own scale, offset, detuning and phase.

Those are fitted anew for each prediction, so that the outer fit sees only the device's values.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

from qecnet.fitting.curves import Curve
from qecnet.units import HZ

_OVERSAMPLING = 4
_RIVALS = 2
_MOST_TRIED = 2e7  # detunings times points


class Reading(NamedTuple):
    values: np.ndarray  # what the curve should show
    slopes: np.ndarray  # [point, variable], with the curve's own values held
    own_slopes: np.ndarray  # [point, each of those]
    own: dict[str, float]


def read_out(curve: Curve, predicted: np.ndarray, is_ramsey: bool) -> Reading:
    """For the complex mean and its derivatives, shape (1 + p, points)."""
    weights = 1 / curve.errors if curve.errors is not None else np.ones(len(curve.times))
    own, columns = {}, []
    if is_ramsey:
        detuning, phase = _fringe(curve, predicted[0], weights)
        predicted = predicted * np.exp(1j * (detuning * curve.times + phase)) / 2
        columns = [-predicted[0].imag * curve.times, -predicted[0].imag]
        predicted[0] += 0.5
        own = {"detuning_hz": detuning / HZ, "phase_rad": math.remainder(phase, math.tau)}
    scale, offset, mean = 1.0, 0.0, predicted[0].real
    if curve.is_raw:
        columns += [mean, np.ones(len(mean))]
        scale, offset = np.linalg.lstsq((columns[-2:] * weights).T, curve.values * weights)[0]
        own |= {"scale": float(scale), "offset": float(offset)}
    own_slopes = np.reshape(columns, (-1, len(mean))).T
    return Reading(scale * mean + offset, scale * predicted[1:].real.T, own_slopes, own)


def _fringe(curve: Curve, contrast: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The detuning and the phase: the best on a grid up to the Nyquist frequency, and refined."""
    times, data = curve.times, curve.values * weights
    step, gap = math.pi / (_OVERSAMPLING * times[-1]), np.median(np.diff(np.unique(times)))
    count = int(min(math.pi / gap / step, _MOST_TRIED / len(times)))
    # A contrast that turns by itself tells the sign of the detuning. Otherwise it is positive.
    turns = abs(contrast.imag).max() > 1e-3 * abs(contrast).max()
    grid = step * np.arange(-count * turns, count) + step / 2

    def linear(detunings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """With a free size and offset: the factor on the turning contrast, and what is left."""
        turned = contrast * np.exp(1j * np.outer(detunings, times))
        basis = np.stack([turned.real, -turned.imag, np.ones(turned.shape)], 2) * weights[:, None]
        gram = basis.mT @ basis
        gram += 1e-12 * np.trace(gram, axis1=1, axis2=2)[:, None, None] * np.eye(3)
        factors = np.linalg.solve(gram, basis.mT @ data[:, None])
        return factors[:, 0, 0] + 1j * factors[:, 1, 0], data - (basis @ factors)[..., 0]

    chunks = np.array_split(grid, 1 + len(grid) * len(times) // 2**19)
    costs = np.concatenate([(linear(chunk)[1] ** 2).sum(1) for chunk in chunks])
    around = np.pad(costs, 1, constant_values=np.inf)
    dips = np.flatnonzero((costs <= around[:-2]) & (costs <= around[2:]))
    fit = partial(scipy.optimize.least_squares, x_scale="jac", ftol=1e-12, xtol=1e-12, method="lm")

    def misses(x: np.ndarray) -> np.ndarray:
        return (1 + (contrast * np.exp(1j * (x[0] * times + x[1]))).real) / 2 * weights - data

    def refined(guess: float) -> tuple[float, float, float]:
        found = fit(lambda x: linear(x)[1][0], [guess])
        both = found.x[0], float(np.angle(linear(found.x)[0][0]))
        if not curve.is_raw:
            both = (found := fit(misses, both)).x
        return found.cost, *both

    # A beat has a mirror image that fits nearly as well, and the grid is too coarse to choose.
    return min(map(refined, grid[dips[np.argsort(costs[dips])[: 1 + _RIVALS * turns]]]))[1:]
