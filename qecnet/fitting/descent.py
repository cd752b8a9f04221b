"""Finding the least squares, and not the nearest local minimum."""

import math
from contextlib import suppress

import numpy as np
import scipy.optimize

from qecnet.errors import InputError, SolverError
from qecnet.fitting.diagnostics import misfits, noise_in
from qecnet.fitting.problem import Problem, Trial, Variable

_MOST_EVALUATIONS = 40
_NEGLIGIBLE = 1e-2  # a gain of χ², in units of the variance of one point
_WINDOWS = 1 / 4, 1 / 2, 1.0
_FACTORS = np.geomspace(0.1, 10, 17)  # on a value, in a scan
_REWEIGHTINGS = 3
_SAME_MINIMUM = 0.01
_SAME_WEIGHTS = 1.05


def least_squares(problem: Problem) -> tuple[np.ndarray, Trial, bool]:
    """The best x, its trial with derivatives, and whether the descent converged.

    An oscillating curve has a local minimum for each slip of a period, but its early part has few.
    So if the residuals are not noise, the fit starts again from a scan of the early part of each
    curve, and takes in more and more of it.
    """
    start = np.array([max(0.0, each.lowest + 0.1) for each in problem.variables])
    problem.trial(start)  # so that an error of the input is raised as it is
    if simpler := problem.without_tones():  # under tones, a detuning of either sign looks alike
        start = _descend(simpler, start, 1.0)[0]
    x, trial, converged = _reweighted(problem, start)
    if misfits(problem, trial) or not converged:
        for share in (_WINDOWS[0], _WINDOWS[-1]):
            other = scanned = _scanned(problem, start, share)
            for window in (each for each in _WINDOWS if each >= share):
                other, found, _ = _descend(problem, other, window)
            is_confirmed = np.allclose(other, x, 0, _SAME_MINIMUM) and not np.allclose(
                scanned, start
            )
            if _is_better(found, trial):
                x, trial, converged = _reweighted(problem, other)
            if is_confirmed or not misfits(problem, trial):
                break
    return x, trial, converged


def _is_better(one: Trial, other: Trial) -> bool:
    """By the likelihood, with each curve's scatter free."""

    def cost(trial: Trial) -> float:
        return sum(len(each) * math.log(np.mean(each**2) + 1e-300) for each in trial.residuals)

    return cost(one) < cost(other) - 1


def _reweighted(problem: Problem, x: np.ndarray) -> tuple[np.ndarray, Trial, bool]:
    """A curve without errors is weighted by the noise in its own residuals."""
    for _ in range(_REWEIGHTINGS):
        x, trial, converged = _descend(problem, x, 1.0)
        before, fitted = problem.scatters, [each.own_slopes.shape[1] for each in trial.readings]
        noises = map(noise_in, trial.residuals, np.add(fitted, len(x) / len(before)))
        floors = (1e-5 * np.std(curve.values) + 1e-300 for curve in problem.curves)
        problem.scatters = list(map(max, noises, floors))
        pairs = zip(problem.scatters, before, problem.curves, strict=True)
        ratios = [1.0 if curve.errors is not None else new / old for new, old, curve in pairs]
        if max(ratios) < _SAME_WEIGHTS * min(ratios):
            break
    return x, problem.weighed(trial.readings), converged


def _descend(problem: Problem, x: np.ndarray, share: float) -> tuple[np.ndarray, Trial, bool]:
    """SciPy's trust region. It steps back from values that no device can have."""
    first = problem.trial(x, problem.variables, share)
    moving = np.flatnonzero(first.jacobian.any(0))  # the others would only slow it down
    if not len(moving):
        return x, first, True
    seen = {x.tobytes(): first}

    def point_at(y: np.ndarray) -> np.ndarray:
        """The shift by one gives the trust region its first radius."""
        return x + np.bincount(moving, y - 1, len(x))

    def trial(y: np.ndarray) -> Trial:
        if (key := (point := point_at(y)).tobytes()) not in seen:
            seen[key] = first._replace(weighted=np.full(len(first.weighted), np.inf))
            with suppress(InputError, SolverError):
                seen[key] = problem.trial(point, problem.variables, share)
        return seen[key]

    lowest = np.minimum([each.lowest for each in problem.variables] - x + 1, 1 - 1e-9)
    found = scipy.optimize.least_squares(
        lambda y: trial(y).weighted,
        np.ones(len(moving)),
        lambda y: trial(y).jacobian[:, moving],
        bounds=(lowest[moving], np.inf),
        ftol=_NEGLIGIBLE / len(first.weighted),
        xtol=1e-7,
        gtol=None,
        max_nfev=_MOST_EVALUATIONS,
    )
    return point_at(found.x), trial(found.x), found.status > 0


def _scanned(problem: Problem, x: np.ndarray, share: float) -> np.ndarray:
    """Each value in turn moves to the best place on a grid."""

    def cost(point: np.ndarray) -> float:
        with suppress(InputError, SolverError):
            return float(np.sum(problem.trial(point, share=share).weighted ** 2))
        return math.inf

    for index, variable in enumerate(problem.variables):
        x = min(
            (
                np.where(np.arange(len(x)) == index, each, x)
                for each in [x[index], *_grid(variable)]
            ),
            key=cost,
        )
    return x


def _grid(variable: Variable) -> np.ndarray:
    """A frequency moves by a few periods over a curve; another value by up to tenfold."""
    if abs(variable.start.value) != variable.scale:
        steps = _FACTORS[::2]
        return np.maximum(np.concatenate([[0], steps, -steps]) * 3, variable.lowest + 0.01)
    return (_FACTORS - 1) * np.sign(variable.start.value)
