"""`fit_curves`: a config's free values, with their covariance and the fit's warnings."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from qecnet.config import Config
from qecnet.config.error_bars import key_of
from qecnet.fitting import diagnostics
from qecnet.fitting.curves import Curve
from qecnet.fitting.descent import least_squares
from qecnet.fitting.problem import Problem, Trial, Variable
from qecnet.fitting.readout import Reading
from qecnet.solvers.threads import one_thread
from qecnet.units import HZ

FORMAT_VERSION = 1

_STORED_UNITS = {"rad/us": ("Hz", HZ), "us": ("s", 1e6), "rad": ("rad", 1.0), "": ("", 1.0)}


@dataclass
class Fit:
    """The values that explain some curves best. Rates are in rad/µs, and times in µs.

    Attributes:
        values: by each key of `fit.free`.
        errors: one standard deviation of each.
        covariance: of the values, in that order.
        warnings: sentences on why they may not mean what they seem to.
        config: with those values in place.
        variables: the free values, and then those that were held but have errors.
        correlations: between all of those.
        curves: as they were read.
        readings: what the fitted model gives for each.
    """

    values: dict[str, float]
    errors: dict[str, float]
    covariance: np.ndarray
    warnings: list[str]
    config: Config = field(repr=False)
    variables: list[Variable] = field(repr=False)
    correlations: np.ndarray = field(repr=False)
    curves: list[Curve] = field(repr=False)
    readings: list[Reading] = field(repr=False)

    def as_data(self) -> dict[str, Any]:
        """The content of `fit.json`, in Hz and s."""
        units = [_STORED_UNITS[each.start.unit] for each in self.variables[: len(self.values)]]
        sizes = np.array([size for _, size in units])
        values = {
            key: {"value": value / size, "error": self.errors[key] / size, "unit": unit}
            for (key, value), (unit, size) in zip(self.values.items(), units, strict=True)
        }
        curves = [
            {"name": curve.name, "points": len(curve.times), "skipped_rows": curve.skipped}
            | {"residual_rms": float(np.sqrt(np.mean((curve.values - reading.values) ** 2)))}
            | reading.own
            for curve, reading in zip(self.curves, self.readings, strict=True)
        ]
        return {
            "format_version": FORMAT_VERSION,
            "values": values,
            "covariance": (self.covariance / np.outer(sizes, sizes)).tolist(),
            "curves": curves,
            "warnings": self.warnings,
        }


@torch.no_grad()
def fit_curves(config: Config, progress: Callable[[int, float], None] | None = None) -> Fit:
    """Fit the free values of a device to all its curves together, through its full model.

    Args:
        config: of a device, with a table `[fit]`.
        progress: called after each solve, with the number of solves so far and the root mean
            square of the residuals.

    Returns:
        The values, their covariance, and warnings. No file is written.

    Example:
        >>> import numpy as np
        >>> from qecnet.config.loading import config_of
        >>> from qecnet.fitting import fit_curves
        >>> times = np.linspace(0, 40, 9)
        >>> np.savetxt("t1.csv", np.c_[times, np.exp(-times / 12)], header="t_us p")
        >>> curve = {"file": "t1.csv", "time": "t_us", "value": "p", "observe": "photons:q"}
        >>> config = config_of({
        ...     "modes": {"q": {"levels": 2, "frequency": "5 GHz", "t1": "20 us"}},
        ...     "fit": {"free": ["q.t1"], "curves": [curve | {"start": {"q": "|1>"}}]},
        ... })
        >>> round(fit_curves(config).values["q.t1"], 2)
        12.0
    """
    solves = 0

    def show(trial: Trial) -> None:
        nonlocal solves
        solves += 1
        if progress:
            progress(solves, float(np.sqrt(np.mean(np.concatenate(trial.residuals) ** 2))))

    problem = Problem(config, show)
    with one_thread():
        x, trial, converged = least_squares(problem)
        own, variance = diagnostics.inverse(problem, trial)
        gain, free = own @ trial.jacobian.T / variance, problem.variables
        warnings = [] if converged else ["the fit did not converge: start it nearer to the truth"]
        warnings += diagnostics.doubts(problem, x, trial, own)
        warnings += diagnostics.cutoff_doubts(problem, x, trial, gain, np.sqrt(own.diagonal()))
        held, covariance = _with_held_errors(problem, x, own, gain)
    scales = np.array([each.scale for each in free + held])
    covariance, count = covariance * np.outer(scales, scales), len(free)
    errors = np.sqrt(covariance.diagonal())
    return Fit(
        {each.key: float(each.at(at)) for each, at in zip(free, x, strict=True)},
        {each.key: float(error) for each, error in zip(free, errors, strict=False)},
        covariance[:count, :count],
        warnings,
        problem.config_at(x),
        free + held,
        covariance / np.outer(errors, errors),
        problem.curves,
        trial.readings,
    )


def _with_held_errors(
    problem: Problem, x: np.ndarray, own: np.ndarray, gain: np.ndarray
) -> tuple[list[Variable], np.ndarray]:
    """Values that are held pass their errors on. Returns those, and the covariance of all."""
    if not (pairs := problem.held_with_errors()):
        return [], own
    held, errors = [each for each, _ in pairs], np.array([e / each.scale for each, e in pairs])
    given: Any = problem.config.uncertainty
    theirs = given.matrix([key_of(each.place) for each in held]) * np.outer(errors, errors)
    follows = np.vstack([-gain @ problem.trial(x, held).jacobian, np.eye(len(held))])
    return held, follows @ theirs @ follows.T + np.pad(own, (0, len(held)))
