"""Integrating a master equation that varies in time, panel by panel, with the adjoint solver."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, SolverError
from qecnet.inputs import limits, tensors
from qecnet.solvers import adjoint
from qecnet.solvers.derivatives import any_order
from qecnet.solvers.sparse import Pattern
from qecnet.solvers.varying.operators import Varying
from qecnet.solvers.varying.panels import Panel, basis_at, sample

_MAX_STEP = 0.008  # of the span, so that a pulse of 2% is always seen
_ONLY_FIRST = "with operators that vary in time there are first derivatives only, by backward()"


def propagate(
    parts: Sequence[Varying],
    states: Tensor,
    times: np.ndarray,
    tolerance: float,
    period: float | None = None,
    max_step: float | None = None,
) -> Tensor:
    """As a `Solver`, for `parts` that are H and then the jump operators."""
    functions = [part.function for part in parts if part.function]

    def values(time: float) -> Tensor:
        return torch.cat([function(time) for function in functions])

    span = min(period or math.inf, float(times[-1]))
    fixed = [x for part in parts for x in part[:2] if x is not None]
    if tensors.is_transformed(values(span / 2), states, *fixed):
        raise InputError(_ONLY_FIRST)
    tolerance = max(tolerance * span / times[-1], 1e-13)
    weights, knots = _weights(parts, span), [knot for part in parts for knot in part.knots]
    panels = sample(values, weights, span, knots, max_step or _MAX_STEP * span, tolerance / 4)
    if span < times[-1]:
        _check_period(values, span, float(times[-1]))

    def solve(start: Tensor, series: Tensor, *operators: Tensor) -> Tensor:
        given = iter(operators)
        own = [
            p._replace(
                constant=next(given), operators=p.operators if p.operators is None else next(given)
            )
            for p in parts
        ]
        timeline = _Timeline(
            own, [p._replace(series=s) for p, s in zip(panels, series, strict=True)], tolerance
        )
        return timeline.run(start, times) if span == times[-1] else timeline.repeat(start, times)

    def refuse(*_: Tensor) -> Tensor:
        raise SolverError(_ONLY_FIRST)

    return any_order(solve, refuse, states, torch.stack([p.series for p in panels]), *fixed)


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


class _Timeline:
    def __init__(self, parts: list[Varying], panels: list[Panel], tolerance: float) -> None:
        self.parts, self.panels, self.tolerance = parts, panels, tolerance
        self.fixed = [x for part in parts for x in part[:2] if x is not None]
        with torch.no_grad():
            self.rates = [self._checked_rates(panel) for panel in panels]
        spread, decay = np.average(self.rates, 0, [panel.end - panel.start for panel in panels])
        limits.check_work(spread, decay, panels[-1].end)

    def _operators(self, values: Tensor, fixed: Sequence[Tensor]) -> list[Tensor]:
        """H and the jump operators, for values (..., k) of the functions."""
        found, given, first = [], iter(fixed), 0
        for part in self.parts:
            op = next(given)
            if part.function:
                terms = None if part.operators is None else next(given).flatten(1)
                own = values[
                    ..., first : (first := first + (op.numel() if terms is None else len(terms)))
                ]
                op = op + (own if terms is None else own @ terms).unflatten(-1, op.shape)
            found.append(op)
        return found

    def _checked_rates(self, panel: Panel) -> tuple[float, float]:
        basis = panel.series.new_tensor(np.array([basis_at(x) for x in np.linspace(0, 1, 7)]))
        h, *jumps = self._operators(basis @ panel.series, self.fixed)
        if (h - h.mH).abs().max() > 1e-6 * h.abs().max() + 1e-12 or not self.parts[0].function:
            tensors.check_hermitian(h, f"hamiltonian near t = {panel.start:g}")
        centred = h - h.diagonal(0, -2, -1).mean(-1)[..., None, None] * torch.eye(h.shape[-1]).to(h)
        decay = sum(float((jump.mH @ jump).abs().sum(-1).max()) for jump in jumps)
        return 2 * float(centred.abs().sum(-1).max()), 2 * decay

    def _derivative(
        self, width: float, time: Tensor, rho: Tensor, series: Tensor, *fixed: Tensor
    ) -> Tensor:
        values = series.new_tensor(basis_at(time.real.item() / width)) @ series
        h, *jumps = self._operators(values, fixed)
        generator = sum((jump.mH @ jump / -2 for jump in jumps), -0.5j * (h + h.mH))
        return adjoint.change_of(rho, generator, jumps)

    def run(self, states: Tensor, times: np.ndarray) -> Tensor:
        """At sorted, positive times within the panels."""
        rho, path = adjoint.paired(states), []
        share = max(self.tolerance / len(self.panels) ** 0.5, 1e-13)
        places = np.minimum(
            np.searchsorted([p.end for p in self.panels], times), len(self.panels) - 1
        )
        for index, panel in enumerate(self.panels[: places[-1] + 1]):
            width = panel.end - panel.start
            wanted = np.clip(times[places == index] - panel.start, 1e-15 * width, width)
            stops, where = np.unique(np.append(wanted, width), return_inverse=True)
            derivative, parameters = partial(self._derivative, width), [panel.series, *self.fixed]
            reached = adjoint.integrate(
                derivative, rho, parameters, stops, share, *self.rates[index], varying=True
            )
            path.append(reached[where[:-1]])
            rho = reached[-1]
        return adjoint.unpaired(torch.cat(path), len(states))

    def repeat(self, states: Tensor, times: np.ndarray) -> Tensor:
        """At any times, with the panels as one period."""
        period, n = self.panels[-1].end, states.shape[-1]
        counts = np.ceil(times / period * (1 - 1e-14)).astype(int) - 1
        rests, one = np.clip(times - counts * period, 1e-15 * period, period), np.array([period])
        elements = torch.as_tensor(self._elements(states), device=states.device)
        # Small matrices cost little beside Python's own time, so a whole basis is nearly free.
        cost = 1 + len(elements) * len(self.parts) * n**3 / 4e5
        matrix = None
        if counts[-1] > cost and len(elements) * n * n < limits.MAX_ARRAY_BYTES / 2**10:
            basis = _hermitian(
                torch.eye(n * n, dtype=torch.float64, device=states.device)[elements]
            )
            matrix = _real(self.run(basis, one)[0])[:, elements]
        else:
            spread, decay = np.max(self.rates, 0)
            limits.check_work(spread, decay, float(times[-1]))
        starts, done = {}, 0
        for count in np.unique(counts).tolist():
            if matrix is None:
                for _ in range(count - done):
                    states = self.run(states, one)[0]
            else:
                moved = _real(states)[:, elements] @ torch.linalg.matrix_power(matrix, count - done)
                states = _hermitian(
                    moved.new_zeros((len(states), n * n)).index_copy(1, elements, moved)
                )
            starts[count], done = states, count
        return self._finish(starts, counts, rests)

    def _finish(self, starts: dict[int, Tensor], counts: np.ndarray, rests: np.ndarray) -> Tensor:
        """Each time's last, partial period. Several times share one pass through the panels."""
        found = []
        for first in range(0, len(counts), 32):
            own = counts[first : first + 32].tolist()
            stops, where = np.unique(rests[first : first + 32], return_inverse=True)
            path = self.run(torch.cat([starts[count] for count in own]), stops)
            found.append(path.unflatten(1, (len(own), -1))[where, np.arange(len(own))])
        return torch.cat(found)

    def _elements(self, states: Tensor) -> np.ndarray:
        """The elements of ρ that the states can reach, or all where a gradient may need others."""
        n, whole = states.shape[-1], any(p.function and p.operators is None for p in self.parts)
        if whole or any(x.requires_grad for x in (states, *self.fixed)):
            return np.arange(n * n)
        used = [
            (p.constant != 0) | (p.operators is not None and (p.operators != 0).any(0))
            for p in self.parts
        ]
        h, *jumps = (mask.numpy(force=True) for mask in used)
        places = np.argwhere(np.reshape(jumps, (-1, n, n)))[:, [1, 2, 0]].T
        pattern = Pattern(n, np.array(np.nonzero(h | h.T)), places)
        touched = pattern.sectors[states.numpy(force=True).any(0).ravel()]
        return np.flatnonzero(np.isin(pattern.sectors, touched))


def _real(matrices: Tensor) -> Tensor:
    return (matrices.real + matrices.imag).flatten(-2)


def _hermitian(vectors: Tensor) -> Tensor:
    square = vectors.unflatten(-1, (math.isqrt(vectors.shape[-1]), -1))
    return (1 + 1j) / 2 * square + (1 - 1j) / 2 * square.mT
