"""`DriftingDynamics`: the evolution of a protection, averaged over its drifts.

`Scheme.dynamics` and `AQECModel.forward` both come here through `dynamics_with_drifts`.

The average has memory: how a state goes on depends on the noise that it has seen. So these dynamics
always start at time zero, and `path` is the way to ask them for several times.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.protection import Dynamics, Protection
from qecnet.protection.drift import (
    Changes,
    Drift,
    correlation_time_key,
    frequency_key,
    is_mode_frequency,
    sigma_key,
)
from qecnet.protection.evolution import Evolution, hermitian_states
from qecnet.protection.parameters import Values, real_tensor
from qecnet.slow_noise.closed_forms import coherence
from qecnet.slow_noise.flips import drifting_qubit
from qecnet.slow_noise.nodes import Nodes
from qecnet.slow_noise.path import AveragedPath
from qecnet.slow_noise.rules import Noise
from qecnet.solvers.spectral.slow_qubit import SlowQubit

# These bound the norm of an averaged state's error. A fidelity's error is at most about a third.
TOLERANCE = 3e-4
TRAINING_TOLERANCE = 1e-3

# The density matrices of all nodes together may have this many elements. The limit on the number
# of nodes follows from that, and is then clipped to the range below.
_MAX_ELEMENTS = 2**18
_LOWEST_NODE_LIMIT = 100
_HIGHEST_NODE_LIMIT = 1000


class _ExactNoise(NamedTuple):
    """A drift of the frequency of a free mode, with that mode's level in each basis state."""

    noise: Noise
    levels: np.ndarray


class DriftingDynamics(Dynamics):
    """The average over some `nodes`. Its states are always in the frame of the code.

    Args:
        nodes: the dynamics at each value of the drifting parameters.
        exact: further drifts, whose average has a closed form.
        is_training: whether a rougher and quicker average will do.

    Attributes:
        tolerance: for the norm of the error of an averaged state.
        has_closed_forms: whether there are any `exact` drifts.
    """

    has_memory = True

    def __init__(self, nodes: Nodes, exact: Sequence[_ExactNoise], is_training: bool) -> None:
        self.nodes = nodes
        self.period = nodes.centre.period
        self.storage = nodes.centre.storage
        self.tolerance = TRAINING_TOLERANCE if is_training else TOLERANCE
        self.has_closed_forms = bool(exact)
        self._centre = nodes.centre
        self._exact = exact
        self._is_training = is_training

    def path(self, initial: Tensor) -> AveragedPath:
        is_cautious = not self._is_training
        return AveragedPath(self.nodes, initial, self.tolerance, is_cautious, self._exact_factors)

    def _exact_factors(self, time: float) -> Tensor | float:
        """The factor on each element of ρ from the closed forms, shape (n, n); or 1 without any."""
        factors: Tensor | float = 1.0
        for noise, levels in self._exact:
            possible_differences = torch.arange(levels.max() + 1)
            coherences = coherence(noise, real_tensor(time), possible_differences)
            level_differences = abs(levels[:, None] - levels)
            factors = factors * coherences[level_differences]
        return factors

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        return next(self.through(states, [start, end], horizon))

    def through(self, states: Tensor, times: Sequence[float], horizon: float) -> Iterator[Tensor]:
        if times[0] != 0:
            raise InputError(
                "an average over drift cannot be continued, since the noise has memory. Start at "
                "time zero, or use follow or path"
            )
        path = self.path(states)
        if not self.nodes.noises:  # the one node serves all times
            return path.through(times[1:])
        return map(path.at, times[1:])

    def follow(
        self, code: Tensor, dims: tuple[int, ...], times: Sequence[float]
    ) -> Iterator[Evolution]:
        path = self.path(hermitian_states(code))
        for time in times:
            yield self.observe(code, path.at(time), dims, time)

    def observe(
        self, code: Tensor, states: Tensor, dims: tuple[int, ...], time: float
    ) -> Evolution:
        return self._centre.observe(code, self._centre.in_own_frame(states, time), dims, time)

    def evolution_for(
        self,
        objective: Callable[[Evolution], Tensor],
        code: Tensor,
        dims: tuple[int, ...],
        until: float | None = None,
    ) -> Evolution:
        is_overridden = type(self._centre).evolution_for is not Dynamics.evolution_for
        if not (self._is_training and is_overridden):
            return super().evolution_for(objective, code, dims, until)
        # A cycle rounds the time, and adds a penalty for its pulses. The central node gives both.
        central = self._centre.evolution_for(objective, code, dims, until)
        averaged = super().evolution_for(objective, code, dims, central.elapsed)
        return replace(averaged, time=central.time, penalty=central.penalty)

    @property
    def stride(self) -> float:
        return self._centre.stride

    def true_time(self, time: float) -> float:
        return self._centre.true_time(time)

    def readout_times(self, near: float) -> list[float]:
        return self._centre.readout_times(near)

    @property
    def is_constant(self) -> bool:
        return self._centre.is_constant

    def slow_qubit(self, code: np.ndarray, dims: tuple[int, ...]) -> SlowQubit:
        return drifting_qubit(self.nodes, code, dims)


