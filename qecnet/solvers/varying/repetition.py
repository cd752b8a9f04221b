"""Whether the operators repeat with a claimed period, and whether their derivatives do."""

import math

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.solvers.varying.captured import trained_tensors
from qecnet.solvers.varying.edges import Side, random_direction, sides_of_edges
from qecnet.solvers.varying.expansion import Fitted, series_on
from qecnet.solvers.varying.factors import Factor
from qecnet.solvers.varying.functions import Function
from qecnet.solvers.varying.panels import DEGREE, Panels, is_single, merged

_FEWEST_LOOKS = 512
_USUAL_LOOKS = 8192  # at most, at a coefficient; a whole matrix gets only the fewest
_MOST_LOOKS = 500_000  # if `max_step` asks for them
_GRADIENT_LOOKS = 256
_PHASES = 509  # in a period, to which looks are rounded so that they share their references
_ODD = (3 - 5**0.5) / 2  # a share of an interval at which no user puts an edge


def check_period(
    fitted: Fitted, period: float, end: float, max_step: float | None, tolerance: float
) -> None:
    """Refuse it if taking the first period for all would change ∫‖𝓛‖dt by over `tolerance`."""
    factor, weights, own = fitted
    if len(factor.knots) and factor.envelope(np.zeros(1)).requires_grad:
        raise InputError("trained samples at `times` have no period: give a function of t")
    edges = merged([factor.knots, own.edges if own else np.empty(0)], period)
    with torch.no_grad():
        panels = Panels(edges, series_on(edges, factor.degree + DEGREE * bool(own), factor, own))
    times, phases = _times_to_compare(factor, edges, end, max_step)
    if len(times):
        errors = _mismatch(factor, panels, times, phases, weights)
        cells = np.diff(np.concatenate([[period], (times[1:] + times[:-1]) / 2, [end]]))
        if (total := errors @ cells) > tolerance:
            why = f"That may change the result by {min(total, 1):.1g}"
            raise _refusal(period, times[errors.argmax()], why)
    _check_jumps(fitted, panels, end, tolerance)


def _times_to_compare(
    factor: Factor, edges: np.ndarray, end: float, max_step: float | None
) -> tuple[np.ndarray, np.ndarray]:
    """Sorted times after the first period, and their phases."""
    period = edges[-1]
    count = max(_FEWEST_LOOKS, int(min(4 * end / period, _USUAL_LOOKS) * (factor.size == 1)))
    if max_step and count < (asked := math.ceil(end / max_step)) <= _MOST_LOOKS:
        count = asked
    times, phases = _looks(period, end, count)

    def within(edges: np.ndarray) -> np.ndarray:
        return (edges[:-1] + _ODD * np.diff(edges))[np.diff(edges) > 1e-13 * end]

    # Besides: each later sample, and each panel of the first period in the second and the last.
    repeated = [within(edges) + k * period for k in {1, *_last_periods(period, end)}]
    known = np.concatenate([within(merged([factor.knots], end)), *repeated])
    times, phases = np.append(times, known), np.append(phases, known % period)
    order = np.argsort(times)
    order = order[(times[order] > period) & (times[order] < end)]
    return times[order], phases[order]


def _last_periods(period: float, end: float) -> set[int]:
    """The last whole one, and the one that `end` cuts short."""
    last = math.ceil(end / period) - 1
    return {max(1, last - 1), last}


def _check_jumps(fitted: Fitted, panels: Panels, end: float, tolerance: float) -> None:
    """An edge that drifts differs only within slivers of time, which other looks would miss."""
    factor, period, (starts, ends) = fitted.factor, panels.edges[-1], panels.ends()
    jumps = abs(starts - np.roll(ends, 1, 0))
    is_jump = jumps.max(1) > 1e-5 * abs(starts).max()
    at, jumps = panels.edges[:-1][is_jump], jumps[is_jump]
    harm = (jumps * fitted.weights).max(1) * end / period / 2  # of each unit of the last drift
    slack = np.maximum(tolerance / (harm + 1e-300), 1e-14 * end)
    phases, sizes = np.append(at - slack, at + slack) % period, np.tile(jumps.max(1), 2)
    for last in _last_periods(period, end):
        kept = np.tile(slack < period / 2, 2) & (phases + last * period < end)
        if kept.any():
            times, ones = phases[kept] + last * period, np.ones(factor.size)
            moved = _mismatch(factor, panels, times, phases[kept], ones) > sizes[kept] / 2
            if moved.any():
                raise _refusal(period, times[moved][0], "An edge has drifted there")


