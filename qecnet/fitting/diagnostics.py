"""A fit's covariance, and the reasons not to trust it."""

from collections.abc import Iterator

import numpy as np
from scipy.stats import chi2

from qecnet.errors import InputError, SolverError
from qecnet.fitting.prediction import TOLERANCE
from qecnet.fitting.problem import Problem, Trial

_RARE = 1e-4  # nominal odds of a false alarm; on short curves the true ones are ten times that
_MOST_LAGS = 10
_WIDEST = 10.0  # scales: the error of a value that the curves leave open
_ALIKE = 0.995  # a correlation
_MOST_SHIFT = 0.5  # errors, by which more levels may move a value


def misfits(problem: Problem, trial: Trial) -> list[str]:
    """What is wrong with each curve whose residuals are not noise."""
    found, odds = [], _RARE / len(problem.curves)
    for curve, residuals in zip(problem.curves, trial.residuals, strict=True):
        size, count = np.sqrt(np.mean(residuals**2)), len(residuals)
        if size < 10 * TOLERANCE * np.ptp(curve.values):  # the solver's own error
            continue
        scaled = residuals if curve.errors is None else residuals / curve.errors
        if _ljung_box(scaled) < odds:
            scatter = _between_neighbours(residuals)
            found.append(
                f"{curve.name} has a pattern, at {size:.2g} against a scatter of {scatter:.2g}"
            )
        elif curve.errors is not None and chi2.sf(total := scaled @ scaled, count) < odds:
            found.append(f"{curve.name} is off by {np.sqrt(total / count):.2g} times its errors")
    return found


def noise_in(residuals: np.ndarray, fitted: float) -> float:
    """The size of the noise, less any pattern. Each `fitted` value has taken up one point."""
    if residuals.any() and _ljung_box(residuals) < _RARE:
        return _between_neighbours(residuals)
    return float(np.sqrt(residuals @ residuals / max(1.0, len(residuals) - fitted)))


def _between_neighbours(residuals: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.diff(residuals) ** 2) / 2))


def _ljung_box(residuals: np.ndarray) -> float:
    """The odds that noise is as correlated from point to point. A common offset counts too."""
    count = len(residuals)
    lags = np.arange(1, min(_MOST_LAGS, max(1, count // 5)) + 1)
    products = np.array([residuals[lag:] @ residuals[:-lag] for lag in lags]) / (
        residuals @ residuals
    )
    return float(chi2.sf(count * (count + 2) * np.sum(products**2 / (count - lags)), len(lags)))


def inverse(problem: Problem, trial: Trial) -> tuple[np.ndarray, float]:
    """The covariance of x, from the Jacobian's SVD; and the variance of a weighted point.

    That variance is 1 if all curves give errors that explain their residuals. Otherwise it is
    that of the residuals.
    """
    count = len(problem.variables)
    if trial.freedom <= count:
        raise InputError(f"the curves have too few points for {count} free values and their own")
    is_given = all(curve.errors is not None for curve in problem.curves)
    variance = float(trial.weighted @ trial.weighted / (trial.freedom - count))
    if is_given:
        variance = max(1.0, variance) if misfits(problem, trial) else 1.0
    _, sizes, directions = np.linalg.svd(trial.jacobian[:, :count], full_matrices=False)
    variance = max(variance, 1e-30)
    return directions.T / (sizes**2 / variance + _WIDEST**-2) @ directions, variance


def doubts(problem: Problem, x: np.ndarray, trial: Trial, covariance: np.ndarray) -> Iterator[str]:
    """Of the residuals, of each value, and of each pair."""
    if found := misfits(problem, trial):
        others = f", nor are those of {len(found) - 1} more curves" * bool(found[1:])
        yield (
            f"the residuals are not noise ({found[0]}){others}. So the model leaves something "
            "out, or a value that is held is wrong, and the true errors may be far larger"
        )
    errors, keys = np.sqrt(covariance.diagonal()), [each.key for each in problem.variables]
    is_alike = abs(covariance / np.outer(errors, errors)) - np.eye(len(x)) > _ALIKE
    for one, other in np.argwhere(np.triu(is_alike)):
        yield (
            f"the curves cannot tell {keys[one]} and {keys[other]} apart: they fix only a "
            "combination of the two. Hold one, or add a curve that depends on one alone"
        )
    for index, variable in enumerate(problem.variables):
        step = errors[index] * np.eye(len(x))[index]
        if errors[index] > _WIDEST / 2 and not is_alike[index].any():
            yield f"the curves do not determine {variable.key}, or cannot tell it from the others"
        elif x[index] - variable.lowest < min(errors[index], 1) / 2:
            yield f"{variable.key} is at its bound of zero, so its error is only an upper limit"
        elif why := _refusal(problem, x, step * min(0.25, 0.01 / errors[index])):
            yield f"{variable.key} is at its bound, so its error means little. Just past it, {why}"
        elif errors[index] > abs(variable.at(x[index])) / variable.scale and variable.is_positive:
            yield f"the curves hardly determine {variable.key}: its error exceeds its value"


def _refusal(problem: Problem, x: np.ndarray, step: np.ndarray) -> str:
    for point in (x + step, x - step):
        try:
            problem.config_at(point)
        except InputError as error:
            return str(error).removeprefix("Value error, ")
    return ""


def cutoff_doubts(
    problem: Problem, x: np.ndarray, trial: Trial, gain: np.ndarray, errors: np.ndarray
) -> Iterator[str]:
    """Whether one more level of a mode would move a value. `gain` turns residuals into moves."""
    device = problem.config_at(x).build_device()
    for index, mode in enumerate(device.modes):
        if not device.can_grow(index) or mode.oscillator is False:
            continue
        dims = np.add(device.dims, np.arange(len(device.dims)) == index).tolist()
        try:
            moves = abs(gain @ (problem.trial(x, dims=dims).weighted - trial.weighted)) / errors
        except (InputError, SolverError) as error:
            yield f"the cutoff of {mode.name} could not be checked: {error}"
            continue
        if moves.max() > _MOST_SHIFT and (moves * errors).max() > 100 * TOLERANCE:
            yield (
                f"the fit leans on the cutoff of {mode.name}: one more level moves "
                f"{problem.variables[moves.argmax()].key} by {moves.max():.1f} errors. Raise its "
                "levels, or if it has no more, say oscillator = false"
            )
