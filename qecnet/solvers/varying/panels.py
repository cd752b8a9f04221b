"""Functions of time as polynomials on panels, which are split until they meet a tolerance.

The values at the nodes are the user's own tensors, so a gradient reaches whatever they were made
from, with no list of parameters. A jump is located, and becomes the edge between two panels.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.polynomial.chebyshev import chebvander
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.inputs import limits
from qecnet.solvers.varying.functions import Function

DEGREE = 12
RESOLUTION = 2e-15  # of the span: times that are closer may differ by rounding alone
# Chebyshev's points, with the ends just inside, so that a jump on an edge belongs to neither side.
_NODES = -np.cos(np.pi * np.arange(DEGREE + 1) / DEGREE) * (1 - 1e-11)
_TO_SERIES = np.linalg.inv(chebvander(_NODES, DEGREE))
_WIDEST_GAP = float(np.diff(_NODES).max() / 2)  # of a panel
_MOST_PANELS = 30_000
_MOST_JUMPS = 10_000
_QUARTERS = np.linspace(0, 1, 5)


class Panels(NamedTuple):
    edges: np.ndarray  # (panels + 1,), from 0
    series: Tensor  # (panels, degree + 1, k): Chebyshev coefficients of each function

    def containing(self, times: np.ndarray) -> np.ndarray:
        return np.searchsorted(self.edges[1:-1], times)

    def ends(self) -> tuple[np.ndarray, np.ndarray]:
        """The values at the start of each panel, and at its end."""
        series = self.series.numpy(force=True)
        return (-1.0) ** np.arange(series.shape[1]) @ series, series.sum(1)

    def jumps(self) -> np.ndarray:
        """The size of the jump at each inner edge; zero where it may be rounding."""
        starts, ends = self.ends()
        sizes = abs(starts[1:] - ends[:-1]).max(1)
        return np.where(sizes > 1e-7 * max(abs(starts).max(), abs(ends).max()), sizes, 0)


def basis_at(shares: Any, degree: int) -> np.ndarray:
    """The Chebyshev polynomials, at those shares of a panel's width. They are the last axis."""
    angles = np.arccos(np.clip(2 * np.asarray(shares) - 1, -1, 1))
    return np.cos(angles[..., None] * np.arange(degree + 1))


def is_single(numbers: np.ndarray) -> bool:
    """Whether they may have been computed in single precision."""
    return bool((numbers.astype(np.complex64) == numbers).all())


def fit(
    function: Function,
    weights: np.ndarray,
    span: float,
    knots: Sequence[float],
    max_step: float,
    tolerance: float,
) -> Panels:
    """Panels on which the integrated error of `function`, times `weights`, is within tolerance."""
    count = math.ceil(span * _WIDEST_GAP / max_step)
    if max(count, len(knots)) > _MOST_PANELS:
        raise SolverError(f"max_step or the knots ask for over {_MOST_PANELS} panels of time")
    edges = merged([np.linspace(0, span, count + 1), np.array(knots)], span)
    waiting, ends, kept = list(itertools.pairwise(edges.tolist()))[::-1], [0.0], []
    jumps = 0
    while waiting:
        start, end = waiting.pop()
        margin = min(RESOLUTION * span, (end - start) / 2)
        nodes = (start + (end - start) * (1 + _NODES) / 2).clip(start + margin, end - margin)
        values, cut = function.at(nodes), None
        allowed = tolerance * max(1 / span, 1e-2 / (end - start))
        # The derivative must be resolved too: a fast carrier counts while its amplitude is zero.
        for view in (_plain, _tangent) if end - start > 1e-13 * span else ():
            numbers = view(values, nodes).numpy(force=True)
            if not _is_resolved(nodes, numbers, weights, allowed):
                jump = _find_jump(function, view, nodes, numbers, span)
                cut, jumps = jump or (start + end) / 2, jumps + bool(jump)
            if cut or not values.requires_grad:
                break
        if cut is None:
            ends.append(end)
            kept.append(values)
        else:
            waiting += [(cut, end), (start, cut)]
        limits.check_array_size(len(kept) * values.numel(), f"the values of {function.name}")
        if len(kept) > _MOST_PANELS or jumps > _MOST_JUMPS:
            raise SolverError(
                f"{function.name} is not resolved by {len(kept)} panels of time, near t = "
                f"{start:g}. If it looks up samples, give those as qutip.coefficient(samples, "
                "tlist=..., order=...). Otherwise give a `period`, move to a rotating frame, "
                "compute in double precision, or loosen the tolerance"
            )
    return Panels(np.array(ends), values.new_tensor(_TO_SERIES) @ torch.stack(kept))


def merged(times: Sequence[np.ndarray], span: float) -> np.ndarray:
    """Edges from 0 to `span`, at all these times between."""
    inner = np.unique(np.concatenate([[], *times]))
    inner = inner[(inner > 0) & (inner < span * (1 - RESOLUTION))]
    return np.concatenate([[0], inner[np.diff(inner, prepend=0) > RESOLUTION * span], [span]])


def _is_resolved(
    times: np.ndarray, numbers: np.ndarray, weights: np.ndarray, allowed: float
) -> bool:
    """A function is only smooth down to the rounding of its values, and of a phase such as ωt."""
    rounding = 1e-6 if is_single(numbers) else 1e-14
    tail = abs(_TO_SERIES[-3:] @ numbers).max(0) - rounding * abs(numbers).max(0)
    if rounding > 1e-14:
        gaps = np.diff(times).clip(min=RESOLUTION * times[-1])
        slopes = np.sort(abs(np.diff(numbers, axis=0)) / gaps[:, None], axis=0)
        tail -= 2e-7 * times[-1] * slopes[DEGREE // 2]  # the median, which a jump leaves alone
    return bool((np.maximum(tail, 0) * weights).max() <= allowed)


def _find_jump(
    function: Function,
    view: Callable[[Tensor, np.ndarray], Tensor],
    times: np.ndarray,
    numbers: np.ndarray,
    span: float,
) -> float | None:
    """Close in on the steepest gap, for as long as nearly all of its change stays in one part."""
    changes = abs(numbers[1:] - numbers[:-1]).max(1)
    while True:
        low, high = times[(gap := changes.argmax()) : gap + 2]
        if high - low < RESOLUTION * span / 2:
            return float(low + high) / 2
        times = low + (high - low) * _QUARTERS
        numbers = view(function.at(times), times).numpy(force=True)
        changes = abs(numbers[1:] - numbers[:-1]).max(1)
        if changes.max() <= 0.5 * changes.sum():
            return None


def _plain(values: Tensor, _: np.ndarray) -> Tensor:
    return values


def _tangent(values: Tensor, times: np.ndarray) -> Tensor:
    """The change of the values along one random direction of all that they depend on."""
    leaves, seen, waiting = [], set(), [values.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            leaves += [node.variable] if hasattr(node, "variable") else []
            waiting += [following for following, _ in node.next_functions]
    # A function that takes its own slope, as a DRAG pulse does, makes a leaf of each time.
    clock = {*times.tolist(), *times.astype(np.float32).tolist()}
    leaves = [leaf for leaf in leaves if leaf.numel() != 1 or leaf.item() not in clock]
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
