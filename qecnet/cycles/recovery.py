"""A cheap first objective for pulses: how well one cycle restores a code after a photon loss.

Training on the true fidelity fails from a random start. Errors are rare, so the pulse learns to do
nothing, and the code words then collapse to the unprotected |0⟩ and |1⟩. So `CycleSearch` first
fits the pulses to an objective in which a loss counts as much as no loss.

That objective is the mean entanglement fidelity over the *cases* c, which are no loss, and one
loss from each storage mode:

    F = mean over c of  Σₖ |Σᵢ ⟨i|K(c, k)|i⟩|² / d².

Here the |i⟩ are the d code words, and K(c, k) is the normalised Kraus operator of the whole cycle
for case c and the sequence k of outcomes of its measurements and resets. See Nielsen and Chuang,
Quantum Computation and Quantum Information, section 9.3. All other noise is left out, so kets
suffice. Each sequence of outcomes is one *branch*, whose kets have the shape (cases, n, d) for
n basis states.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles import penalties
from qecnet.cycles.branching import Program, Switch, program_of
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.operators import Operators, complex_tensor, gate
from qecnet.cycles.steps import ECD, Instant, Measure, Pulse, Reset, Step, Timed, Wait, slice_count
from qecnet.protection.parameters import real_tensor
from qecnet.systems.operators import destroy

_MAX_BRANCHES = 64  # beyond this number, the least likely are dropped
_PENALTY_WEIGHT = 2.0  # the penalties must count for more here, since the errors do too
_MIN_NORM = 1e-9  # a case may be impossible, such as a loss from the vacuum


class _Branch(NamedTuple):
    """The latest measurement's outcome, and the unnormalised kets, shape (cases, n, d)."""

    outcome: int
    kets: Tensor


def recovery_fidelity(cycle: Cycle, code: Tensor) -> Tensor:
    """Return the fidelity F in the module's docstring, less the penalties of the pulses.

    The loss happens in the middle of the longest wait that does not depend on an outcome, or at the
    start if there is no such wait.

    Args:
        cycle: the cycle, whose values may be tensors.
        code: the words as rows, shape (d, n).
    """
    operators = Operators(cycle)
    errors = _error_operators(operators)
    program = program_of(cycle.steps)
    run = _NoiselessRun(operators)
    wait_lengths = {
        index: real_tensor(node.step.duration).item()
        for index, node in enumerate(program)
        if not isinstance(node, Switch) and isinstance(node.step, Wait)
    }

    if wait_lengths:
        index = max(wait_lengths, key=wait_lengths.__getitem__)
        _, longest_wait = program[index]
        assert isinstance(longest_wait, Wait)
        words_for_each_case = code.T.expand(len(errors), -1, -1).clone()
        branches = run.through(program[:index], [_Branch(0, _normalised(words_for_each_case))])
        branches = _after_wait_with_error(operators, longest_wait, errors, branches)
        branches = run.through(program[index + 1 :], branches)
    else:
        branches = run.through(program, [_Branch(0, _normalised(errors @ code.T))])
    return _fidelity_with(code, branches) - _PENALTY_WEIGHT * run.penalty()


def noiseless_gate_fidelity(cycle: Cycle, code: Tensor, target: np.ndarray) -> Tensor:
    """The same, for a cycle that should perform the logical gate `target`, and with no loss."""
    run = _NoiselessRun(Operators(cycle))
    branches = run.through(program_of(cycle.steps), [_Branch(0, code.T[None])])
    wanted = torch.from_numpy(target).T @ code
    return _fidelity_with(wanted, branches) - run.penalty()


def _fidelity_with(wanted: Tensor, branches: list[_Branch]) -> Tensor:
    """F, where the rows of `wanted` are the kets that the words should have become."""
    # Σᵢ ⟨i|K(c, k)|i⟩ for each branch k, as a vector over the cases c.
    traces = [torch.einsum("in,cni->c", wanted.conj(), branch.kets) for branch in branches]
    squared_traces = torch.view_as_real(torch.stack(traces)).square().sum()
    case_count = len(branches[0].kets)
    return squared_traces / (case_count * len(wanted) ** 2)


class _NoiselessRun:
    """Takes branches through the steps without noise, and adds up the penalty of the pulses."""

    def __init__(self, operators: Operators) -> None:
        self.operators = operators
        self.top_level_penalty = real_tensor(0.0)

    def penalty(self) -> Tensor:
        return penalties.roughness(self.operators.cycle) + self.top_level_penalty

    def through(self, program: Program, branches: list[_Branch]) -> list[_Branch]:
        """Return the branches after a `program` of `qecnet.cycles.branching`."""
        if not branches:
            return []
        for node in program:
            if isinstance(node, Switch):
                branches = self._through_switch(node, branches)
            else:
                branches = self._through_step(node.step, branches)
        return branches

    def _through_switch(self, switch: Switch, branches: list[_Branch]) -> list[_Branch]:
        others = [branch for branch in branches if branch.outcome not in switch.cases]
        results = self.through(switch.otherwise, others)
        for outcome, case in switch.cases.items():
            selected = [branch for branch in branches if branch.outcome == outcome]
            results += self.through(case, selected)
        return _most_likely(results)

    def _through_step(self, step: Step, branches: list[_Branch]) -> list[_Branch]:
        if isinstance(step, Instant):
            results = []
            for branch in branches:
                results += _split_branch(self.operators, step, branch)
            return _most_likely(results)

        assert isinstance(step, Timed)
        stacked = torch.stack([branch.kets for branch in branches])
        final, populations = evolve_kets(self.operators, step, stacked)
        if isinstance(step, Pulse):
            cost = penalties.top_level_cost(self.operators.cycle, step, populations)
            self.top_level_penalty = self.top_level_penalty + cost
        return _with_kets(branches, final)


