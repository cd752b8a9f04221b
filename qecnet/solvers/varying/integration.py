"""From operators that vary in time, as functions, to the states at the times asked for."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, SolverError
from qecnet.inputs import tensors
from qecnet.solvers.derivatives import any_order
from qecnet.solvers.varying.operators import Varying
from qecnet.solvers.varying.panels import sample
from qecnet.solvers.varying.periods import repeat
from qecnet.solvers.varying.timeline import Timeline

_MAX_STEP = 0.008  # of the span, so that a pulse of 2% is always seen
_ONLY_FIRST = "with operators that vary in time there are first derivatives only, by backward()"


def propagate(
    parts: Sequence[Varying],
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
    period: float | None = None,
    max_step: float | None = None,
    compiled: bool = False,
) -> Tensor:
    """As a `Solver`, for `parts` that are H and then the jump operators."""
    functions = [part.function for part in parts if part.function]

    def values(time: float) -> Tensor:
        return torch.cat([function(time) for function in functions])

    span = min(period or math.inf, float(times[-1]))
    fixed = [x for part in parts for x in part[:2] if x is not None]
    if tensors.is_transformed(values(span / 2), states, *fixed):
        raise InputError(_ONLY_FIRST)
    share = max(tolerance * span / times[-1], 1e-13)
    weights, knots = _weights(parts, span), [knot for part in parts for knot in part.knots]
    panels = sample(values, weights, span, knots, max_step or _MAX_STEP * span, share / 4)
    if span < times[-1]:
        _check_period(values, span, float(times[-1]))
    timeline = Timeline(parts, panels, share, compiled)

    def solve(start: Tensor, *sources: Tensor) -> Tensor:
        own = timeline.with_sources(sources)
        return own.run(start, times) if span == times[-1] else repeat(own, start, times, tolerance)

    def refuse(*_: Tensor) -> Tensor:
        raise SolverError(_ONLY_FIRST)

    return any_order(solve, refuse, states, *timeline.sources)


def _weights(parts: Sequence[Varying], span: float) -> np.ndarray:
    """How much an error of each function changes 𝓛."""
    weights = []
    for index, (constant, operators, function, _) in enumerate(parts):
        if function:
            own = (
                torch.full((constant.numel(),), float(len(constant)))
                if operators is None
                else operators.abs().sum(2).amax(1)
            )
            scale = own.numpy(force=True)
            typical = (
                abs(function(span / 2).numpy(force=True)) * scale
            ).max() + constant.detach().abs().max().item()
            weights.append(2 * scale * (max(typical, span**-0.5) if index else 1))
    return np.concatenate(weights)


def _check_period(values: Callable[[float], Tensor], period: float, end: float) -> None:
    rng = np.random.default_rng(0)
    for later in (period + (end - period) * rng.random(64)).tolist():
        one, other = values(later).detach(), values(later % period).detach()
        if (one - other).abs().max() > 1e-5 * max(1.0, float(other.abs().max())):
            raise InputError(
                f"the operators do not repeat with period = {period:g}: see t = {later:g}"
            )
