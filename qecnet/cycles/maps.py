"""One cycle as a map of density matrices.

Every map here is linear over the complex numbers, so that a + ib carries two Hermitian matrices.
"""

import math
from collections.abc import Iterable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles import operators
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.layout import Map, layout_of
from qecnet.cycles.operators import Operators
from qecnet.cycles.split_ecd import ecd_maps
from qecnet.cycles.steps import ECD, SNAP, Displace, Instant, Measure, Pulse, Reset, Turn, Wait
from qecnet.cycles.waits import Idling
from qecnet.protection.parameters import Values, real_tensor
from qecnet.solvers import Lindbladian, Support, get_solver
from qecnet.solvers.adjoint import paired, unpaired
from qecnet.solvers.unitaries import unitary

# Noise is split from a drive only while these stay small within one part of a step.
_MOST_DECAY = 0.005  # the rate at which a mode's first level decays, times the time
_MOST_TURNING = 1.1  # rad, of a drive at its bound
_MOST_PARTS = 16


class Method(NamedTuple):
    """How the steps that have a duration are solved.

    Attributes:
        solver: integrates each slice. With "auto", waits have their exact maps, and weak noise
            is applied between exact pieces of the drives.
        tolerance: of that solver, for one cycle.
        verifies: whether the splitting of drives from noise is checked on the first cycle.
    """

    solver: str
    tolerance: float
    verifies: bool


def seconds_of_one(cycle: Cycle) -> float:
    """Roughly, for one cycle without a gradient, on one core."""
    n, total = cycle.device.size, 0.0
    for step in cycle.steps:
        if isinstance(step, Pulse):
            total += step.slices * (1e-4 + 1e-9 * n**3)
        is_dense = isinstance(step, ECD | Displace)
        total += 1e-4 + n**2 * (1e-8 + 1.5e-9 * max(cycle.device.dims) * is_dense)
    return total


def _chain(maps: Iterable[Map], states: Tensor) -> Tensor:
    return reduce(lambda x, each: each(x), maps, states)


