"""A master equation over panels of time, in each of which its operators are polynomials."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs import limits
from qecnet.solvers import adjoint
from qecnet.solvers.sparse import Pattern
from qecnet.solvers.varying import short_steps
from qecnet.solvers.varying.expansion import Part
from qecnet.solvers.varying.kernels import Legs
from qecnet.solvers.varying.panels import Panels, basis_at
from qecnet.solvers.varying.rates import checked_rates
from qecnet.solvers.varying.stepping import STEPS_IN_A_PANEL, Elements

_MANY_PANELS = 64  # from here on, the short ones are crossed without torchdiffeq


class Timeline:
    """Its `sources` are the series of all panels, then each part's constant and operators."""

    def __init__(
        self,
        parts: Sequence[Part],
        panels: Panels,
        scales: np.ndarray,
        tolerance: float,
        compiled: bool,
    ) -> None:
        self._parts, self._tolerance, self._compiled = parts, tolerance, compiled
        self._edges, self._scales, self.span = panels.edges, scales, float(panels.edges[-1])
        self.sources = [panels.series, *(x for part in parts for x in part[:2] if x is not None)]
        self._rates = checked_rates(parts, panels)
        self._rates_on_average = np.average(self._rates, 0, np.diff(self._edges))
        self.check_work(1)

    def with_sources(self, sources: Sequence[Tensor]) -> "Timeline":
        """The same equation, made from these copies."""
        new, given = copy.copy(self), iter(sources[1:])
        vars(new).pop("_elements", None)
        new.sources = list(sources)
        new._parts = [
            p._replace(constant=next(given), operators=None if p.operators is None else next(given))
            for p in self._parts
        ]
        return new

    @cached_property
    def _elements(self) -> Elements | None:
        if not self._compiled:
            return None
        with torch.enable_grad():
            elements = Elements(self._parts, self.sources[0])
        return elements if elements.are_sparse else None

    def check_work(self, repeats: int) -> None:
        spread, decay = self._rates_on_average
        limits.check_work(spread, decay, repeats * self.span)

    def least_error(self) -> float:
        """The rounding error of one run. The factors were calibrated against closed forms."""
        work = sum(self._rates_on_average) * self.span
        return (10 + work) * (2e-16 if self._elements else 5e-15)

    def cost(self, states: int) -> float:
        """The relative cost of a run of that many states. In torch, Python adds a fixed part."""
        n = self.sources[1].shape[-1]
        return states if self._elements else 1 + states * len(self._parts) * n**3 / 4e5

    def run(self, states: Tensor, times: np.ndarray) -> Tensor:
        """Hermitian states at sorted, positive times within the panels."""
        widths, places = np.diff(self._edges), np.searchsorted(self._edges[1:-1], times)
        stops = np.clip(times - self._edges[places], 1e-15 * widths[places], widths[places])
        passed = np.arange(places[-1])
        pairs = np.column_stack([np.append(places, passed), np.append(stops, widths[passed])])
        distinct, where = np.unique(pairs, axis=0, return_inverse=True)
        panels, ends = distinct[:, 0].astype(np.int64), distinct[:, 1].copy()
        wanted = np.isin(np.arange(len(ends)), where := where.ravel()[: len(times)])
        legs = Legs(panels, widths[panels], ends, self._scales[panels], wanted)
        positions = torch.as_tensor(np.cumsum(wanted)[where] - 1)
        if self._elements:
            return self._elements.run(states, legs, self._tolerance / self.span)[positions]
        return self._run_in_torch(states, legs)[positions]

    def _run_in_torch(self, states: Tensor, legs: Legs) -> Tensor:
        rho, path, (series, *fixed) = adjoint.paired(states), [], self.sources
        share, each = max(self._tolerance / len(series) ** 0.5, 1e-13), series.unbind()
        for own in np.split(np.arange(len(legs.ends)), 1 + np.flatnonzero(np.diff(legs.panels))):
            index, stops = legs.panels[own[0]], legs.ends[own]
            parameters, (spread, decay) = [each[index], *fixed], self._rates[index]
            reached = self._cross_if_short(index, rho, parameters, stops)
            if reached is None:
                derivative = partial(self._derivative, legs.widths[own[0]])
                reached = adjoint.integrate(
                    derivative, rho, parameters, stops, share, spread, decay, varying=True
                )
            path += [reached[np.flatnonzero(legs.wanted[own])]] if legs.wanted[own].any() else []
            rho = reached[-1]
        return adjoint.unpaired(torch.cat(path), len(states))

    def _cross_if_short(
        self, index: int, rho: Tensor, parameters: list[Tensor], stops: np.ndarray
    ) -> Tensor | None:
        """The states at these stops in a panel; None if torchdiffeq is needed."""
        if len(self._scales) < _MANY_PANELS:
            return None
        # A gradient passes through modes that the state leaves empty, so all must be resolved.
        pace = self._rates[index].sum() / (1e7 * self._tolerance) ** (1 / 8)
        pace = max(pace, STEPS_IN_A_PANEL[True] / self._scales[index])
        generators = partial(self._generators, self._edges[index + 1] - self._edges[index])
        path = [rho]
        for start, end in zip([0.0, *stops[:-1]], stops, strict=True):
            count = max(1, math.ceil(pace * (end - start)))
            allowed = max(self._tolerance * (end - start) / self.span, 1e-15)
            found = short_steps.cross(
                generators, path[-1], parameters, (start, end), count, allowed
            )
            if found is None:
                return None
            path.append(found)
        return torch.stack(path[1:])

    def _operators(self, values: Tensor, fixed: Sequence[Tensor]) -> list[Tensor]:
        """H and the jump operators, for values (..., k) of the functions."""
        found, given, first = [], iter(fixed), 0
        for _, operators, places in self._parts:
            op = next(given)
            if operators is not None:
                own, first = values[..., first : first + len(operators)], first + len(operators)
                op = op + (own @ next(given).flatten(1)).unflatten(-1, op.shape)
            if len(places):
                own, first = values[..., first : first + len(places)], first + len(places)
                flat = op.flatten(-2).expand(*own.shape[:-1], -1)
                where = torch.as_tensor(places, device=op.device)
                op = flat.index_add(-1, where, own).unflatten(-1, op.shape[-2:])
            found.append(op)
        return found

    def _generators(self, width: float, times: Any, parameters: Sequence[Tensor]) -> list[Tensor]:
        """G = −iH − ½ΣL†L and each L, at a time within a panel, or stacked over several."""
        series, *fixed = parameters
        values = series.new_tensor(basis_at(times / width, len(series) - 1)) @ series
        h, *jumps = self._operators(values, fixed)
        generator = sum((jump.mH @ jump / -2 for jump in jumps), -0.5j * (h + h.mH))
        return [x.expand(*values.shape[:-1], -1, -1) for x in (generator, *jumps)]

    def _derivative(self, width: float, time: Tensor, rho: Tensor, *parameters: Tensor) -> Tensor:
        generator, *jumps = self._generators(width, time.real.item(), parameters)
        return adjoint.apply_lindbladian(rho, generator, jumps)

    def reached(self, vectors: Tensor) -> np.ndarray:
        """The elements that flattened states can reach, or all if a gradient may need others."""
        n = self.sources[1].shape[-1]
        whole = any(len(part.places) for part in self._parts)
        if whole or any(x.requires_grad for x in (vectors, *self.sources[1:])):
            return np.arange(n * n)
        used = [
            (p.constant != 0) | (p.operators is not None and (p.operators != 0).any(0))
            for p in self._parts
        ]
        h, *jumps = (mask.numpy(force=True) for mask in used)
        places = np.argwhere(np.reshape(jumps, (-1, n, n)))[:, [1, 2, 0]].T
        pattern = Pattern(n, np.array(np.nonzero(h | h.T)), places)
        filled = vectors.numpy(force=True).any(0).reshape(n, n)
        touched = pattern.sectors[(filled | filled.T).ravel()]
        return np.flatnonzero(np.isin(pattern.sectors, touched))