def _refusal(period: float, time: float, why: str) -> InputError:
    return InputError(
        f"the operators do not repeat with period = {period:g} to within the tolerance: see t = "
        f"{time:g}. {why}. Give the period to all its digits and compute in double precision, "
        "or leave it out"
    )


def _looks(period: float, end: float, count: int) -> tuple[np.ndarray, np.ndarray]:
    """A time in each of `count` equal stretches after the first period, and its phase."""
    gap = (end - period) / count
    times = period + gap * (np.arange(count) + np.random.default_rng(0).uniform(0.25, 0.75, count))
    steps = max(_PHASES, math.ceil(4 * period / gap))
    repeats, step = np.divmod(np.floor(times / period * steps), steps)
    phases = (step + _ODD) / steps * period
    return repeats * period + phases, phases


def _mismatch(
    factor: Factor, panels: Panels, times: np.ndarray, phases: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The largest weighted difference from the first period, beyond what rounding explains."""
    series = abs(panels.series.numpy(force=True))
    slopes = 2 * np.arange(series.shape[1]) ** 2 @ series / np.diff(panels.edges)[:, None]
    size, found = series.sum(1).max(0), np.zeros(len(times))
    order, count = np.argsort(phases), max(1, 2**16 // factor.size)
    for chunk in np.split(order, range(count, len(order), count)):
        distinct, where = np.unique(phases[chunk], return_inverse=True)
        first, late = (factor.numbers(x) for x in (distinct, times[chunk]))
        rounding = 1e-6 if is_single(late) else 1e-15
        noise = rounding * (size + times[chunk, None] * slopes[panels.containing(phases[chunk])])
        excess = abs(late - first[where]) - np.minimum(noise, 1e-5 * size)
        found[chunk] = (np.maximum(excess, 0) * weights).max(1)
    return found


def tensors_that_break(fitted: Fitted, period: float, end: float, tolerance: float) -> list[Tensor]:
    """The trained tensors, such as a frequency, whose change would spoil the period."""
    factor, _, panels = fitted
    if not (factor.function and panels and torch.is_grad_enabled()):
        return []
    times, phases = _looks(period, end, _GRADIENT_LOOKS)
    times, phases = times[times < end], phases[times < end]
    trained = trained_tensors(factor.function.call, np.append(times, panels.edges[1:-1]))
    if not trained:
        return []
    leaves = [tensor.detach().requires_grad_() for tensor in trained]
    own = factor._replace(
        function=factor.function.with_tensors(list(zip(trained, leaves, strict=True)))
    )
    mixture = torch.as_tensor(np.random.default_rng(0).normal(size=(len(times), factor.size, 2)))

    def gradients(at: np.ndarray) -> tuple[Tensor, ...]:
        total = (torch.view_as_real(own.at(at)) * mixture).sum() + 0 * sum(map(_total, leaves))
        return torch.autograd.grad(total, leaves)

    found = []
    for tensor, first, late in zip(trained, gradients(phases), gradients(times), strict=True):
        is_double = tensor.real.dtype == torch.float64
        allowed = max(tolerance, 1e-13 * end / period if is_double else 1e-4)
        differs = (late - first).norm() > allowed * first.norm()
        if differs or _edges_differ(factor.function, panels, tensor, end):
            found.append(tensor)
    return found


def _total(tensor: Tensor) -> Tensor:
    return tensor.real.sum().cpu()


def _edges_differ(function: Function, panels: Panels, tensor: Tensor, end: float) -> bool:
    """Whether that tensor moves an edge of the second period unlike the same edge of the first."""
    period, nudge = panels.edges[-1], random_direction(tensor)
    allowed = 1e-5 if tensor.real.dtype == torch.float64 else 1e-2
    for index, sign, room in sides_of_edges(function, panels):
        if (time := panels.edges[index]) + period * (1 + sign * 1e-12) < end:
            sides = (Side(function, at, sign, room, 2 * period) for at in (time, time + period))
            swept = (side.swept(nudge) if side.trained else None for side in sides)
            first, second = (np.zeros(1) if x is None else x for x in swept)
            if not abs(second - first).max() <= allowed * abs(first).max():
                return True
    return False
