"""The lifetime of a scheme, and the decay times of its logical axes.

The lifetime τ of d code words is the first time at which the logical axes have shrunk to 1/e:

    F(τ) = 1/d + (1 − 1/d)/e.

If the fidelity F has a *ripple*, a fast oscillation, then the envelope through its maxima (the
*crests*) is used; see `trajectory.py`.

The search brackets τ with growing steps, and finds it with Brent's method (Brent, Algorithms for
Minimization without Derivatives, 1973). It starts from the scheme's own rates, so the result does
not depend on the scheme's duration. Its steps are cautious enough that a fidelity which falls and
then returns is caught at its first fall.

Periodic pulses, called a *schedule*, can be read out only at the end of a period.
`Trajectory.readable` rounds a time to the nearest such end. A lifetime within the first cycle of
pulses is therefore known only by an upper bound.
"""

import itertools
import math
import warnings
from typing import NamedTuple

import numpy as np
import scipy.optimize

from qecnet.analysis.fidelity import decoded_channel
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError, ResultWarning, SolverError
from qecnet.inputs import limits
from qecnet.objectives import Objective
from qecnet.objectives.fixed_decoders import phase_rate
from qecnet.objectives.lifetime import contraction, fidelity_of
from qecnet.scheme import Scheme
from qecnet.solvers.spectral.modes import logical_operators
from qecnet.units import show_time

_FIRST_TIME = 0.3  # in units of the shortest time in which F can fall
_MAX_TIME_FACTOR = 1e9  # by default, the search gives up at this multiple of its first time
_RELATIVE_TOLERANCE = 1e-4  # of a lifetime
_MAX_ROOT_RESIDUAL = 0.01  # with more, the fidelity jumps across the threshold at that time
_MIN_PERIODS_TO_EXTRAPOLATE = 100  # before the search decides that a lifetime is out of reach

# The steps that bracket the lifetime.
_MIN_GROWTH = 1.8
_MAX_GROWTH = 10
_CAUTIOUS_DECAY = 0.2  # the decay, as −log of the axes' length, that a long step should not pass
_OVERSHOOT = 1.03  # the last step aims this far beyond the predicted lifetime

_MIN_REVIVAL = 0.01  # a rise of F that is worth a warning
_REVIVAL_TIMES = np.linspace(0.2, 4, 20)  # in lifetimes: where a revival is looked for
_NO_DECAY = 1 - 1e-9  # an axis that keeps more of its length than this has no decay time


class Lifetime(NamedTuple):
    """The time at which the logical axes have first shrunk to 1/e.

    Attributes:
        time: in µs.
        reached: if false, the fidelity is still high at `time`, which is then a lower bound.
        is_uneven: whether the fidelity curved downward on the way. No sum of exponential decays
            does that, so it hints at an oscillation.
        is_upper_bound: if true, the fidelity has fallen too far by the first instant at which the
            code can be read out. That instant is `time`.
    """

    time: float
    reached: bool
    is_uneven: bool = False
    is_upper_bound: bool = False

    @property
    def value(self) -> float | None:
        """The lifetime in µs, or None if only a bound is known."""
        if self.reached and not self.is_upper_bound:
            return self.time
        return None

    @property
    def bounds(self) -> list[float | None] | None:
        """The lower and the upper bound in µs, if there is no `value`. None is no upper bound."""
        if self.is_upper_bound:
            return [0.0, self.time]
        if not self.reached:
            return [self.time, None]
        return None

    def warnings(self, whose: str = "the") -> list[str]:
        """A warning if only a bound is known. `whose` begins it, as in "the unprotected"."""
        if self.is_upper_bound:
            return [
                f"{whose} lifetime is shorter than one cycle, {show_time(self.time)}. The code is "
                "read out only at the ends of cycles, so no lifetime or decay time can be given"
            ]
        if not self.reached:
            bound = f"{whose} lifetime is over {self.time:.4g} µs"
            return [f"{bound}, which is as far as it was followed"]
        return []


def find_lifetime(path: Trajectory, longest: float | None = None) -> Lifetime:
    """Find the lifetime of a trajectory, following it no further than about `longest`, in µs."""
    if len(path.scheme.code) < 2:
        raise InputError("a single state holds no logical information to decay")
    return _LifetimeSearch(path).run(longest)


