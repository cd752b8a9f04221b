"""How states evolve under a protection. This is the last step on the way to a solver.

`Protection.dynamics` returns a `Dynamics`, which advances density matrices in time. Most kinds of
protection return a `MasterEquation`, which hands the Lindblad equation

    dρ/dt = −i[H, ρ] + Σₖ (Lₖ ρ Lₖ† − ½{Lₖ†Lₖ, ρ})

to one of the solvers in `qecnet.solvers`. In the shapes below, d is the number of code words, n the
dimension of the whole Hilbert space, and m that of the storage modes.

A *protection* is the hardware with its controls set, and the *storage* modes are those that hold
the code. The *horizon* is the last time that a caller will ask for. The *ripple* is a fast
oscillation of the fidelity about its trend. Under a constant equation a code settles into the *slow
qubit*, which is made of the slowest modes of that equation. Their decay times are the *flip times*.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, SolverError
from qecnet.inputs.arrays import storage_states
from qecnet.inputs.tensors import is_transformed
from qecnet.protection.evolution import Evolution, hermitian_states, observe, outer_products, traced
from qecnet.protection.state_cache import StateCache, StatePath
from qecnet.solvers import DEFAULT_TOLERANCE, get_solver
from qecnet.solvers.derivatives import needs_gradient
from qecnet.solvers.lindbladian import AnyLindbladian, Lindbladian, as_dense
from qecnet.solvers.sparse import SparseLindbladian
from qecnet.solvers.sparse.flow import Flow, Goal
from qecnet.solvers.spectral.slow_qubit import SlowQubit, slow_qubit
from qecnet.systems.operators import destroy, embed, nearest_orthonormal

_MAX_BYTES_PER_SOLVE = 2**27  # the size of the states that one solve may return
_NEGLIGIBLE_SPAN = 1e-12  # a fraction of a span of time that is only rounding error
_RIPPLE_SAMPLES = 24
# An oscillation whose period exceeds this fraction of the elapsed time counts as part of the trend.
_MAX_RIPPLE_FRACTION = 0.2
_NOT_CONSTANT = "flip times need drives that are constant in some frame, and these are not"


class Dynamics(ABC):
    """The evolution of density matrices under a protection. A subclass writes `advance`.

    Attributes:
        period: the scheme's duration, in µs.
        storage: the indices of the modes that hold the code.
        has_memory: whether a state does not determine its own future, as under slow noise.

    Example:
        Pure dephasing, in closed form.

        >>> import math, torch
        >>> from qecnet.protection import Dynamics
        >>> class Dephasing(Dynamics):
        ...     period = 1.0
        ...
        ...     def advance(self, states, start, end, horizon):
        ...         left = math.exp(start - end)
        ...         return states * states.new_tensor([[1, left], [left, 1]])
        >>> code = torch.eye(2, dtype=torch.complex128)
        >>> evolution = next(Dephasing().follow(code, (2,), [1.0]))
        >>> round(evolution.channel[0, 1, 0, 1].real.item(), 4)
        0.3679
    """

    period: float
    storage: tuple[int, ...] = (0,)
    has_memory = False

    @abstractmethod
    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        """Evolve density matrices over one span of time.

        Args:
            states: Hermitian matrices at `start`, shape (b, n, n).
            start, end: in µs.
            horizon: the last time that will be asked for, in µs. The tolerance is for the whole
                time up to it, and this span gets its share.

        Returns:
            The states at `end`, shape (b, n, n).
        """

    def through(self, states: Tensor, times: Sequence[float], horizon: float) -> Iterator[Tensor]:
        """Advance the `states` from the first of the `times`, and yield them at each later one."""
        for start, end in itertools.pairwise(times):
            states = self.advance(states, start, end, horizon)
            yield states

    def path(self, initial: Tensor) -> StatePath:
        """The evolution of `initial` states, shape (b, n, n), to be read at any times."""
        return StateCache(self, initial)

    def in_frame_of_code(self, states: Tensor, time: float) -> Tensor:
        """Take `states` at that `time` out of any rotating frame in which they are solved."""
        return states

    def in_own_frame(self, states: Tensor, time: float) -> Tensor:
        """The inverse of `in_frame_of_code`, for `states` at that `time`."""
        return states

    @property
    def stride(self) -> float:
        """The time between the instants at which the code can be read out, or 0 if it always can.

        Under a periodic protection, the state is back in the code space only at each period's end.
        """
        return 0.0

    def true_time(self, time: float) -> float:
        """The time that `advance` reaches when it is asked for this one. A cycle rounds it."""
        return time

    def readout_times(self, near: float) -> list[float]:
        """The times, from `near` on, among which an experiment may choose when to decode."""
        return [near]

    def observe(
        self, code: Tensor, states: Tensor, dims: tuple[int, ...], time: float
    ) -> Evolution:
        """The evolved operators and the logical channel of a code.

        Args:
            code: the words as rows, shape (d, n).
            states: their `hermitian_states`, advanced to `time`, shape (d², n, n).
            dims: the number of levels of each mode.
            time: in µs.
        """
        evolution = observe(code, outer_products(states), dims, self.storage)
        evolution.elapsed = self.true_time(time)
        return evolution

    def stored(
        self, code: Tensor, path: Iterable[Tensor], dims: tuple[int, ...], times: Sequence[float]
    ) -> Tensor:
        """`Evolution.stored` at each of several times, shape (times, d, d, m, m).

        Args:
            code, dims: as for `observe`.
            path: the evolved states at each of the `times`.
            times: in µs.
        """
        stored = []
        for states, time in zip(path, times, strict=True):
            evolution = self.observe(code, states, dims, time)
            stored.append(evolution.stored())
        return torch.stack(stored)

    def follow(
        self, code: Tensor, dims: tuple[int, ...], times: Sequence[float]
    ) -> Iterator[Evolution]:
        """The `Evolution` of a code at each of several times, computed as it is asked for.

        Args:
            code: the words as rows, shape (d, n).
            dims: the number of levels of each mode.
            times: in increasing order, in µs.
        """
        states = hermitian_states(code)
        for start, end in itertools.pairwise([0.0, *times]):
            states = self.advance(states, start, end, times[-1])
            yield self.observe(code, states, dims, end)

    @property
    def is_constant(self) -> bool:
        """Whether it is one constant master equation, and so has a `slow_qubit`."""
        return False

    def slow_qubit(self, code: np.ndarray, dims: tuple[int, ...]) -> SlowQubit:
        """The qubit into which a code settles, and the decay rates of its axes.

        Args:
            code: two words as rows, shape (2, n).
            dims: the number of levels of each mode.
        """
        raise InputError(_NOT_CONSTANT)

    def evolution_for(
        self,
        objective: Callable[[Evolution], Tensor],
        code: Tensor,
        dims: tuple[int, ...],
        until: float | None = None,
    ) -> Evolution:
        """The `Evolution` that an objective needs, with any earlier times that it asks for.

        Args:
            objective: a function of an `Evolution`.
            code, dims: as for `follow`.
            until: the final time, in µs. By default one `period`.
        """
        # An objective may be any function. It states its needs as optional attributes, which
        # `qecnet.objectives.Needs` describes.
        reads_rates = getattr(objective, "reads_rates", False)
        earlier_fractions = getattr(objective, "earlier_times", ())
        if reads_rates:  # It scores the decay rates, and needs no evolution in time.
            return self._initial_evolution_with_rates(code, dims)

        final_time = until or self.period
        times = [final_time * fraction for fraction in (*earlier_fractions, 1.0)]
        *earlier, final = self.follow(code, dims, times)
        final.earlier = tuple(earlier)
        return final

    def _initial_evolution_with_rates(self, code: Tensor, dims: tuple[int, ...]) -> Evolution:
        """The code at time zero, together with the decay rates of the qubit that it settles in."""
        initial = self.observe(code, hermitian_states(code), dims, 0.0)
        words = code.numpy(force=True)
        try:
            qubit = self.slow_qubit(words, dims)
        except SolverError:
            # Training may try drives that hold no qubit, and must be able to step back from them.
            qubit = SlowQubit.absent(words)
        return replace(initial, slow_qubit=qubit)


class _Scheme(Protocol):
    """The part of `qecnet.Scheme`, which is in a higher layer, that `MasterEquation.of` uses."""

    def dynamics(self, solver: str, tolerance: float | None) -> Dynamics: ...


@dataclass
class MasterEquation(Dynamics):
    """A Lindblad master equation, and the solver for it.

    The period is divided into equal slices of time, each with its own generator. An equation
    without a schedule has a single slice.

    Args:
        slices: the `Lindbladian` of each slice.
        period: the time after which the slices repeat, in µs.
        solver, tolerance: as for `evolve`.
        storage: the indices of the modes that hold the code.
        view: for an equation that is solved in a rotating frame of its own, a function of time. It
            gives the factor on each element of ρ that leads back to the frame of the code.
        ripple: the period, in µs, with which the fidelity oscillates about its trend, if it does.
        eliminates_far_terms: whether the terms of a device's equation that are detuned far more
            than all others are eliminated adiabatically, where no gradient is needed.

    Example:
        An excited level decays as exp(−κt).

        >>> import torch
        >>> from qecnet.objectives import MasterEquation
        >>> from qecnet.solvers import Lindbladian
        >>> lower = torch.tensor([[0, 1], [0, 0]], dtype=torch.complex128)
        >>> equation = MasterEquation([Lindbladian(0 * lower, lower[None])], period=1.0)
        >>> final = equation.advance((lower.mH @ lower)[None], 0.0, 1.0, horizon=1.0)
        >>> round(final[0, 1, 1].real.item(), 4)
        0.3679
    """

    slices: Sequence[AnyLindbladian]
    period: float
    solver: str = "auto"
    tolerance: float = DEFAULT_TOLERANCE
    storage: tuple[int, ...] = (0,)
    view: Callable[[float], Tensor] | None = None
    ripple: float = 0.0
    eliminates_far_terms: bool = False

    @staticmethod
    def of(scheme: _Scheme, solver: str = "auto", tolerance: float | None = None) -> Dynamics:
        """The same as `scheme.dynamics(solver, tolerance)`."""
        return scheme.dynamics(solver, tolerance)

    @property
    def _has_schedule(self) -> bool:
        return len(self.slices) > 1

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        goal = Goal(self.tolerance, horizon)
        path = self._by_flow(states, [start, end], goal)
        if path is not None:
            return path[0]
        if end <= start:
            return states

        # Go through the slices one at a time. If there is only one, it never ends, so it is given
        # a length, 2 * end, that reaches beyond the final time.
        slice_length = self.period / len(self.slices) if self._has_schedule else 2 * end
        slices_passed = int(start / slice_length)
        time = start
        while time < end:
            stop = min(end, (slices_passed + 1) * slice_length)
            if stop - time > _NEGLIGIBLE_SPAN * (end - time):
                slice_index = slices_passed % len(self.slices)
                tolerance = goal.tolerance_for(stop - time)
                states = self._solve_slice(slice_index, states, time, stop, tolerance)
            time = max(time, stop)
            slices_passed += 1
        return states

    def through(self, states: Tensor, times: Sequence[float], horizon: float) -> Iterator[Tensor]:
        is_too_large = len(times) * states.nbytes > _MAX_BYTES_PER_SOLVE
        if self._has_schedule or len(times) < 2 or is_too_large:
            return super().through(states, times, horizon)

        # One solve gives the states at all the times.
        goal = Goal(self.tolerance, horizon)
        path = self._by_flow(states, times, goal)
        if path is None:
            elapsed = np.subtract(times[1:], times[0])
            tolerance = goal.tolerance_for(elapsed[-1])
            solve = get_solver(self.solver)
            path = solve(self.slices[0].later(times[0]), states, elapsed, tolerance)
        return iter(path)

    def path(self, initial: Tensor) -> StatePath:
        return StateCache(self, initial, waypoints=self._waypoints)

    def _waypoints(self, states: Tensor, start: float, end: float, horizon: float) -> list[float]:
        flow = self._flow_for(states)
        if flow is None:
            return []
        return flow.waypoints(states.detach(), start, end, Goal(self.tolerance, horizon))

    def _solve_slice(
        self, slice_index: int, states: Tensor, start: float, end: float, tolerance: float
    ) -> Tensor:
        """Call the solver for a span of time that lies within one slice."""
        solve = get_solver(self.solver)
        # `later` shifts the clock of the equation, since a solver always begins at time zero.
        lindbladian = self.slices[slice_index].later(start)
        return solve(lindbladian, states, np.array([end - start]), tolerance)[0]

    @cached_property
    def _flow(self) -> Flow | None:
        """A solver that keeps its work between calls, if this equation can use one.

        It applies to a device's sparse, oscillating equation, when no gradient is needed.
        """
        lindbladian = self.slices[0]
        if self._has_schedule or self.solver == "adjoint":
            return None
        if not isinstance(lindbladian, SparseLindbladian):
            return None
        wants_only_estimate = lindbladian.rough
        oscillates = lindbladian.frequencies is not None
        if wants_only_estimate or not oscillates:
            return None

        tensors = [tensor for tensor in lindbladian.tensors() if tensor is not None]
        if is_transformed(*tensors):  # by `torch.func`, or by forward-mode differentiation
            return None
        for tensor in tensors:
            if not tensor.is_cpu or tensor.requires_grad or not tensor.isfinite().all():
                return None
        return Flow(lindbladian, self.eliminates_far_terms)

    def _flow_for(self, states: Tensor) -> Flow | None:
        """The `_flow`, unless these `states` need derivatives, which it cannot give."""
        if not self._flow or needs_gradient(states) or is_transformed(states):
            return None
        return self._flow

    def _by_flow(self, states: Tensor, times: Sequence[float], goal: Goal) -> Tensor | None:
        """The states at all `times` but the first, or None if `_flow` cannot give them."""
        flow = self._flow_for(states)
        if flow is None or times[-1] <= times[0]:
            return None
        return flow.through(states.detach(), times, goal)

    @property
    def stride(self) -> float:
        return self.period if self._has_schedule else 0.0

    @property
    def is_constant(self) -> bool:
        if self._has_schedule:
            return False
        lindbladian = self.slices[0]
        return isinstance(lindbladian, Lindbladian) or lindbladian.frequencies is None

    def slow_qubit(self, code: np.ndarray, dims: tuple[int, ...]) -> SlowQubit:
        if not self.is_constant:
            raise InputError(_NOT_CONSTANT)
        if len(code) != 2:
            raise InputError(f"flip times are those of 2 code words, not of {len(code)}")

        lindbladian = as_dense(self.slices[0])
        storage_indices = storage_states(dims, self.storage)
        # If the storage does not decay, the duration sets the scale instead.
        settling_rate = _storage_decay_rate(lindbladian, storage_indices) or 1 / self.period
        lowering_ops = [embed(destroy(dims[mode]), mode, dims) for mode in self.storage]
        qubit = slow_qubit(lindbladian, code, settling_rate, lowering_ops)
        return qubit._replace(words=_restricted_to_storage(qubit.words, storage_indices))

    def readout_times(self, near: float) -> list[float]:
        """Times across one period of the ripple, or `near` alone if there is no ripple."""
        span = min(self.ripple, _MAX_RIPPLE_FRACTION * near)
        samples = _RIPPLE_SAMPLES if span else 1
        return np.linspace(near, near + span, samples).tolist()

    def in_frame_of_code(self, states: Tensor, time: float) -> Tensor:
        if self.view:
            return states * self.view(time)
        return states

    def in_own_frame(self, states: Tensor, time: float) -> Tensor:
        if self.view:
            return states * self.view(time).conj()
        return states

    def observe(
        self, code: Tensor, states: Tensor, dims: tuple[int, ...], time: float
    ) -> Evolution:
        return super().observe(code, self.in_frame_of_code(states, time), dims, time)

    def stored(
        self, code: Tensor, path: Iterable[Tensor], dims: tuple[int, ...], times: Sequence[float]
    ) -> Tensor:
        # The shortcut below bypasses `observe`, so it is wrong for a subclass that overrides that.
        if type(self).observe is not MasterEquation.observe:
            return super().stored(code, path, dims, times)

        # Tracing first is faster, because `outer_products` then acts on smaller matrices.
        reduced = []
        for states, time in zip(path, times, strict=False):
            reduced.append(traced(self.in_frame_of_code(states, time), dims, self.storage))
        return outer_products(torch.stack(reduced))


def _storage_decay_rate(lindbladian: Lindbladian, storage_indices: np.ndarray) -> float:
    """About the rate at which the storage loses a quantum, in 1/µs, or 0 if it does not decay.

    It is the sum of the two smallest nonzero decay rates ⟨Σ L†L⟩ among the storage's basis states.
    """
    jump_columns = lindbladian.jump_ops.detach()[:, :, storage_indices]
    rates = (jump_columns.abs() ** 2).sum((0, 1))
    ascending = rates[rates > 0].sort().values
    return float(ascending[:2].sum())


def _restricted_to_storage(words: np.ndarray, storage_indices: np.ndarray) -> np.ndarray:
    """The nearest orthonormal words, shape (d, n), in which all other modes are in level 0."""
    on_storage = words[:, storage_indices]
    restricted = np.zeros_like(words)
    # Amplitudes that a symmetry makes exactly zero must not pick up rounding errors.
    restricted[:, storage_indices] = nearest_orthonormal(on_storage) * (on_storage != 0)
    return restricted
