"""A first fit of pulses to the recovery of a code, on kets and without noise.

Words that are trained with a pulse that corrects nothing fall into |0⟩, |1⟩. And a pulse that is
trained on the true fidelity learns to do nothing, since errors are rare. So the words are first
shaped for an ideal recovery, and the pulse is then taught to restore them from a loss, which
counts as much as no loss.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles import operators, penalties
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.operators import Operators, complex_tensor
from qecnet.cycles.steps import ECD, Instant, Measure, Pulse, Reset, Timed, Wait
from qecnet.protection.parameters import real_tensor
from qecnet.solvers.unitaries import unitary
from qecnet.systems.operators import destroy

_MOST_BRANCHES = 64
_PENALTY_WEIGHT = 2.0  # the fit is of cases that the true fidelity weighs less


def recovery_fidelity(cycle: Cycle, code: Tensor) -> Tensor:
    """The mean entanglement fidelity of a cycle with no loss, and with one in each storage mode.

    The loss falls in the middle of the longest wait, or else comes first. Penalties are included.
    """
    device, tools = cycle.device, Operators(cycle)
    waits = [step for step in cycle.steps if isinstance(step, Wait)]
    longest = max(waits, key=lambda step: real_tensor(step.duration).item(), default=None)
    modes = [device.modes[index] for index in device.storage]
    losses = [tools.embedded(complex_tensor(destroy(m.levels)), m.name) for m in modes]
    cases = torch.stack([torch.eye(device.size) + 0j, *losses])
    kets = cases @ code.T if longest is None else code.T.expand(len(cases), -1, -1) + 0
    branches, cost = [(0, _normalised(kets))], penalties.roughness(cycle)
    for step in cycle.steps:
        if longest and step is longest:
            decay = real_tensor(device.decay_rates)
            half = torch.exp(-(1j * tools.energies + decay / 2) * longest.duration / 2)[:, None]
            moved = [half * (cases @ (half * each)) for _, each in branches]
            norms = torch.stack(moved).abs().square().sum((0, 2, 3)).sqrt().clamp(min=1e-9)
            scale = (len(code) ** 0.5 / norms)[:, None, None]
            branches = [(k, each * scale) for (k, _), each in zip(branches, moved, strict=True)]
        elif isinstance(step, Timed):
            outcomes, stack = zip(*branches, strict=True)
            final, populations = kets_through(tools, step, torch.stack(stack))
            branches = list(zip(outcomes, final, strict=True))
            if isinstance(step, Pulse):
                cost = cost + penalties.top_level_cost(cycle, step, populations)
        else:
            branches = [new for old in branches for new in _after(tools, step, *old)]
            branches.sort(key=lambda branch: -branch[1].detach().norm().item())
            branches = branches[:_MOST_BRANCHES]
    overlaps = torch.stack([torch.einsum("in,cni->c", code.conj(), each) for _, each in branches])
    fidelity = torch.view_as_real(overlaps).square().sum() / (len(cases) * len(code) ** 2)
    return fidelity - _PENALTY_WEIGHT * cost


def _normalised(kets: Tensor) -> Tensor:
    return kets * kets.shape[2] ** 0.5 / kets.norm(dim=(1, 2), keepdim=True).clamp(min=1e-9)


def kets_through(tools: Operators, step: Any, kets: Tensor) -> tuple[Tensor, Tensor]:
    """Kets (branch, case, n, d) after a step; and the mean population of each state on the way."""
    if isinstance(step, Wait):
        return torch.exp(-1j * tools.energies * step.duration)[:, None] * kets, real_tensor(0.0)
    hamiltonians = tools.hamiltonians(step)
    gates = list(unitary(hamiltonians * (step.duration / len(hamiltonians))))
    if isinstance(step, ECD):
        gates.insert(1, tools.embedded(operators.swap(tools.levels(step.modes[1])), step.modes[1]))
    columns = kets.movedim(2, 0)
    path = [columns.reshape(len(columns), -1)]
    for gate in gates:
        path.append(gate @ path[-1])
    weights = torch.view_as_real(torch.stack(path)).square().sum((0, 2, 3))
    return path[-1].view(columns.shape).movedim(0, 2), weights / weights.sum()


def _after(tools: Operators, step: Instant, outcome: int, kets: Tensor) -> list[tuple[int, Tensor]]:
    """The branches that one branch becomes, each with its last outcome. No readout errs."""
    if step.when not in (None, outcome):
        return [(outcome, kets)]
    levels = tools.levels(step.mode)
    if not isinstance(step, Measure | Reset):
        return [(outcome, tools.embedded(operators.gate(step, levels), step.mode) @ kets)]
    same, is_reset = np.eye(levels), isinstance(step, Reset)
    kraus = (np.outer(same[0 if is_reset else k], same[k]) for k in range(levels))
    full = (tools.embedded(complex_tensor(each), step.mode) for each in kraus)
    return [(outcome if is_reset else k, each @ kets) for k, each in enumerate(full)]