class _LifetimeSearch:
    """The root search for one trajectory. It records the fidelities that it sees."""

    def __init__(self, path: Trajectory) -> None:
        self.path = path
        self.word_count = len(path.scheme.code)
        self.threshold = fidelity_of(1 / math.e, self.word_count)
        # The period of a schedule, or 0 if the code can be read out at any time.
        self.period = path.dynamics.stride
        self.seen = {0.0: 1.0}  # the fidelity at each time

    def run(self, longest: float | None) -> Lifetime:
        # A decoder that was made for other words may fail from the very start.
        if self.path.scheme.has_fixed_decoder and self.path.fidelity(0.0) <= self.threshold:
            return Lifetime(0.0, reached=True)

        low = 0.0
        high = self._first_time()
        longest = longest or _MAX_TIME_FACTOR * high
        try:
            fidelity = self._fidelity_or_envelope(high)
            while fidelity > self.threshold:
                if high > longest or self._is_out_of_reach(high, fidelity):
                    return Lifetime(high, reached=False)
                low = high
                high = self._next_time(low, fidelity)
                fidelity = self._fidelity_or_envelope(high)
        except (InputError, SolverError):
            # The solver refuses a time that would take too much work.
            return Lifetime(low, reached=False)

        time = self._find_root(low, high)
        # A master equation can be followed within its first period, but a cycle of gates cannot.
        is_in_first_period = self.period and low == 0
        if is_in_first_period and abs(self._residual(time)) > _MAX_ROOT_RESIDUAL:
            return Lifetime(high, reached=True, is_upper_bound=True)
        ripple_size = np.ptp(self.path.ripple(high))
        return Lifetime(time, reached=True, is_uneven=_curves_downward(self.seen, ripple_size))

    def _first_time(self) -> float:
        scheme = self.path.scheme
        max_rate = scheme.protection.max_decay_rate(scheme.code)
        if self.period:
            return self.period
        if scheme.has_fixed_decoder:  # it does not undo the phases that the static terms give
            max_rate += phase_rate(scheme)
        return _FIRST_TIME / max_rate if max_rate else scheme.duration

    def _is_out_of_reach(self, time: float, fidelity: float) -> bool:
        """Whether the decay so far puts the lifetime beyond the periods that can be simulated."""
        if not self.period or time < _MIN_PERIODS_TO_EXTRAPOLATE * self.period:
            return False
        expected_lifetime = time / self._lifetimes_elapsed(fidelity)
        is_too_far_to_step = expected_lifetime > limits.MAX_CYCLES * self.period
        return is_too_far_to_step and not self.path.can_skip_periods()

    def _next_time(self, time: float, fidelity: float) -> float:
        """The next time to look at, when the `fidelity` at `time` is above the threshold."""
        elapsed = self._lifetimes_elapsed(fidelity)
        # An exponential decay would reach the lifetime at time/elapsed. But the decay may grow as
        # steeply as t⁴, so the step is limited to what is safe even then.
        cautious_growth = np.clip((_CAUTIOUS_DECAY / elapsed) ** 0.25, _MIN_GROWTH, _MAX_GROWTH)
        next_time = time * min(cautious_growth, _OVERSHOOT / elapsed)
        if self.period:
            return self.period * math.ceil(next_time / self.period)
        return next_time

    def _lifetimes_elapsed(self, fidelity: float) -> float:
        """The t/τ at which an exponential decay has that fidelity. It is finite and positive."""
        axis_length = contraction(fidelity, self.word_count)  # (F − 1/d)/(1 − 1/d)
        return -math.log(np.clip(axis_length, 1e-9, 1 - 1e-15))

    def _fidelity_or_envelope(self, time: float) -> float:
        """The envelope is costly, and is not needed while F itself is above the threshold."""
        fidelity = self.path.sample(time)
        self.seen[time] = fidelity
        if fidelity > self.threshold:
            return fidelity
        return self.path.envelope(time)

    def _residual(self, time: float) -> float:
        """The function whose root is the lifetime. It is t/τ − 1 for an exponential decay."""
        envelope = self.path.envelope(time)
        self.seen[time] = self.path.sample(time)
        return self._lifetimes_elapsed(envelope) - 1

    def _find_root(self, low: float, high: float) -> float:
        def interpolated_residual(time: float) -> float:
            """The residual of a schedule, interpolated between the two ends of a period."""
            last_period = round(high / self.period) - 1
            start = self.period * min(math.floor(time / self.period), last_period)
            end = start + self.period
            return np.interp(time, [start, end], [self._residual(start), self._residual(end)])

        # Interpolate only for a schedule whose code survives its first period.
        lasts_whole_periods = self.period and low > 0
        residual = interpolated_residual if lasts_whole_periods else self._residual
        return scipy.optimize.brentq(
            residual, low, high, xtol=1e-9 * high, rtol=_RELATIVE_TOLERANCE
        )