def evolve_kets(operators: Operators, step: Timed, kets: Tensor) -> tuple[Tensor, Tensor]:
    """Take kets, shape (branches, cases, n, d), through a step without noise.

    Returns:
        The final kets, and the mean population of each basis state during the step, shape (n,).
        For a wait, which has no penalty, the second is just 0.
    """
    if isinstance(step, Wait):
        phases = torch.exp(-1j * operators.energies * step.duration)
        return phases[:, None] * kets, real_tensor(0.0)

    part_count = 2 if isinstance(step, ECD) else slice_count(step)
    gates = list(operators.unitaries(step, step.duration / part_count))
    if isinstance(step, ECD):
        gates.insert(1, operators.echo(step))  # between its two halves

    # All kets become the columns of one matrix, so that each gate is a single product.
    state_axis_first = kets.movedim(2, 0)
    path = [state_axis_first.reshape(len(state_axis_first), -1)]
    for slice_gate in gates:
        path.append(slice_gate @ path[-1])
    final = path[-1].view(state_axis_first.shape).movedim(0, 2)
    # Sum the squares over the times, the kets, and the real and imaginary parts.
    populations = torch.view_as_real(torch.stack(path)).square().sum((0, 2, 3))
    return final, populations / populations.sum().clamp(min=_MIN_NORM)


def _error_operators(operators: Operators) -> Tensor:
    """Return the identity, and the lowering operator of each storage mode; shape (cases, n, n)."""
    device = operators.device
    errors = [torch.eye(device.size) + 0j]
    for index in device.storage:
        mode = device.modes[index]
        errors.append(operators.embedded(complex_tensor(destroy(mode.levels)), mode.name))
    return torch.stack(errors)


def _normalised(kets: Tensor) -> Tensor:
    """Scale each case so that its d kets have a mean squared norm of 1."""
    word_count = kets.shape[2]
    norms = kets.norm(dim=(1, 2), keepdim=True).clamp(min=_MIN_NORM)
    return kets * word_count**0.5 / norms


def _with_kets(branches: list[_Branch], stacked_kets: Tensor) -> list[_Branch]:
    return [
        _Branch(branch.outcome, kets) for branch, kets in zip(branches, stacked_kets, strict=True)
    ]


def _after_wait_with_error(
    operators: Operators, wait: Wait, errors: Tensor, branches: list[_Branch]
) -> list[_Branch]:
    """Apply each case's error between two halves of no-jump evolution, and normalise each case."""
    decay_rates = real_tensor(operators.device.decay_rates)
    # exp(−iH_eff·t/2) for the diagonal H_eff = energies − i·decay_rates/2, as a column.
    half_wait = torch.exp(-(1j * operators.energies + decay_rates / 2) * wait.duration / 2)[:, None]
    kets = torch.stack([half_wait * (errors @ (half_wait * branch.kets)) for branch in branches])

    # As in `_normalised`, but a case's norm is summed over all branches, which are axis 0.
    word_count = kets.shape[-1]
    case_norms = kets.abs().square().sum((0, 2, 3)).sqrt().clamp(min=_MIN_NORM)
    scales = word_count**0.5 / case_norms
    return _with_kets(branches, kets * scales[:, None, None])


def _most_likely(branches: list[_Branch]) -> list[_Branch]:
    ranked = sorted(branches, key=lambda branch: branch.kets.detach().norm().item(), reverse=True)
    return ranked[:_MAX_BRANCHES]


def _split_branch(operators: Operators, step: Instant, branch: _Branch) -> list[_Branch]:
    """Return the branches that one branch becomes. Measurements and resets are taken as ideal."""
    levels = operators.levels(step.mode)
    if not isinstance(step, Measure | Reset):
        full_gate = operators.embedded(gate(step, levels), step.mode)
        return [_Branch(branch.outcome, full_gate @ branch.kets)]

    results = []
    for level in range(levels):
        kraus = np.zeros((levels, levels))
        if isinstance(step, Measure):
            kraus[level, level] = 1  # the projector |level⟩⟨level|
            outcome = min(level, operators.cycle.outcome_count(step) - 1)
        else:
            kraus[0, level] = 1  # a reset is |0⟩⟨level|, and reports nothing
            outcome = branch.outcome
        full_kraus = operators.embedded(complex_tensor(kraus), step.mode)
        results.append(_Branch(outcome, full_kraus @ branch.kets))
    return results
