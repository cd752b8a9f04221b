"""`Nodes`: the dynamics of a protection at each value of its drifting parameters.

A *node* gives the deviation of each drift, in units of its σ. A *grid* is the product of one rule
for each drift (see `rules`), and is named by the `Levels` of those rules.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from qecnet.errors import LimitError
from qecnet.protection import Dynamics, Parameter
from qecnet.protection.drift import Change, Changes
from qecnet.protection.parameters import real_tensor
from qecnet.slow_noise.hopping import Hops
from qecnet.slow_noise.rules import HopGenerator, Noise, Rule, rule_of
from qecnet.slow_noise.sparse_grid import Combination, Levels

Node = tuple[float, ...]

# Nodes are clipped at this fraction of the distance to a parameter's bound, because a value near
# the bound, such as a T₁ near zero, would be slow to solve.
_MAX_SHARE_OF_REACH = 0.95
_NODE_DIGITS = 12  # nodes that agree to this many decimals share their dynamics


class Grid(NamedTuple):
    """The nodes of a product of rules. The other fields are as for `Rule`."""

    nodes: list[Node]
    amplitudes: Tensor
    hop_generator: HopGenerator | None


class Nodes:
    """Builds and keeps the grids, and the dynamics at their nodes.

    Args:
        noises: the drifts.
        parameters: those of the protection.
        build: gives the dynamics after some changes of the parameters.
        duration: that of the scheme, in µs.
        max_count: the limit on the number of nodes in one grid.
    """

    def __init__(
        self,
        noises: Sequence[Noise],
        parameters: Mapping[str, Parameter],
        build: Callable[[Changes], Dynamics],
        duration: float,
        max_count: int,
    ) -> None:
        self.noises = noises
        self.degrees = [noise.degrees for noise in noises]
        self.max_count = max_count
        self._parameters = parameters
        self._build = build
        self._duration = duration
        self._dynamics: dict[Node, Dynamics] = {}
        self._grids: dict[Levels, Grid] = {}
        self.centre = self.dynamics_at((0.0,) * len(noises))

    @property
    def shortest_correlation_time(self) -> float:
        """In µs. It is infinite if every drift is constant."""
        highest_rate = max((noise.rates.max().item() for noise in self.noises), default=0.0)
        return 1 / highest_rate if highest_rate else math.inf

    def dynamics_at(self, node: Node) -> Dynamics:
        if node not in self._dynamics:
            self._dynamics[node] = self._build(self._changes_at(node))
        return self._dynamics[node]

    def _changes_at(self, node: Node) -> Changes:
        changes: dict[str, Change] = {}
        for noise, deviation in zip(self.noises, node, strict=True):
            key = noise.drift.of
            factor, shift = changes.get(key, Change())
            if noise.drift.relative:
                factor = factor + deviation * noise.sigma
            else:
                shift = shift + deviation * noise.sigma
            changes[key] = Change(factor, shift)
        return changes

    def grid(self, levels: Levels) -> Grid:
        if levels not in self._grids:
            rules = [
                self._rule(noise, level) for noise, level in zip(self.noises, levels, strict=True)
            ]
            self.check_count(math.prod(len(rule.nodes) for rule in rules))
            self._grids[levels] = _product_of(rules)
        return self._grids[levels]

    def _rule(self, noise: Noise, level: int) -> Rule:
        rule = rule_of(noise, level, self._duration)
        nodes = rule.nodes
        if noise.drift.of in self._parameters and noise.drift.kind != "telegraph":
            down, up = noise.drift.reach(self._parameters[noise.drift.of])
            nodes = nodes.clip(-_MAX_SHARE_OF_REACH * down, _MAX_SHARE_OF_REACH * up)
        return rule._replace(nodes=nodes.round(_NODE_DIGITS) + 0.0)  # adding zero turns −0 into 0

    def check_count(self, count: int) -> None:
        """Refuse an average that needs so many nodes."""
        if count > self.max_count:
            raise self.refusal()

    def refusal(self) -> LimitError:
        keys = ", ".join(dict.fromkeys(noise.drift.of for noise in self.noises))
        return LimitError(
            f"the average over the drift of {keys} needs more than {self.max_count} nodes, which "
            "is the limit for a scheme of this size. Check the unit of sigma, shorten the "
            "duration, or leave out the drifts that matter least"
        )

    def weights(self, combination: Combination) -> dict[Node, float]:
        """The weight of each node, in those grids of a `combination` that have no hops."""
        weights: dict[Node, float] = {}
        for levels, factor in combination.factors.items():
            grid = self.grid(levels)
            if grid.hop_generator is None:
                for node, amplitude in zip(grid.nodes, grid.amplitudes.tolist(), strict=True):
                    weights[node] = weights.get(node, 0.0) + factor * amplitude**2
        return weights

    def side_by_side(
        self, combination: Combination, max_step: float, refinement: int
    ) -> tuple[list[Dynamics], Hops]:
        """All the nodes of a `combination` as one set, whose joint evolution gives the average."""
        # The nodes that do not hop come first, each only once. Every grid with hops then adds a
        # block of its own nodes.
        weights = self.weights(combination)
        nodes = list(weights)
        start = [1.0] * len(nodes)
        readout = list(weights.values())
        generators: list[HopGenerator] = []
        for levels, factor in combination.factors.items():
            grid = self.grid(levels)
            if grid.hop_generator is not None:
                nodes += grid.nodes
                start += grid.amplitudes.tolist()
                readout += (factor * grid.amplitudes).tolist()
                generators.append(grid.hop_generator)

        def hop_generator(step: float | Tensor) -> Tensor:
            no_hops = torch.zeros(len(weights), len(weights), dtype=torch.float64)
            return torch.block_diag(no_hops, *(generator(step) for generator in generators))

        generator = hop_generator if generators else None
        hops = Hops(real_tensor(start), real_tensor(readout), generator, max_step, refinement)
        return [self.dynamics_at(node) for node in nodes], hops


def _product_of(rules: Sequence[Rule]) -> Grid:
    nodes = list(itertools.product(*(rule.nodes.tolist() for rule in rules)))
    factors = [real_tensor(rule.amplitudes) for rule in rules]
    amplitudes = reduce(torch.kron, factors, real_tensor([1.0]))
    if all(rule.hop_generator is None for rule in rules):
        return Grid(nodes, amplitudes, hop_generator=None)

    def hop_generator(step: float | Tensor) -> Tensor:
        """The drifts hop independently, so this is the Kronecker sum of their generators."""
        identities = [torch.eye(len(rule.nodes), dtype=torch.float64) for rule in rules]
        terms = []
        for index, rule in enumerate(rules):
            if rule.hop_generator is not None:
                matrices = [*identities[:index], rule.hop_generator(step), *identities[index + 1 :]]
                terms.append(reduce(torch.kron, matrices))
        return torch.stack(terms).sum(0)

    return Grid(nodes, amplitudes, hop_generator)
