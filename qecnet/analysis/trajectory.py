"""`Trajectory`: one evolution of a scheme, which can be read at any time.

The search for the lifetime, the cutoff check and the plots all ask for the fidelity at many times.
A trajectory keeps the states that it has computed, so that each question continues from the nearest
earlier time.

On a device, the fidelity oscillates at the dispersive shifts. This oscillation is called the
*ripple*, and its maxima are the *crests*. An experiment can choose to decode at a crest, so
lifetimes are read from the *envelope*, which is the line through the crests.
"""

import copy
import itertools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.period_map import PeriodMap
from qecnet.objectives import Evolution, Objective, get_objective, hermitian_states
from qecnet.objectives.decoding import decoded_fidelities, decoded_fidelity
from qecnet.objectives.fixed_decoders import decoding_of
from qecnet.objectives.scheme_values import measure_of
from qecnet.protection.parameters import Values
from qecnet.protection.state_cache import StateCache, StatePath
from qecnet.scheme import Scheme

_NARROW_FRACTION = 0.02  # the span of `narrow_ripple`, as a fraction of the time
# How far below the best decoder's fidelity a sample of a curve may be. It is usually far closer.
_SAMPLE_DECODER_GAP = 1e-6

_CacheKey = tuple[float, Objective]  # a time, and the fidelity that was measured then


class _Envelope(NamedTuple):
    """The envelope at some time, and the time of the next crest that it passes through."""

    height: float
    crest_time: float


class _Crest(NamedTuple):
    time: float
    height: float


