"""The evolution over many cycles."""

from collections.abc import Callable
from functools import partial
from itertools import chain

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from qecnet.cycles import penalties
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.maps import CycleMap, Method
from qecnet.cycles.skipping import History
from qecnet.cycles.steps import ECD, Pulse
from qecnet.errors import LimitError
from qecnet.inputs import limits
from qecnet.protection import Dynamics
from qecnet.protection.evolution import Evolution
from qecnet.protection.parameters import Values, real_tensor
from qecnet.solvers.adjoint import paired, unpaired

MAY_DIFFER = 5  # tolerances, by which splitting may change all the states together in one cycle

_WATCHED = 3  # the cycle whose pulses are penalised. By then the states are those that recur
_RECOMPUTED_FROM = 2**19  # bytes of a state, from which a gradient keeps only one for each cycle
_KEPT_WHOLE = 2**29  # bytes of those that it keeps before it begins to do so


class Repetition(Dynamics):
    """States are read at the ends of cycles: each time is rounded to the nearest.

    Args:
        cycle: whose values may be tensors.
        period: the scheme's duration, in µs.
        method: how a cycle is solved. Its tolerance also bounds what skipping cycles changes.
        hardware: other values of the modes and the shifts.
        penalised: whether an `Evolution` states the penalties of training.
    """

    def __init__(
        self,
        cycle: Cycle,
        period: float,
        method: Method,
        hardware: Values | None = None,
        penalised: bool = False,
    ) -> None:
        self.cycle, self.period, self.storage = cycle, period, cycle.device.storage
        self._map = partial(CycleMap, cycle, hardware or {}, method)
        self.once, self._penalised = self._map(), penalised
        self._watched: list[tuple[Pulse, Tensor]] = []
        self._until_watched, self._kept = 0, 0  # cycles; bytes
        self._maps = sum(getattr(step, "slices", 1) * 2 for step in cycle.steps)
        has_drives = any(isinstance(step, Pulse | ECD) for step in cycle.steps)
        self._is_trusted = not (method.verifies and method.solver == "auto" and has_drives)

    @property
    def stride(self) -> float:
        return real_tensor(self.cycle.duration).item()

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        layout, left = self.once.layout, round(end / self.stride) - round(start / self.stride)
        flat, history = layout.flat(paired(states)), History(states)
        if left > 0 and not self._is_trusted:
            self.once, self._is_trusted = self._verified(flat.detach()), True
        last, tolerance = left - limits.MAX_CYCLES, self.once.method.tolerance
        while left > 0:
            if left == last:
                raise LimitError(f"the states have not settled after {limits.MAX_CYCLES} cycles")
            flat, left = self._one_more(flat), left - 1
            history.append(states := unpaired(layout.matrices(flat)[None], len(states))[0])
            may_skip = left > 1 and self._until_watched <= 0
            if may_skip and (final := history.later(left, tolerance)) is not None:
                return final
        return states

    def _verified(self, flat: Tensor) -> CycleMap:
        """The coarsest splitting that agrees with the integration of one cycle; or else that."""
        integrated = self._map(0)
        exact = torch.no_grad()(integrated)(flat)
        for split in chain([self.once], map(self._map, (2, 4))):
            if (torch.no_grad()(split)(flat) - exact).norm() < MAY_DIFFER * split.method.tolerance:
                return split
        return integrated

    def _one_more(self, flat: Tensor) -> Tensor:
        self._until_watched -= 1
        if self._until_watched == 0:
            self._watched = self.once.watched = []
            flat, self.once.watched = self.once(flat), None
            return flat
        if torch.is_grad_enabled() and flat.nbytes >= _RECOMPUTED_FROM:
            self._kept += flat.nbytes * self._maps
            if self._kept > _KEPT_WHOLE:
                return checkpoint(self.once, flat, use_reentrant=False, preserve_rng_state=False)
        return self.once(flat)

    def evolution_for(
        self, objective: Callable, code: Tensor, dims: tuple[int, ...], until: float | None = None
    ) -> Evolution:
        time = until or self.period
        count = max(1, round(time / self.stride))
        self._until_watched = min(count, _WATCHED) * self._penalised
        evolution = super().evolution_for(objective, code, dims, count * self.stride)
        if isinstance(self.cycle.duration, Tensor) or abs(count * self.stride / time - 1) > 1e-9:
            evolution.time = count * real_tensor(self.cycle.duration)
        if self._penalised:
            cycles = self.period / self.cycle.duration
            evolution.penalty = cycles * penalties.of_one_cycle(self.cycle, self._watched)
        return evolution
