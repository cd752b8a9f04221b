"""`StateCache`: the evolved states of one code, which can be read at any time and in any order."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol

from torch import Tensor

_MAX_CACHE_BYTES = 2**28
_MIN_CACHED_TIMES = 5


class Propagator(Protocol):
    """Anything with the method `advance` of a `Dynamics`."""

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor: ...


class _Dynamics(Propagator, Protocol):
    """The parts of `Dynamics`, whose module imports this one, that a cache uses."""

    period: float

    def through(
        self, states: Tensor, times: Sequence[float], horizon: float
    ) -> Iterator[Tensor]: ...


class StatePath(Protocol):
    """Evolved states that can be read at any time, in µs. `Dynamics.path` makes one."""

    def at(self, time: float) -> Tensor:
        """The evolved matrices at that `time`."""

    def through(self, times: Sequence[float]) -> Iterator[Tensor]:
        """The same at increasing `times` that lie close together, faster than one by one."""


class StateCache:
    """A `StatePath` that keeps its states, and continues from the nearest earlier time.

    Args:
        dynamics: the evolution. Its solver's tolerance is for at least its `period`.
        initial: the Hermitian matrices at time zero, shape (b, n, n).
        propagator: what `at` advances the states with, if not the `dynamics`.
        max_bytes: the size of the states that are kept.
        waypoints: takes the arguments of `advance`, and gives times that the solver passes anyway.
            The states at those times are kept too, so that a search can step back cheaply.
    """

    def __init__(
        self,
        dynamics: _Dynamics,
        initial: Tensor,
        propagator: Propagator | None = None,
        max_bytes: int = _MAX_CACHE_BYTES,
        waypoints: Callable[[Tensor, float, float, float], list[float]] | None = None,
    ) -> None:
        self._waypoints = waypoints
        self._dynamics = dynamics
        self._propagator = propagator or dynamics
        self._capacity = max(_MIN_CACHED_TIMES, max_bytes // initial.nbytes)
        self._states = {0.0: initial}

    def at(self, time: float) -> Tensor:
        start = max(cached for cached in self._states if cached <= time)
        if start == time:
            return self._states[time]

        horizon = max(time, self._dynamics.period)
        states = self._states[start]
        waypoints = self._waypoints(states, start, time, horizon) if self._waypoints else []
        if 0 < len(waypoints) < self._capacity / 2:
            times = [start, *waypoints, time]
            path = self._dynamics.through(states, times, horizon)
            self._states.update(zip(times[1:], path, strict=True))
        else:
            self._states[time] = self._propagator.advance(states, start, time, horizon)

        while len(self._states) > self._capacity:
            oldest = list(self._states)[1]  # entry 0 holds the initial states, which must stay
            del self._states[oldest]
        return self._states[time]

    def through(self, times: Sequence[float]) -> Iterator[Tensor]:
        first_states = self.at(times[0])
        horizon = max(times[-1], self._dynamics.period)
        later_states = self._dynamics.through(first_states, times, horizon)
        return itertools.chain([first_states], later_states)
