"""An average over several drifts, on a sparse grid that is refined until it converges.

Let A(l) be the average on the product of each drift's rule at the levels l = (l₁, l₂, …). The exact
average is the sum of the differences

    Δ(l) = Πᵢ (1 − Sᵢ) A(l),    where Sᵢ lowers lᵢ by one,

over all l. Most of them are tiny. So the one that is predicted to be largest is added next, until
the predictions for the rest are within the tolerance. See Gerstner and Griebel, Computing 71, 65
(2003).
"""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

Levels = tuple[int, ...]

# The decrease of the differences is trusted to continue only once they are below this.
_MAX_EXTRAPOLATED_DIFFERENCE = 0.03


class Combination(NamedTuple):
    """A sparse grid: the factor on the average of each product grid, and the estimated error."""

    factors: dict[Levels, int]
    error: float


def converge(
    average: Callable[[Levels], Tensor],
    degrees: Sequence[Sequence[int]],
    tolerance: float,
    extrapolates: bool,
) -> Combination:
    """Refine a sparse grid until its estimated error is within the `tolerance`, or levels run out.

    Args:
        average: gives A(l). The error is the largest norm along its last axis.
        degrees: for each drift, the highest polynomial degree of each of its levels.
        tolerance: of that error.
        extrapolates: whether the error of a rule may be predicted from how fast the differences
            fall. Otherwise it is taken to be as large as the last difference.
    """
    average = cache(average)
    origin = (0,) * len(degrees)
    sizes = {origin: 1.0}  # the norm of each Δ that has been computed
    factors = Counter({origin: 1})
    while True:
        predictions = {
            levels: _predicted_size(levels, sizes, degrees, extrapolates)
            for levels in _next_candidates(sizes, degrees)
        }
        error = sum(predictions.values())
        chosen = max(predictions, key=lambda levels: predictions[levels], default=origin)
        has_run_out = any(level == len(each) for level, each in zip(chosen, degrees, strict=True))
        if error <= tolerance or has_run_out:
            nonzero_factors = {grid: factor for grid, factor in factors.items() if factor != 0}
            return Combination(nonzero_factors, error)

        terms = dict(_terms_of_difference(chosen))
        difference = torch.stack([sign * average(grid) for grid, sign in terms.items()]).sum(0)
        sizes[chosen] = torch.linalg.vector_norm(difference, dim=-1).max().item()
        factors.update(terms)  # a Counter adds the signs to its factors


def _lowered(levels: Levels, *axes: int) -> Levels:
    return tuple(level - 1 if axis in axes else level for axis, level in enumerate(levels))


def _raised(levels: Levels, axis: int) -> Levels:
    return (*levels[:axis], levels[axis] + 1, *levels[axis + 1 :])


def _active_axes(levels: Levels) -> list[int]:
    return [axis for axis, level in enumerate(levels) if level > 0]


def _terms_of_difference(levels: Levels) -> Iterator[tuple[Levels, int]]:
    """Each product grid in Δ(levels), with its sign."""
    active = _active_axes(levels)
    for count in range(len(active) + 1):
        for axes in itertools.combinations(active, count):
            yield _lowered(levels, *axes), (-1) ** count


def _next_candidates(sizes: dict[Levels, float], degrees: Sequence[Sequence[int]]) -> list[Levels]:
    """The levels that have not been computed, although all those just below them have.

    They include a level beyond a drift's last one, whose predicted size is the error that is left.
    """
    candidates = set()
    for levels, axis in itertools.product(sizes, range(len(degrees))):
        is_exact = degrees[axis][levels[axis]] == 1  # the two nodes of a telegraph
        raised = _raised(levels, axis)
        is_ready = all(_lowered(raised, each) in sizes for each in _active_axes(raised))
        if is_ready and not is_exact and raised not in sizes:
            candidates.add(raised)
    return sorted(candidates)


def _predicted_size(
    levels: Levels, sizes: dict[Levels, float], degrees: Sequence[Sequence[int]], extrapolates: bool
) -> float:
    """Predict the norm of Δ(levels) from the `sizes` of the differences below it."""
    active = _active_axes(levels)
    if len(active) > 1:
        return _predicted_interaction(levels, sizes)

    (axis,) = active
    level = levels[axis]
    if level == 1:  # nothing is known of this drift yet, so it must be tried
        return math.inf
    last = sizes[_lowered(levels, axis)]
    if level == 2 or not extrapolates or last > _MAX_EXTRAPOLATED_DIFFERENCE:
        return last

    # A difference is about the error of the rule below it, which falls geometrically with degree.
    before_last = sizes[_lowered(_lowered(levels, axis), axis)]
    lowest, middle, highest = degrees[axis][level - 3 : level]
    ratio = last / before_last if last < before_last else 1.0
    exponent = min(2, (highest - middle) / (middle - lowest))
    return last * ratio**exponent


def _predicted_interaction(levels: Levels, sizes: dict[Levels, float]) -> float:
    """Predict the norm of a Δ of several drifts, assuming that the effects of any two multiply."""
    predictions = []
    for first_axis, second_axis in itertools.combinations(_active_axes(levels), 2):
        first = sizes[_lowered(levels, first_axis)]
        second = sizes[_lowered(levels, second_axis)]
        below_both = sizes[_lowered(levels, first_axis, second_axis)]
        if sum(levels) == 2:  # nothing is known yet of how much of the state the two act on
            predictions.append(min(first, second))
        else:
            # The prediction must not exceed either neighbour, and the divisor must not be zero.
            divisor = max(below_both, first, second, math.ulp(0))
            predictions.append(first * second / divisor)
    return max(predictions)
