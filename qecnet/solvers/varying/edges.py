"""The gradient through an edge that moves, as in a pulse that lasts while t < τ.

Autograd does not see it. So each tensor that the function reads is nudged, and the edge is found
again. The area that it sweeps goes into a sliver of time beside the edge, as a term whose value is
zero. An edge that lies on a time of the result gets the mean of its two one-sided derivatives.
"""

import itertools
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.solvers.varying.captured import thresholds, trained_tensors
from qecnet.solvers.varying.functions import Function
from qecnet.solvers.varying.panels import RESOLUTION, Panels, is_single

_SLIVER = 1e-11  # of the span
_NUDGE = {torch.float64: 1e-8, torch.float32: 2e-6}  # relative; enough to show that an edge moves
_LONGER = 100  # the nudge that measures how far, relative to that

Nudge = tuple[Tensor, Tensor]  # a tensor that the function reads, and a direction for it


class Side:
    """The `room` from an edge to the next: after it if `sign` is 1, and before it if −1."""

    def __init__(
        self, function: Function, time: float, sign: int, room: float, span: float
    ) -> None:
        self.function, self.time, self.sign = function, time, sign
        self._room, self._closest = room, 2 * RESOLUTION * span
        self.trained = trained_tensors(function.call, np.array([time + sign * self._closest]))
        self._unchanged = self._value(function, self._closest) if self.trained else np.zeros(1)

    def swept(self, nudge: Nudge) -> np.ndarray | None:
        """This side's share of d∫f dt along that direction. NaN if unclear."""
        shares = [
            way * jump * self._distance(nudge, way * level * _LONGER, jump) / 2
            for way, level, jump in self.crossings(nudge)
        ]
        return np.sum(shares, 0) if shares else None

    def crossings(self, nudge: Nudge) -> Iterator[tuple[int, int, np.ndarray]]:
        """The nudges that bring the edge over: their change of f does not grow with their size."""
        size = abs(self._unchanged).max()
        for way in (1, -1):
            for level in (1, _LONGER):
                near = self._change(self._nudged(nudge, way * level, 1.0)[0], self._closest)
                noise = (1e-5 if is_single(self._unchanged + near) else 1e-11) * size
                if abs(near).max() <= noise:
                    continue
                far = self._change(self._nudged(nudge, 4 * way * level, 1.0)[0], self._closest)
                if abs(far - near).max() < abs(near).max() / 2:
                    yield way, level, (4 * near - far) / 3
                    break

    def _distance(self, nudge: Nudge, size: float, jump: np.ndarray) -> float:
        """How far the edge moves for each unit of the nudge, found by bisection."""
        nudged, step = self._nudged(nudge, size, 1e-2)
        inside, height = self._change(nudged, self._closest), abs(jump).max()
        low, high, beyond = self._closest, np.inf, inside
        while high - low > max(self._closest / 16, 1e-9 * low):
            if (middle := min(16 * low, (low + high) / 2, self._room / 2)) <= low:
                return np.nan
            change = self._change(nudged, middle)
            if abs(change - inside).max() < height / 2:
                low = middle
            else:
                high, beyond = middle, change
        is_whole = abs(inside - beyond - jump).max() < 0.02 * height
        return (low + high) / 2 / step if is_whole else np.nan

    def _nudged(self, nudge: Nudge, size: float, floor: float) -> tuple[Function, float]:
        """The function, and the largest step. A tensor that is below `floor` counts as that."""
        tensor, direction = nudge
        old = tensor.detach()
        unit = _NUDGE.get(old.real.dtype, 1e-2)
        new = old + size * unit * old.abs().clamp(min=floor) * direction
        step = float((new - old).abs().max())
        return self.function.with_tensors([(tensor, new.requires_grad_())]), step

    def _change(self, nudged: Function, distance: float) -> np.ndarray:
        same = distance == self._closest
        unchanged = self._unchanged if same else self._value(self.function, distance)
        try:
            return self._value(nudged, distance) - unchanged
        except (ValueError, IndexError):  # the nudge has left the function's domain
            return np.zeros_like(unchanged)

    def _value(self, function: Function, distance: float) -> np.ndarray:
        return function.at(np.array([self.time + self.sign * distance]))[0].numpy(force=True)


