"""The joint evolution of nodes whose states hop between them, by Strang splitting.

A *node* is one value of the drifting parameters, and has its own `Dynamics`. In one step of length
h, the states hop for h/2, each node evolves its own for h, and they hop for h/2 again. The *joint
states* have the shape (b, k, n, n), for b matrices at each of k nodes.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import LimitError
from qecnet.inputs import limits
from qecnet.protection import Dynamics, has_ability
from qecnet.protection.state_cache import Propagator
from qecnet.slow_noise.rules import HopGenerator
from qecnet.solvers.skipping import History
from qecnet.units import show_time

_SKIPPING_TOLERANCE = 1e-6
_MIN_SKIPPED_STEPS = 16  # fewer are not worth the fit of a recurrence


@dataclass
class Hops:
    """How the states of k nodes start, hop and are averaged.

    Attributes:
        start: the factor on the initial state at each node, shape (k,).
        readout: the factor on each node's state in the average, shape (k,).
        generator: the rates of the hops, or None if there are none.
        max_step: in µs.
        refinement: each step is cut into this many.
    """

    start: Tensor
    readout: Tensor
    generator: HopGenerator | None = None
    max_step: float = math.inf
    refinement: int = 1

    def spread(self, states: Tensor) -> Tensor:
        """The joint states at time zero, from matrices of shape (b, n, n)."""
        return states[:, None] * self.start[:, None, None]

    def averaged(self, joint: Tensor) -> Tensor:
        """Sum over the nodes, from shape (b, k, ...) to (b, ...)."""
        return torch.tensordot(self.readout.to(joint.dtype), joint, dims=([0], [1]))

    def step_count(self, span: float) -> int:
        """Into how many equal steps a `span` of time is cut."""
        if self.generator is None:
            return 1
        return self.refinement * max(1, math.ceil(span / self.max_step - 1e-9))

    def half_hop(self, step: float | Tensor) -> Callable[[Tensor], Tensor]:
        """The map that lets states of shape (b, k, ...) hop for half of a `step`."""
        if self.generator is None:
            return lambda joint: joint
        matrix = torch.matrix_exp(-step / 2 * self.generator(step)) + 0j  # complex, like the states
        return lambda joint: (matrix @ joint.flatten(2)).view(joint.shape)


class Joinable(Protocol):
    """Dynamics that cannot stop at any time, and so let their states hop within their own steps."""

    def joined(self, nodes: Sequence[Dynamics], hops: Hops) -> Dynamics:
        """The evolution of the joint states of `nodes`, which are of its own class."""


def joint_propagator(nodes: Sequence[Dynamics], hops: Hops) -> Propagator:
    """What advances the joint states of these `nodes`."""
    first = nodes[0]
    if has_ability(first, Joinable):
        return first.joined(nodes, hops)
    return _Splitting(nodes, hops)


def check_step_count(count: int, span: float) -> None:
    """Refuse to follow the noise through so many steps."""
    if count > limits.MAX_DRIFT_STEPS:
        raise LimitError(
            f"following the drift for {show_time(span)} would take {count} steps; the limit is "
            f"{limits.MAX_DRIFT_STEPS}. Noise that is so fast is nearly white: for a frequency, "
            "add 2σ²τ to the mode's dephasing in its place"
        )


class _Splitting:
    """The splitting in the module's docstring."""

    def __init__(self, nodes: Sequence[Dynamics], hops: Hops) -> None:
        self._nodes = nodes
        self._hops = hops

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        count = self._hops.step_count(end - start)
        step = (end - start) / count
        # Under a constant equation all steps are the same map, so later ones can be predicted.
        may_skip = count > _MIN_SKIPPED_STEPS and all(node.is_constant for node in self._nodes)
        hop = self._hops.half_hop(step)
        history = History(states)
        if not may_skip:
            check_step_count(count, end - start)

        # A count above the limit is refused only if no prediction succeeds within the limit.
        allowed_count = min(count, limits.MAX_DRIFT_STEPS)
        times = start + step * np.arange(allowed_count + 1)
        for completed, (earlier, later) in enumerate(itertools.pairwise(times.tolist()), start=1):
            states = hop(states)
            evolved = []
            for node, node_states in zip(self._nodes, states.unbind(1), strict=True):
                evolved.append(node.advance(node_states.contiguous(), earlier, later, horizon))
            states = hop(torch.stack(evolved, dim=1))
            if may_skip and completed < count:
                history.append(states)
                predicted = history.predict(count - completed, _SKIPPING_TOLERANCE)
                if predicted is not None:
                    return predicted
        check_step_count(count, end - start)
        return states