def _curves_downward(seen: dict[float, float], ripple_size: float) -> bool:
    """Whether any fidelity lies clearly above the chord between an earlier and a later one."""
    times, fidelities = np.array(sorted(seen.items())).T
    for first, last in itertools.combinations(range(len(times)), 2):
        ends = [first, last]
        chord = np.interp(times[first:last], times[ends], fidelities[ends])
        if (fidelities[first:last] - chord).max() > ripple_size + _MIN_REVIVAL / 2:
            return True
    return False


def revival_warnings(path: Trajectory, lifetime: Lifetime, whose: str = "the") -> list[str]:
    """A warning if the fidelity rises again, other than by its ripple.

    `whose` begins the sentence, as in "the" or "the unprotected".
    """
    if not lifetime.is_uneven:
        return []
    times = np.unique([path.readable(lifetime.time * factor) for factor in _REVIVAL_TIMES])
    fidelities = np.array([path.sample(time) for time in times])

    # Find the largest rise above an earlier minimum, and compare it with the ripple there.
    peak = (fidelities - np.minimum.accumulate(fidelities)).argmax()
    trough = fidelities[: peak + 1].argmin()
    if fidelities[peak] < path.ripple(times[trough]).max() + _MIN_REVIVAL:
        return []
    return [
        f"{whose} fidelity oscillates: it is back up to {fidelities[peak]:.2f} at "
        f"{times[peak]:.3g} µs. The lifetime, {lifetime.time:.3g} µs, is that of its first fall, "
        "and no decay time describes it. A drive or a coupling moves the state out of the code "
        "and back"
    ]


def decay_times(path: Trajectory, lifetime: float) -> list[float | None]:
    """The time in which each principal axis shrinks to 1/e, the shortest first.

    Each is extrapolated from the length that the axis has at the lifetime, after the decoder.
    It is None for an axis that does not decay.
    """
    time, _ = path.crest(path.readable(lifetime))
    channel = _channel_at(path, time)  # [i, j, k, l] is ⟨k|ρ|l⟩ for the input |i⟩⟨j|
    axes = logical_operators(len(path.scheme.code))
    transfer_matrix = np.einsum("aij,ijkl,bkl->ab", axes, channel, axes.conj()).real
    singular_values = np.linalg.svd(transfer_matrix, compute_uv=False)
    lengths = singular_values[::-1].clip(min=1e-300)  # the logarithm must be finite
    return [_decay_time(length, time) for length in lengths]


def axis_times(path: Trajectory, lifetime: float | None) -> tuple[float | None, float | None]:
    """A qubit's T₁ and T₂, from how far its decoded axes have shrunk at its lifetime."""
    if not lifetime or len(path.scheme.code) != 2:
        return None, None
    time, _ = path.crest(path.readable(lifetime))
    channel = _channel_at(path, time)  # [i, j, k, l] is ⟨k|ρ|l⟩ for the input |i⟩⟨j|
    pauli_z = [1, -1]
    z_length = np.einsum("iikk,i,k", channel, pauli_z, pauli_z).real / 2
    coherence = abs(channel[0, 1, 0, 1])
    return _decay_time(z_length, time), _decay_time(coherence, time)


def _channel_at(path: Trajectory, time: float) -> np.ndarray:
    """The logical channel after the scheme's fixed decoder, or else after the best one."""
    evolution = path.at(time)
    if path.scheme.has_fixed_decoder:
        return evolution.channel.numpy()
    return decoded_channel(evolution)


def _decay_time(length: float, time: float) -> float | None:
    """The T for which length = exp(−time/T), or None if the length shows no such decay."""
    if 0 < length < _NO_DECAY:
        return -time / math.log(length)
    return None


def lifetime_us(scheme: Scheme, objective: str | Objective | None = None) -> float:
    """The time at which the fidelity first falls to 1/d + (1 − 1/d)/e.

    It is the `lifetime_us` of `evaluate`, and does not depend on the scheme's duration. A fidelity
    that rises again draws a warning, and so does a lifetime of which only a bound is known.

    Args:
        scheme: one with d ≥ 2 words.
        objective: the name of a fidelity, or an objective. By default, one in which a known
            logical rotation costs nothing.

    Returns:
        The lifetime in µs. It is infinite if the fidelity is not seen to fall so far, and NaN if it
        has done so before the end of the first cycle.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> paulis = [0.5 * op for op in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), paulis)
        >>> round(analysis.lifetime_us(qubit), 2)  # each axis decays as exp(-t)
        1.0
    """
    path = Trajectory(scheme, objective or scheme.lifetime_measure)
    lifetime = find_lifetime(path)
    caveats = scheme.caveats()
    for text in [*caveats, *revival_warnings(path, lifetime), *lifetime.warnings()]:
        warnings.warn(text, ResultWarning, stacklevel=2)
    if lifetime.is_upper_bound:
        return math.nan
    return lifetime.time if lifetime.reached else math.inf
