"""From operators that vary in time, as functions, to the states at the times asked for."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, LimitError, SolverError
from qecnet.inputs import tensors
from qecnet.solvers.derivatives import any_order, untraced
from qecnet.solvers.varying.captured import Pairs, tensors_read
from qecnet.solvers.varying.expansion import expand, factors_of, fit_factors
from qecnet.solvers.varying.factors import Factors
from qecnet.solvers.varying.operators import ONLY_FIRST, Varying
from qecnet.solvers.varying.periods import repeat
from qecnet.solvers.varying.repetition import check_period, tensors_that_break
from qecnet.solvers.varying.timeline import Timeline

_MAX_STEP = 0.008  # of the span, so that a pulse of 2% is always seen


def propagate(
    parts: Sequence[Varying],
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
    period: float | None = None,
    max_step: float | None = None,
    compiled: bool = False,
) -> Tensor:
    """As a `Solver`, for `parts` that are H and then the jump operators.

    `states`, `times` and `tolerance` are those of a `Solver`, and `period` and `max_step` those of
    `evolve`. Unless `compiled` is set, the steps stay in torch.
    """
    end = float(times[-1])
    span = min(period or math.inf, end)
    _refuse_transforms(parts, states, span * np.array([0.01, 0.5, 0.99]))
    share, gap = max(tolerance * span / end, 1e-13), max_step or _MAX_STEP * span
    fitted = fit_factors(parts, span, gap, share / 4)
    breaking: dict[int, Tensor] = {}
    for each in (each for own in fitted for each in own) if span < end else ():
        check_period(each, span, end, max_step, tolerance)
        breaking |= {id(x): x for x in tensors_that_break(each, span, end, tolerance)}
    if trained := list(breaking.values()):
        fixed = _with_tensors(parts, [(x, x.detach()) for x in trained])
        fitted = fit_factors(fixed, span, gap, share / 4)
    timeline = Timeline(*expand(parts, fitted, span), share, compiled)

    def solve(start: Tensor, *sources: Tensor) -> Tensor:
        own = timeline.with_sources(sources)
        return own.run(start, times) if span == end else repeat(own, start, times, tolerance)

    def refuse(*_: Tensor) -> Tensor:
        raise SolverError(ONLY_FIRST)

    def in_full(pairs: Pairs) -> Tensor:
        own = _with_tensors(parts, pairs)
        return propagate(own, states.detach(), times, tolerance, None, gap, compiled)

    path = any_order(solve, refuse, states, *timeline.sources)
    return path + _InFull.apply(in_full, path.detach(), tolerance, *trained) if trained else path


def _refuse_transforms(parts: Sequence[Varying], states: Tensor, times: np.ndarray) -> None:
    given = [states, *(x for part in parts for x in part[:2] if x is not None)]
    for factor in (factor for part in parts for factor in factors_of(part)):
        given.append(factor.envelope(times))
        if factor.function:
            given += tensors_read(factor.function.call, times)
    if tensors.is_transformed(*given):
        raise InputError(ONLY_FIRST)


def _with_tensors(parts: Sequence[Varying], pairs: Pairs) -> list[Varying]:
    changed = []
    for part in parts:
        factors = [
            factor._replace(function=factor.function and factor.function.with_tensors(pairs))
            for factor in factors_of(part)
        ]
        function = Factors(factors, part.constant.device) if factors else None
        changed.append(part._replace(function=function))
    return changed


class _InFull(torch.autograd.Function):
    """Zero, with the gradient for tensors that break the period, from a solve without it."""

    @staticmethod
    def forward(
        ctx: Any, solve: Callable[[Pairs], Tensor], path: Tensor, tolerance: float, *trained: Tensor
    ) -> Tensor:
        ctx.given = solve, path, tolerance, trained
        return torch.zeros_like(path)

    @staticmethod
    @untraced
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise SolverError(ONLY_FIRST)
        solve, path, tolerance, trained = ctx.given
        leaves = [tensor.detach().requires_grad_() for tensor in trained]
        why = "a trained tensor changes the period, so its gradient needs every period in turn"
        with torch.enable_grad():
            try:
                again = solve(list(zip(trained, leaves, strict=True)))
            except (SolverError, LimitError) as error:
                raise SolverError(
                    f"{why}, and there are too many. Detach it, or shorten the evolution"
                ) from error
        if (again - path).abs().max() > max(100 * tolerance, 1e-4):
            raise SolverError(
                f"{why}, but the operators have changed since the call of evolve, or do not "
                "repeat. Leave out `period`"
            )
        if not again.requires_grad:
            return None, None, None, *map(torch.zeros_like, leaves)
        found = torch.autograd.grad(again, leaves, cotangent, materialize_grads=True)
        return None, None, None, *found
