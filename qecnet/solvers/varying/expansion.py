"""All the factors of an equation as polynomials on the same panels of time."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs import limits
from qecnet.solvers.varying.edges import trained_thresholds, with_moving_edges
from qecnet.solvers.varying.factors import Factor, Factors
from qecnet.solvers.varying.functions import Function
from qecnet.solvers.varying.operators import Varying
from qecnet.solvers.varying.panels import Panels, basis_at, fit, merged


class Part(NamedTuple):
    """H or a jump operator. Its functions multiply the `operators`, and then fill the `places`."""

    constant: Tensor
    operators: Tensor | None
    places: np.ndarray  # indices of the flattened matrix


class Fitted(NamedTuple):
    """A factor, with the panels of its function alone."""

    factor: Factor
    weights: np.ndarray  # how much an error of each of its values changes 𝓛
    panels: Panels | None


def factors_of(part: Varying) -> list[Factor]:
    if isinstance(part.function, Factors):
        return part.function.each
    if part.function is None:
        return []
    return [Factor((), Function(part.function, "an operator", part.constant.device))]


def fit_factors(
    parts: Sequence[Varying], span: float, max_step: float, tolerance: float
) -> list[list[Fitted]]:
    """For each of H and the jump operators."""
    found = []
    for index, part in enumerate(parts):
        factors, own = factors_of(part), []
        for factor, weights in zip(factors, _weights(part, factors, span, index > 0), strict=True):
            panels = None
            if factor.function:
                scaled = weights * _largest_envelope(factor, span)
                knots = [*part.knots, *trained_thresholds(factor.function, span)]
                panels = fit(factor.function, scaled, span, knots, max_step, tolerance)
            own.append(Fitted(factor, weights, panels))
        found.append(own)
    return found


def _largest_envelope(factor: Factor, span: float) -> float:
    """Samples that are trained count even where they are zero."""
    edges = merged([factor.knots], span)
    envelope = factor.envelope((edges[1:] + edges[:-1]) / 2)
    return max(float(envelope.detach().abs().max()), float(envelope.requires_grad))


def _weights(part: Varying, factors: list[Factor], span: float, is_jump: bool) -> list[np.ndarray]:
    if not factors:
        return []
    sizes = [factor.size for factor in factors]
    scale = np.full(sum(sizes), float(len(part.constant)))
    if part.operators is not None:
        scale[: len(part.operators)] = part.operators.abs().sum(2).amax(1).numpy(force=True)
    if is_jump:
        values = torch.cat([factor.at(np.array([span / 2]))[0] for factor in factors])
        typical = (abs(values.numpy(force=True)) * scale).max()
        scale *= max(typical + part.constant.detach().abs().max().item(), span**-0.5)
    return np.split(2 * scale, np.cumsum(sizes)[:-1])


def expand(
    parts: Sequence[Varying], fitted: list[list[Fitted]], span: float
) -> tuple[list[Part], Panels, np.ndarray]:
    """The parts, the series of all their functions, and the time over which those may change.

    That time is given for each panel, and is infinite where there are only samples.
    """
    each, expanded = list[tuple[Factor, Panels | None]](), []
    for part, own in zip(parts, fitted, strict=True):
        first, places = -(0 if part.operators is None else len(part.operators)), [np.arange(0)]
        for factor, _, panels in own:
            if factor.function and panels:
                panels, columns = with_moving_edges(factor.function, panels), np.arange(factor.size)
                if first >= 0 and not panels.series.requires_grad:  # elements that stay zero
                    columns = np.flatnonzero(panels.series.numpy(force=True).any((0, 1)))
                    panels = panels._replace(series=panels.series[..., columns])
                places.append((first + columns)[first + columns >= 0] % part.constant.numel())
            each.append((factor, panels))
            first += factor.size
        expanded.append(Part(part.constant, part.operators, np.concatenate(places)))
    edges = merged([f.knots for f, _ in each] + [p.edges for _, p in each if p], span)
    degree = max(f.degree + (p.series.shape[1] - 1 if p else 0) for f, p in each)
    count = sum(p.series.shape[2] if p else 1 for _, p in each)
    limits.check_array_size(len(edges) * (degree + 1) * count, "the samples of the operators")
    device, middles = parts[0].constant.device, (edges[1:] + edges[:-1]) / 2
    series = torch.cat([series_on(edges, degree, *pair).to(device) for pair in each], -1)
    scales = [np.diff(p.edges)[p.containing(middles)] for _, p in each if p]
    return expanded, Panels(edges, series), np.min([np.full_like(middles, np.inf), *scales], 0)


def series_on(edges: np.ndarray, degree: int, factor: Factor, panels: Panels | None) -> Tensor:
    """The factor on these edges, which include its own. A polynomial is interpolated exactly."""
    as_it_is = panels and not factor.samples and panels.series.shape[1] == degree + 1
    if panels and as_it_is and np.array_equal(panels.edges, edges):
        return panels.series
    nodes = (1 - np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1))) / 2
    starts, offsets = edges[:-1, None], np.diff(edges)[:, None] * nodes
    values = factor.envelope((starts + offsets).ravel()).reshape(*offsets.shape, 1)
    if panels:
        own = panels.containing((edges[1:] + edges[:-1]) / 2)
        shares = (starts - panels.edges[own, None] + offsets) / np.diff(panels.edges)[own, None]
        basis = panels.series.new_tensor(basis_at(shares, panels.series.shape[1] - 1))
        values = values.to(basis) * (basis @ panels.series[own])
    return values.new_tensor(np.linalg.inv(basis_at(nodes, degree))) @ values
