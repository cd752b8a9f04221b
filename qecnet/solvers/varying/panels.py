"""Functions of time as polynomials on panels, which are halved until they meet a tolerance.

The values at the nodes are the user's own tensors, so a gradient reaches whatever they were made
from, with no list of parameters. A jump is hemmed in by ever smaller panels.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.inputs import limits

DEGREE = 12
# Chebyshev's points, with the ends just inside, so that a jump on an edge belongs to neither side.
_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE) * (1 - 1e-11)
_TO_SERIES = np.linalg.inv(np.polynomial.chebyshev.chebvander(_NODES, DEGREE))
_WIDEST_GAP = float(np.diff(_NODES).max() / 2)  # of a panel
_MOST_PANELS = 20_000


class Panel(NamedTuple):
    start: float
    end: float
    series: Tensor  # (DEGREE + 1, k): Chebyshev coefficients of each function


def basis_at(share: float) -> np.ndarray:
    """The Chebyshev polynomials, at that share of a panel's width."""
    return np.cos(np.arange(DEGREE + 1) * math.acos(min(1.0, max(-1.0, 2 * share - 1))))


def sample(
    function: Callable[[float], Tensor],
    weights: np.ndarray,
    span: float,
    knots: Sequence[float],
    max_step: float,
    tolerance: float,
) -> list[Panel]:
    """Panels on which the integrated error of `function`, times `weights`, is within tolerance."""
    count = math.ceil(span * _WIDEST_GAP / max_step)
    if max(count, len(knots)) > _MOST_PANELS:
        raise SolverError(f"max_step or the samples ask for over {_MOST_PANELS} panels of time")
    edges = np.unique([*np.linspace(0, span, count + 1), *(k for k in knots if k < span)])
    edges = edges[np.diff(edges, append=np.inf) > 1e-13 * span]
    waiting, panels = list(itertools.pairwise(edges.tolist()))[::-1], list[Panel]()
    while waiting:
        start, end = waiting.pop()
        values = torch.stack(
            [function(start + (end - start) * (1 + x) / 2) for x in _NODES.tolist()]
        )
        allowed = tolerance * max(1 / span, 1e-2 / (end - start))
        if end - start < 1e-13 * span or _is_resolved(values, weights, allowed):
            panels.append(Panel(start, end, values.new_tensor(_TO_SERIES) @ values))
        else:
            waiting += [((start + end) / 2, end), (start, (start + end) / 2)]
        limits.check_array_size(len(panels) * values.numel(), "the samples of the operators")
        if len(panels) > _MOST_PANELS:
            raise SolverError(
                f"the operators are not resolved by {_MOST_PANELS} panels of time, near t = "
                f"{start:g}. Give a `period`, move to a rotating frame, or loosen the tolerance"
            )
    return panels


def _is_resolved(values: Tensor, weights: np.ndarray, allowed: float) -> bool:
    """The derivative must be too: a fast carrier counts even while its amplitude is zero."""
    for each in (values, _tangent(values)):
        numbers = each.numpy(force=True)
        # A function in single precision is only smooth down to its rounding.
        rounding = 1e-6 if (numbers.astype(np.complex64) == numbers).all() else 1e-14
        tail = abs(_TO_SERIES[-3:] @ numbers).max(0) - rounding * abs(numbers).max(0)
        if (np.maximum(tail, 0) * weights).max() > allowed:
            return False
    return True


def _tangent(values: Tensor) -> Tensor:
    """The change of the values along one random direction of all that they depend on."""
    leaves, seen, waiting = [], set(), [values.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            waiting += [following for following, _ in node.next_functions]
    if not leaves:
        return values
    dummy, rng = torch.zeros_like(values, requires_grad=True), np.random.default_rng(0)
    try:
        pulled = torch.autograd.grad(
            values, leaves, dummy, create_graph=True, materialize_grads=True
        )
        total: Any = sum(
            (
                torch.as_tensor(rng.normal(size=(*g.shape, 2))).to(g.real)
                * torch.view_as_real(g + 0j)
            ).sum()
            for g in pulled
        )
        return torch.autograd.grad(total, dummy, materialize_grads=True)[0]
    except RuntimeError:  # a step of the user's has no second derivative
        return values