def dynamics_with_drifts(
    protection: Protection,
    drifts: Sequence[Drift],
    duration: float,
    values: Values,
    solve: Callable[[Values], Dynamics],
    is_training: bool = False,
) -> Dynamics:
    """The evolution under a protection, averaged over its own drifts and those that are given.

    Args:
        protection: the hardware with its controls set.
        drifts: in addition to `protection.own_drifts()`.
        duration: that of the scheme, in µs.
        values: replace those of some parameters, which may also be those of the drifts.
        solve: gives the dynamics without drift, from the values of the protection's parameters.
        is_training: whether a rougher and quicker average will do.

    Returns:
        A `DriftingDynamics`; or if nothing drifts, the result of `solve`.
    """
    own_drifts = protection.own_drifts()
    if not drifts and not own_drifts:
        return solve(values)

    noises, values = noises_of(own_drifts, drifts, values)
    if not noises:
        return solve(values)
    exact = []
    sampled = []
    for noise in noises:
        levels = None
        if is_mode_frequency(noise.drift.of) and not noise.drift.relative:
            levels = protection.free_levels(noise.drift.of, values)
        if levels is None:
            sampled.append(noise)
        else:
            exact.append(_ExactNoise(noise, levels))

    def build(changes: Changes) -> Dynamics:
        return solve(protection.drifted(values, changes))

    affordable_count = _MAX_ELEMENTS // protection.size**2
    max_count = int(np.clip(affordable_count, _LOWEST_NODE_LIMIT, _HIGHEST_NODE_LIMIT))
    nodes = Nodes(sampled, protection.parameters(), build, duration, max_count)
    _refuse_hopeless(nodes, protection, duration)
    return DriftingDynamics(nodes, exact, is_training)


def noises_of(
    own_drifts: dict[str, Drift], drifts: Sequence[Drift], values: Values
) -> tuple[list[Noise], Values]:
    """The drifts whose σ is not zero, and the `values` that do not belong to any drift.

    `own_drifts` are those of `Protection.own_drifts`.
    """
    remaining = dict(values)
    noises = []
    for key, drift in own_drifts.items():
        sigma = remaining.pop(key, drift.sigma)
        noises.append(Noise(drift, sigma, real_tensor(drift.rates)))
    for index, drift in enumerate(drifts):
        rates = real_tensor(drift.rates)
        if drift.correlation_time is not None:
            time = remaining.pop(correlation_time_key(index), drift.correlation_time)
            rates = 1 / real_tensor(time).reshape(1)
        sigma = remaining.pop(sigma_key(index), drift.sigma)
        noises.append(Noise(drift, sigma, rates))
    return [noise for noise in noises if noise.sigma != 0], remaining


def _refuse_hopeless(nodes: Nodes, protection: Protection, duration: float) -> None:
    """Refuse at once if the storage's phase spreads over more radians than there may be nodes."""
    names = protection.mode_names()
    storage_keys = [frequency_key(names[mode]) for mode in protection.storage]
    for drift, sigma, rates in nodes.noises:
        if drift.of in storage_keys and not drift.relative:
            # The phase grows linearly for the duration or the longest τ, whichever is shorter.
            slowest_rate = rates.min().item()
            time = duration / max(1.0, duration * slowest_rate)
            phase_spread = real_tensor(sigma).item() * time
            nodes.check_count(int(phase_spread))
