"""How large an error of some settings may be, before it costs a given amount.

Both calibration sheets (`calibration.py` and `flip_calibration.py`) solve

    loss(s·u) = allowed

for the smallest step s along a direction u in the space of errors. The *loss* is whatever an
error costs, such as fidelity or lifetime. It is slow to evaluate, so the search starts from the
root of a parabola,

    loss(s·u) ≈ slope·s + ½ curvature·s².

`first_crossing.py` goes on from there. The parabola comes from two trials of the loss itself, or
from the second-order expansion of a smooth stand-in f, whose decrease is about the loss:

    f(x) ≈ f(0) + g·x + ½ xᵀHx.
"""

import itertools
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.first_crossing import NO_FRINGES, Fringes, first_crossing
from qecnet.parallel.interface import Mapper

Range = list[float | None]  # the limit downward and upward; None where there is none within reach


class Expansion(NamedTuple):
    """The derivatives at zero of a smooth function of the errors, whose decrease is about the loss.

    Attributes:
        gradient: shape (count,).
        hessian: shape (count, count).
    """

    gradient: np.ndarray
    hessian: np.ndarray

    @classmethod
    def from_gradients(cls, function: Callable[[Tensor], Tensor], step: float) -> "Expansion":
        """By central differences of the gradient of a `function` of one variable."""
        upward = _gradient_at(function, np.array([step]))
        downward = _gradient_at(function, np.array([-step]))
        curvature = (upward - downward) / (2 * step)
        return cls((upward + downward) / 2, np.diag(curvature))

    @classmethod
    def from_values(
        cls, function: Callable[[Tensor], float], count: int, step: float, mapper: Mapper = map
    ) -> "Expansion":
        """By central differences of a `function` of `count` variables, on and between the axes."""
        if not count:
            return cls(np.zeros(0), np.zeros((0, 0)))
        axes = np.eye(count)
        pairs = list(itertools.combinations(range(count), 2))
        directions = np.array([*axes, *(axes[first] + axes[second] for first, second in pairs)])
        points = step * np.vstack([np.zeros(count), directions, -directions])
        centre, *others = mapper(function, torch.from_numpy(points).unbind())
        upward, downward = np.split(np.array(others), 2)

        gradient = (upward - downward)[:count] / (2 * step)
        curvatures = (upward + downward - 2 * centre) / step**2  # uᵀHu for each direction u
        hessian = np.diag(curvatures[:count])
        for (first, second), curvature in zip(pairs, curvatures[count:], strict=True):
            mixed = (curvature - curvatures[first] - curvatures[second]) / 2
            hessian[first, second] = mixed
            hessian[second, first] = mixed
        return cls(gradient, hessian)


def _gradient_at(function: Callable[[Tensor], Tensor], point: np.ndarray) -> np.ndarray:
    with torch.enable_grad():
        variables = torch.tensor(point, requires_grad=True)
        (gradient,) = torch.autograd.grad(function(variables), variables)
        return gradient.numpy()


class LimitFinder(NamedTuple):
    """Finds the limits of one loss, along any direction.

    Attributes:
        loss: the true loss, as a function of the errors.
        guide: an expansion that predicts the loss; or else a step, at which the loss is tried on
            both sides.
        fringes: how the loss may oscillate with the errors.
    """

    loss: Callable[[Tensor], float]
    guide: Expansion | float
    fringes: Fringes | None = None

    def limits(self, direction: np.ndarray, allowed: float, reach: float, unit: float) -> Range:
        """The first steps against and along a direction at which the loss is the allowed one.

        Args:
            direction: the errors for a step of 1, shape (count,).
            allowed: the loss at a limit.
            reach: the longest step that is tried. A limit beyond it is None.
            unit: a factor that converts a step to the unit of the result.
        """

        def relative_loss(sign: int, step: float) -> float:
            return self.loss(torch.from_numpy(sign * step * direction)) / allowed

        guide = self.guide
        known: dict[int, dict[float, float]] = {-1: {}, 1: {}}
        if isinstance(guide, Expansion):
            slope = -guide.gradient @ direction / allowed
            curvature = -direction @ guide.hessian @ direction / allowed
        else:
            downward = relative_loss(-1, guide)
            upward = relative_loss(1, guide)
            known = {-1: {guide: downward}, 1: {guide: upward}}
            slope = (upward - downward) / (2 * guide)
            curvature = (upward + downward) / guide**2

        limits: Range = []
        for sign in (-1, 1):
            guess = _root_of_parabola(sign * slope, curvature)
            fringes = self.fringes.along(sign * direction) if self.fringes else NO_FRINGES
            step = first_crossing(partial(relative_loss, sign), guess, reach, fringes, known[sign])
            limits.append(None if step is None else float(sign * unit * step))
        return limits


def _root_of_parabola(slope: float, curvature: float) -> float:
    """The positive root s of slope·s + ½ curvature·s² = 1, or huge if there is none."""
    # This form of the quadratic formula also holds when the curvature is zero.
    denominator = slope + math.sqrt(slope**2 + 2 * max(curvature, 0.0))
    return 2 / max(denominator, 1e-300)
