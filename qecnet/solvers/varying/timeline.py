"""A master equation over panels of time, in each of which its operators are polynomials."""

import copy
import itertools
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs import limits, tensors
from qecnet.solvers import adjoint
from qecnet.solvers.sparse import Pattern
from qecnet.solvers.varying.operators import Varying
from qecnet.solvers.varying.panels import Panel, basis_at
from qecnet.solvers.varying.stepping import Elements, Leg


class Timeline:
    """Its `sources` are the series of all panels, then each part's constant and operators."""

    def __init__(
        self, parts: Sequence[Varying], panels: list[Panel], tolerance: float, compiled: bool
    ) -> None:
        self._parts, self._tolerance, self._compiled = parts, tolerance, compiled
        self._edges, self.span = np.array([0.0, *(p.end for p in panels)]), panels[-1].end
        fixed = [x for part in parts for x in part[:2] if x is not None]
        self.sources = [torch.stack([panel.series for panel in panels]), *fixed]
        with torch.no_grad():
            self._rates = [self._checked_rates(panel) for panel in panels]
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
        widths, legs, positions = np.diff(self._edges).tolist(), list[Leg](), list[int]()
        places = np.minimum(np.searchsorted(self._edges[1:], times), len(widths) - 1)
        for index, width in enumerate(widths[: places[-1] + 1]):
            own = np.clip(times[places == index] - self._edges[index], 1e-15 * width, width)
            stops, where = np.unique(own, return_inverse=True)
            positions += (max(positions[-1:], default=-1) + 1 + where).tolist()
            legs += [Leg(index, width, stop, True) for stop in stops.tolist()]
            if index < places[-1] and width not in stops:
                legs.append(Leg(index, width, width, False))
        if self._elements:
            return self._elements.run(states, legs, self._tolerance / self.span)[positions]
        return self._run_in_torch(states, legs)[positions]

    def _run_in_torch(self, states: Tensor, legs: list[Leg]) -> Tensor:
        rho, path, (series, *fixed) = adjoint.paired(states), [], self.sources
        share, each = max(self._tolerance / len(series) ** 0.5, 1e-13), series.unbind()
        for index, group in itertools.groupby(legs, lambda leg: leg.panel):
            _, widths, stops, wanted = map(np.array, zip(*group, strict=True))
            derivative, parameters = partial(self._derivative, widths[0]), [each[index], *fixed]
            spread, decay = self._rates[index]
            reached = adjoint.integrate(
                derivative, rho, parameters, stops, share, spread, decay, varying=True
            )
            path.append(reached[np.flatnonzero(wanted)])
            rho = reached[-1]
        return adjoint.unpaired(torch.cat(path), len(states))

    def _operators(self, values: Tensor, fixed: Sequence[Tensor]) -> list[Tensor]:
        """H and the jump operators, for values (..., k) of the functions."""
        found, given, first = [], iter(fixed), 0
        for part in self._parts:
            op = next(given)
            if part.function:
                terms = None if part.operators is None else next(given).flatten(1)
                count = op.numel() if terms is None else len(terms)
                own, first = values[..., first : first + count], first + count
                op = op + (own if terms is None else own @ terms).unflatten(-1, op.shape)
            found.append(op)
        return found

    def _checked_rates(self, panel: Panel) -> tuple[float, float]:
        basis = panel.series.new_tensor(np.array([basis_at(x) for x in np.linspace(0, 1, 7)]))
        h, *jumps = self._operators(basis @ panel.series, self.sources[1:])
        if (h - h.mH).abs().max() > 1e-6 * h.abs().max() + 1e-12 or not self._parts[0].function:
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
        return adjoint.apply_lindbladian(rho, generator, jumps)

    def reached(self, vectors: Tensor) -> np.ndarray:
        """The elements that flattened states can reach, or all if a gradient may need others."""
        n = self.sources[1].shape[-1]
        whole = any(p.function and p.operators is None for p in self._parts)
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