class Trajectory:
    """A scheme's evolution, with caches of its states and fidelities. Times are in µs.

    Args:
        scheme: the scheme.
        objective: the fidelity to measure; by default the scheme's `measure`.
        tolerance, values: as for `Scheme.dynamics`.
    """

    def __init__(
        self,
        scheme: Scheme,
        objective: str | Objective | None = None,
        tolerance: float | None = None,
        values: Values | None = None,
    ) -> None:
        self.scheme = scheme
        self.measure = measure_of(scheme, objective)
        self.dynamics = scheme.dynamics(tolerance=tolerance, values=values)
        self._code = torch.from_numpy(scheme.code)
        # What is evolved is d² Hermitian matrices that span the |ψᵢ⟩⟨ψⱼ| of the d words.
        initial_states = hermitian_states(self._code)
        self._period_map: PeriodMap | None = None
        self.states = self.dynamics.path(initial_states)
        if self.dynamics.stride and not self.dynamics.has_memory:
            self._period_map = PeriodMap(self.dynamics, initial_states)
            self.states = StateCache(self.dynamics, initial_states, self._period_map)
        self._decode = decoding_of(scheme)
        self._fidelities: dict[_CacheKey, float] = {}
        self._samples: dict[_CacheKey, float] = {}
        self._envelopes: dict[_CacheKey, _Envelope] = {}
        self._ripples: dict[_CacheKey, np.ndarray] = {}

    def for_lifetime(self) -> "Trajectory":
        """The same evolution, measured by the fidelity whose decay gives the lifetime."""
        # The copy is shallow, so the two share their caches.
        twin = copy.copy(self)
        twin.measure = get_objective(self.scheme.lifetime_measure)
        return twin

    def with_states(self, states: StatePath) -> "Trajectory":
        """The same scheme and measure, but with evolved `states` from another source."""
        twin = copy.copy(self)
        twin.states = states
        twin._fidelities = {}
        twin._samples = {}
        twin._envelopes = {}
        twin._ripples = {}
        return twin

    def at(self, time: float) -> Evolution:
        """What has become of the code at that time."""
        return self._observe(self.states.at(time), time)

    def readable(self, time: float) -> float:
        """The nearest time at which the code can be read out: for pulses, a period's end."""
        stride = self.dynamics.stride  # the period, or 0 if the code can be read at any time
        if 0 < stride <= time:
            return stride * round(time / stride)
        return time

    def can_skip_periods(self) -> bool:
        """Whether its protection is periodic, and even a very late time costs little."""
        return self._period_map is not None and self._period_map.is_affordable()

    def fidelity(self, time: float) -> float:
        """The fidelity at exactly that time, which may be anywhere on the ripple."""
        key = (time, self.measure)
        if key not in self._fidelities:
            self._fidelities[key] = float(self.measure(self.at(time)))
        return self._fidelities[key]

    def sample(self, time: float) -> float:
        """The `fidelity` as a point of a curve or of a root search, with a quicker decoder."""
        key = (time, self.measure)
        if key not in self._samples:
            if self.measure is not decoded_fidelity:
                return self.fidelity(time)
            self._samples[key] = float(self.fidelities([time])[0])
        return self._samples[key]

    def fidelities(self, times: list[float]) -> np.ndarray:
        """The fidelity at increasing times that lie close together, faster than one by one."""
        path = self.states.through(times)

        # The best decoders of all the times are found together, which is faster. They need only the
        # `stored` states, in which all but the storage modes are traced out.
        if self.measure is decoded_fidelity:
            stored = self.dynamics.stored(self._code, path, self.scheme.dims, times)
            return decoded_fidelities(stored, _SAMPLE_DECODER_GAP)

        values = []
        for states, time in zip(path, times, strict=False):
            values.append(float(self.measure(self._observe(states, time))))
        return np.array(values)

    def crest(self, time: float) -> tuple[float, float]:
        """The best time to decode within one ripple from `time` on, and the fidelity then."""
        crest_time = self._envelope_at(time).crest_time
        return crest_time, self.fidelity(crest_time)

    def envelope(self, time: float) -> float:
        """The upper envelope of the fidelity at that time. Without a ripple, the fidelity."""
        return self._envelope_at(time).height

    def ripple(self, time: float) -> np.ndarray:
        """Samples of the fidelity over one period of the ripple, from `time` on."""
        key = (time, self.measure)
        if key not in self._ripples:
            self._ripples[key] = self.fidelities(self.dynamics.readout_times(time))
        return self._ripples[key]

    def narrow_ripple(self, time: float) -> np.ndarray:
        """The `ripple` within 2% of the time. The files of searches and sweeps record this one."""
        times = self.dynamics.readout_times(time)
        end = min(times[-1], time + _NARROW_FRACTION * time)
        return self.fidelities(np.linspace(time, end, len(times)).tolist())

    def _observe(self, states: Tensor, time: float) -> Evolution:
        return self._decode(self.dynamics.observe(self._code, states, self.scheme.dims, time))

    def _envelope_at(self, time: float) -> _Envelope:
        # These times span one period of the ripple. Without a ripple, there is only `time` itself.
        later_times = np.array(self.dynamics.readout_times(time))
        if len(later_times) < 3:  # too few samples to hold a crest
            return _Envelope(self.sample(time), time)
        key = (time, self.measure)
        if key not in self._envelopes:
            self._envelopes[key] = self._find_envelope(time, later_times)
        return self._envelopes[key]

    def _find_envelope(self, time: float, later_times: np.ndarray) -> _Envelope:
        """Take the highest straight line between a crest before `time` and a crest after it.

        The crests need not be equally high, since the shifts and detunings may have no common
        period. So one period of the ripple is sampled on each side, and every pair is tried.
        """
        span = later_times[-1] - time
        earlier_times = later_times[:-1] - span
        earlier_times = earlier_times[earlier_times >= 0]
        times = np.concatenate([earlier_times, later_times])
        fidelities = self.fidelities(times.tolist())

        # The samples from `time` on also fill the caches of `sample` and `ripple`.
        now = len(earlier_times)
        fidelity_now = float(fidelities[now])
        self._samples.setdefault((time, self.measure), fidelity_now)
        self._ripples.setdefault((time, self.measure), fidelities[now:])

        # An exponential decay of F towards 1/d is a straight line in log(F − 1/d).
        word_count = len(self._code)
        asymptote = 1 / word_count if word_count > 1 else 0.0
        logs = np.log((fidelities - asymptote).clip(min=1e-12))
        log_now = float(logs[now])

        # The envelope is never below the fidelity itself. Tuples compare by their height first.
        chords = _chords_across(_find_crests(times, logs), time)
        highest = max([_Envelope(log_now, time), *chords])
        # These heights are logarithms. Convert back, as a rise above the present fidelity.
        height = fidelity_now + math.exp(highest.height) - math.exp(log_now)
        return _Envelope(height, highest.crest_time)


def _find_crests(times: np.ndarray, values: np.ndarray) -> list[_Crest]:
    """The local maxima about the linear trend, each refined by a parabola through three samples."""
    trend = np.polyfit(times - times[0], values, deg=1)
    detrended = values - np.polyval(trend, times - times[0])
    interior = detrended[1:-1]
    is_peak = (interior > detrended[:-2]) & (interior >= detrended[2:])
    peaks = 1 + np.flatnonzero(is_peak)

    before = detrended[peaks - 1]
    middle = detrended[peaks]
    after = detrended[peaks + 1]
    vertex_offsets = (after - before) / (2 * (2 * middle - before - after))  # in samples
    vertex_heights = middle + vertex_offsets * (after - before) / 4

    crest_times = np.interp(peaks + vertex_offsets, np.arange(len(times)), times)
    heights = vertex_heights + np.polyval(trend, crest_times - times[0])
    return [
        _Crest(time, height)
        for time, height in zip(crest_times.tolist(), heights.tolist(), strict=True)
    ]


def _chords_across(crests: list[_Crest], time: float) -> list[_Envelope]:
    """For each pair of crests that encloses `time`, the height of the line between them there."""
    chords = []
    for first, last in itertools.combinations(crests, 2):
        if first.time <= time <= last.time and first.time < last.time:
            rise = (last.height - first.height) * (time - first.time) / (last.time - first.time)
            chords.append(_Envelope(first.height + rise, last.time))
    return chords