class CycleMap:
    """Calling it takes flat states through one cycle, and averages over all outcomes.

    Args:
        refinement: a factor on the number of pieces of each driven step. With 0 it is integrated.

    Attributes:
        watched: if it is a list, each pulse adds itself, and the diagonals of ρ after each slice.
    """

    def __init__(self, cycle: Cycle, hardware: Values, method: Method, refinement: int = 1) -> None:
        self.cycle, self.method, self.refinement = cycle, method, refinement
        self.layout, self.operators = layout_of(cycle.device.dims), Operators(cycle, hardware)
        self.watched: list[tuple[Pulse, Tensor]] | None = None
        self._maps = [self._map_of(step) for step in cycle.steps]

    def __call__(self, states: Tensor) -> Tensor:
        branches = {0: states}  # by the outcome of the last measurement
        for index, (step, action) in enumerate(zip(self.cycle.steps, self._maps, strict=True)):
            when = getattr(step, "when", None)
            if not self._is_asked(index):
                branches = {0: reduce(torch.add, branches.values())}
            chosen = [key for key in branches if when in (None, key)]
            if not isinstance(step, Measure):
                branches |= {key: action(branches[key]) for key in chosen}
            elif chosen:
                measured = reduce(torch.add, [branches.pop(key) for key in chosen])
                outcomes = action[:-1] if self._is_asked(index + 1) else action[-1:]
                for key, outcome in enumerate(outcomes):
                    found = outcome(measured)
                    branches[key] = found + branches[key] if key in branches else found
        return reduce(torch.add, branches.values())

    def _is_asked(self, index: int) -> bool:
        """Whether the latest outcome still matters, before the step at that index."""
        for step in self.cycle.steps[index:]:
            if getattr(step, "when", None) is not None or isinstance(step, Measure):
                return step.when is not None
        return False

    def _map_of(self, step: Any) -> Any:
        if isinstance(step, Instant):
            return self._instant(step)
        energies = self.operators.energies
        is_plain = not (self.operators.hardware or isinstance(step.noise, Tensor))
        if self.method.solver == "auto" and is_plain:
            if isinstance(step, ECD) and (panels := self._parts(step, step.duration / 2)):
                return partial(_chain, ecd_maps(self.cycle, step, panels))
            if not (isinstance(step, ECD) or energies.requires_grad):
                idling = Idling(self.cycle.device, energies.numpy().tobytes(), False, step.noise)
                if isinstance(step, Wait):
                    return idling.over(step.duration)
                if parts := self._parts(step, step.duration / step.slices):
                    return self._split_pulse(
                        step, parts, idling._replace(driven=True, is_flat=False)
                    )
        return self._integrated(step)

    def _instant(self, step: Instant) -> Any:
        """For a measurement, the map of each outcome, and last their sum."""
        mode, levels = self.cycle.index(step.mode), self.operators.levels(step.mode)
        if isinstance(step, Turn | SNAP):
            return self.layout.diagonal(operators.phases(step, levels), mode)
        if isinstance(step, Reset):
            return self.layout.populations(operators.odds(step, levels), mode)
        if isinstance(step, Measure):
            odds = operators.odds(step, levels)
            return [self.layout.populations(row.diag(), mode) for row in (*odds, odds.sum(0))]
        return self.layout.sandwich(operators.gate(step, levels), mode)

    def _parts(self, step: Any, time: Any) -> int:
        """Into how many parts a `time` is split; or 0, if the step is to be integrated."""
        device, time = self.cycle.device, float(real_tensor(time).detach())
        singles = device.levels.sum(0) == 1
        decay = step.noise * device.decay_rates[singles].max() / _MOST_DECAY
        bounds = [2 * device.drive(name).bound for name in getattr(step, "drives", ())]
        parts = math.ceil(time * max(decay, max(bounds, default=0) / _MOST_TURNING, 1e-9))
        return parts * self.refinement if parts <= _MOST_PARTS else 0

    def _split_pulse(self, step: Pulse, parts: int, idling: Idling) -> Map:
        """Each part is an exact wait, between two unitaries that add what the drives do."""
        half = step.duration / (2 * step.slices * parts)
        whole = unitary(half * self.operators.hamiltonians(step)).repeat_interleave(parts, 0)
        undone = torch.exp(1j * half * self.operators.energies)
        before, after = undone[:, None] * whole, whole * undone
        gates = torch.cat([before[:1], before[1:] @ after[:-1], after[-1:]])
        pairs = zip(gates.unbind(), gates.mH.resolve_conj().unbind(), strict=True)
        *inner, last = (partial(_sandwich, *pair) for pair in pairs)
        wait = idling.over(2 * half)
        return partial(self._through, step, [partial(_chain, (gate, wait)) for gate in inner], last)

    def _integrated(self, step: Any) -> Map:
        hamiltonians, jumps = self.operators.hamiltonians(step), self.operators.jumps(step)
        time = real_tensor(step.duration) / len(hamiltonians)
        stretch = time / time.detach()  # which lets gradients reach the duration
        hamiltonians, jumps = hamiltonians * stretch, jumps * stretch.sqrt()
        needed = self.operators.support(step) & hamiltonians.requires_grad
        support = Support.from_masks(needed, (jumps != 0).numpy() & jumps.requires_grad)
        share = max(self.method.tolerance / (len(hamiltonians) * len(self.cycle.steps)), 1e-13)
        solve = get_solver(self.method.solver)

        def integrate(hamiltonian: Tensor, x: Tensor) -> Tensor:
            states, times = unpaired(x[None], 2 * len(x))[0], np.array([time.item()])
            return paired(solve(Lindbladian(hamiltonian, jumps, support), states, times, share)[0])

        maps: list[Map] = [partial(integrate, each) for each in hamiltonians.unbind()]
        if isinstance(step, ECD):
            qubit = step.modes[1]
            echo = self.operators.embedded(operators.swap(self.operators.levels(qubit)), qubit)
            order = echo.real.argmax(1)
            maps.insert(1, lambda x: x[:, order[:, None], order])
        return partial(self._through, step, maps, lambda x: x)

    def _through(self, step: Any, slices: list[Map], last: Map, states: Tensor) -> Tensor:
        """Maps that take plain matrices."""
        matrices, diagonals = self.layout.matrices(states), []
        for each in slices:
            matrices = each(matrices)
            if self.watched is not None and isinstance(step, Pulse):
                diagonals.append(matrices.diagonal(0, 1, 2))
        if diagonals and self.watched is not None:
            self.watched.append((step, torch.stack(diagonals)))
        return self.layout.flat(last(matrices))


def _sandwich(gate: Tensor, adjoint: Tensor, matrices: Tensor) -> Tensor:
    return gate @ matrices @ adjoint