def random_direction(tensor: Tensor) -> Nudge:
    real, imaginary = np.random.default_rng(0).uniform(0.5, 1, (2, *tensor.shape))
    return tensor, tensor.new_tensor(real + 1j * imaginary if tensor.is_complex() else real)


def sides_of_edges(function: Function, panels: Panels) -> list[tuple[int, int, float]]:
    """The index, sign and room of each side of the jumps, and of both ends."""
    edges, span = panels.edges, panels.edges[-1]
    found = [0, *(1 + np.flatnonzero(panels.jumps())).tolist(), len(edges) - 1]
    # Where one pulse ends and an equal one starts there is no jump, but there are two edges.
    for time in trained_thresholds(function, span):
        if abs(edges[found] - time).min() > 1e-6 * span:
            found.append(int(abs(edges - time).argmin()))
    sides = []
    for start, end in itertools.pairwise(sorted(set(found))):
        sides += [(start, 1, edges[end] - edges[start]), (end, -1, edges[end] - edges[start])]
    return sides


def trained_thresholds(function: Function, span: float) -> list[float]:
    if not torch.is_grad_enabled():
        return []
    times = thresholds(function.call, span * np.array([0.01, 0.5, 0.99]))
    return times[(times > 0) & (times < span)].tolist()


def with_moving_edges(function: Function, panels: Panels) -> Panels:
    """The same function, with a sliver on each side to which a trained tensor moves an edge."""
    if not torch.is_grad_enabled():
        return panels
    edges, span, areas = panels.edges, panels.edges[-1], {}
    is_seamless = np.concatenate([[False], panels.jumps() == 0, [False]])
    for index, sign, room in sides_of_edges(function, panels):
        side = Side(function, edges[index], sign, room, span)
        if (area := _area(side, is_seamless[index])) is not None:
            areas[index, sign] = area
    if not areas:
        return panels
    starts, ends = panels.ends()
    # A rate is quadratic in a jump operator, so its slope at the middle of a jump is exact.
    middles = (np.append(starts, ends[-1:], 0) + np.append(starts[:1], ends, 0)) / 2
    new_edges, series = [0.0], []

    def add_sliver(index: int, sign: int, end: float) -> None:
        value = own.new_tensor(middles[index]) + areas[index, sign] / (end - new_edges[-1])
        series.append(torch.cat([value[None], torch.zeros_like(own[1:])]))
        new_edges.append(end)

    for index, own in enumerate(panels.series.unbind()):
        start, end = edges[index : index + 2]
        width = min(_SLIVER * span, (end - start) / 3)
        if (index, 1) in areas:
            add_sliver(index, 1, start + width)
        series.append(own)
        new_edges.append(end - width if (index + 1, -1) in areas else end)
        if (index + 1, -1) in areas:
            add_sliver(index + 1, -1, end)
    return Panels(np.array(new_edges), torch.stack(series))


def _area(side: Side, is_seamless: bool) -> Tensor | None:
    """Zero, with the gradient of the area that the edge sweeps on this side."""
    terms = []
    for tensor in side.trained:
        # One nudge of all its elements rules most tensors out, unless two edges hide each other.
        if not (is_seamless or next(side.crossings(random_direction(tensor)), None)):
            continue
        for unit in _unit_directions(tensor):
            if (rate := side.swept((tensor, unit))) is None:
                continue
            shift = ((tensor - tensor.detach()) * unit.conj()).real.sum().double()
            if np.isnan(rate).any():
                shift.register_hook(lambda _: _refuse(side))
            terms.append(shift * torch.as_tensor(np.nan_to_num(rate), device=shift.device))
    return torch.stack(terms).sum(0).to(side.function.device) if terms else None


def _unit_directions(tensor: Tensor) -> Iterator[Tensor]:
    for index in np.ndindex(tensor.shape):
        unit = torch.zeros_like(tensor)
        unit[index] = 1
        yield from (unit, 1j * unit) if tensor.is_complex() else (unit,)


def _refuse(side: Side) -> None:
    raise SolverError(
        f"{side.function.name} jumps at t = {side.time:g}, and a trained tensor moves that edge in "
        "a way that cannot be followed: several edges may meet there. Part them, use double "
        "precision, or smooth the edge, as with torch.sigmoid"
    )
