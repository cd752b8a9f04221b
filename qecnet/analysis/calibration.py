"""The calibration sheet: how far each tone may be off before 5% of the lifetime is lost.

Let E(t) be the upper envelope of the fidelity (see `trajectory.py`), and τ the lifetime. An error x
of the tones is at its limit when the envelope falls to its value at τ already 5% earlier:

    E(0.95τ; x) = E(τ; 0).

The limit is the smallest such error. Beyond it the lifetime may rise again.

The fidelity is expanded to second order in the tones' frequencies. The eigenvectors of that Hessian
are the combinations of frequencies that matter most, and `error_limits.py` finds the limits along
them and for each tone. All errors count from the tones as they are played, and the decoder is
optimised anew for each error.

A *knob* is one setting of a tone: its frequency, or its strength, which is here called its *rate*.
The *ripple* is the fast oscillation of the fidelity under its envelope. A *mapper* is a function
like `map`, which may use other processes. A *drive* is one control line, which may play several
tones. The *loss* is how far an error lowers the envelope; it does not mean photon loss.

A scheme with bit-flip and phase-flip times gets its sheet from `flip_calibration.py`.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.error_limits import Expansion, LimitFinder, Range
from qecnet.analysis.first_crossing import Fringes
from qecnet.analysis.near_lifetime import (
    interpolated_envelope,
    lifetime_path,
    quick_model,
)
from qecnet.analysis.sheet import CalibrationSheet, Combination, Limits
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError
from qecnet.parallel.interface import Mapper
from qecnet.protection.abilities import HasBeats, HasSeveralModels, has_ability
from qecnet.protection.parameters import Parameter, ParameterGroup, Values, knobs_by_tone, with_role
from qecnet.scheme import Scheme
from qecnet.units import HZ

LIFETIME_SHARE = 0.05  # what an error at its limit costs
MAX_RATE_ERROR = 0.5  # the largest relative error of a rate that is tried

# The finite differences.
_PHASE_STEP = 0.06  # in rad: the phase that the step in frequency accumulates over the lifetime
_RATE_STEP = 0.05  # relative
_HESSIAN_TOLERANCE = 1e-6  # of the solver; a second difference is far smaller than a loss

_MAX_COMBINATIONS = 6
_MAX_LIMIT_RATIO = 10  # a combination is listed if its limit is within this factor of the tightest

_PROBED_COMBINATIONS = 2
_MODELS_MAY_DIFFER = 0.1  # in the loss at a limit, as a fraction of it

ApplyError = Callable[[Tensor, Tensor], Tensor]  # from a value and its error to the wrong value
Search = Callable[[], Range]  # a search for one pair of limits, which may run in another process

_Tones = dict[tuple[str, str], ParameterGroup]  # the knobs of each tone, by its name and its drive
_ToneNames = tuple[str, ...]
_Key = TypeVar("_Key")


def calibration_sheet(scheme: Scheme, lifetime: float) -> dict[str, Any]:
    """How far each tone may be off before 5% of the lifetime is lost.

    Args:
        scheme: one with tones.
        lifetime: the scheme's own, in µs, as `lifetime_us` gives it.

    Returns:
        The limits of each of the `tones`, and of all tones of each of the `drives`, as
        `frequency_hz` and `rate_fraction`; the `combinations` of frequencies that matter most; the
        `lifetime_share`; and the `model` that was used. A limit is a pair, down and up, with None
        where none was found within the `reach`.
    """
    sheet = find_limits(scheme, lifetime)
    if not sheet:
        raise InputError("a calibration sheet is of the tones of a device, and this has none")
    return sheet.as_data()


def find_limits(scheme: Scheme, lifetime: float, mapper: Mapper = map) -> CalibrationSheet | None:
    """Compute the calibration sheet, or return None if the scheme has no tones."""
    tones = knobs_by_tone(scheme.protection.parameters())
    if not tones:
        return None
    # Two approximations of the scheme: one for the Hessian, and one for the loss.
    smooth = quick_model(scheme, lifetime, keep_ripple=False)
    rippled = quick_model(scheme, lifetime, keep_ripple=True)
    early_time = (1 - LIFETIME_SHARE) * lifetime
    frequencies = _Errors(_knobs_with_role(rippled, tones, "frequency"), torch.add)
    rates = _Errors(_knobs_with_role(rippled, tones, "strength"), apply_relative_error)

    expansion = frequencies.expansion(smooth, early_time, _PHASE_STEP / lifetime, mapper)
    fringes = _fringes(scheme, frequencies.knobs, early_time)

    def searcher_in(model: Scheme) -> _LimitSearcher:
        path = lifetime_path(model)
        envelope = interpolated_envelope(path, early_time)
        frequency_loss = partial(frequencies.loss, model, early_time, envelope)
        rate_loss = partial(rates.loss, model, early_time, envelope)
        return _LimitSearcher(
            model=_model_used(model),
            frequency_tones=list(frequencies.knobs),
            rate_tones=list(rates.knobs),
            frequency_hessian=expansion.hessian,
            in_frequencies=LimitFinder(frequency_loss, expansion, fringes),
            in_rates=LimitFinder(rate_loss, _RATE_STEP),
            allowed_loss=max(envelope - interpolated_envelope(path, lifetime), 1e-9),
            max_detuning=_max_detuning(frequencies.knobs, rates.knobs),
        )

    searcher = searcher_in(rippled)
    if searcher.model != _model_used(scheme):
        # A small error of the quicker model can move the best frequencies by as much as a limit.
        exact_searcher = searcher_in(scheme)
        if not searcher.agrees_with(exact_searcher, mapper):
            searcher = exact_searcher
    return searcher.fill_sheet(tones, mapper)


def apply_relative_error(value: Tensor, error: Tensor) -> Tensor:
    return value * (1 + error)


def run_searches(searches: dict[_Key, Search], mapper: Mapper) -> dict[_Key, Range]:
    """Run the searches through the `mapper`, and return their results under the same keys."""
    results = mapper(operator.call, searches.values())
    return dict(zip(searches, results, strict=True))


class _Knob(NamedTuple):
    key: str  # in `Protection.parameters`
    parameter: Parameter


def _knobs_with_role(scheme: Scheme, tones: _Tones, role: str) -> dict[str, _Knob]:
    """Each tone's knob with the given role, by the name of the tone."""
    knobs = {}
    for (tone_name, _), parameters in tones.items():
        for key in with_role(parameters, role):
            knobs[tone_name] = _Knob(key, scheme.protection.parameter(key))
    return knobs


def _fringes(scheme: Scheme, frequency_knobs: dict[str, _Knob], time: float) -> Fringes | None:
    """How the loss at that `time` may oscillate with the errors of the frequencies."""
    if not has_ability(scheme.protection, HasBeats):
        return None
    beats = scheme.protection.beats()
    if not beats:
        return None
    frequencies = np.array([beat.frequency for beat in beats])
    weights = np.zeros((len(beats), len(frequency_knobs)))
    for row, beat in enumerate(beats):
        weights[row] = [beat.weights[knob.key] for knob in frequency_knobs.values()]
    # A fringe moves the lifetime by at most the fraction sin(θ)/θ, which it reaches if the beat
    # causes all of the decay.
    return Fringes(frequencies * time, weights * time, size=1 / LIFETIME_SHARE)


def _max_detuning(frequency_knobs: dict[str, _Knob], rate_knobs: dict[str, _Knob]) -> float:
    """The largest error of a frequency that is tried, in rad/µs.

    A quick model bounds each frequency to the range in which that model holds. The result is the
    smallest distance from a frequency to its upper bound. Without bounds, it is the largest rate.
    """
    headroom = math.inf
    for _, frequency in frequency_knobs.values():
        _, upper_bound = frequency.bounds
        headroom = min(headroom, upper_bound - frequency.value)
    if math.isfinite(headroom):
        return float(headroom)
    rates = [np.abs(knob.parameter.value).max() for knob in rate_knobs.values()]
    return float(max(rates, default=1.0))


def _model_used(scheme: Scheme) -> str:
    if has_ability(scheme.protection, HasSeveralModels):
        return scheme.protection.model_used(scheme.duration)
    return "full"


class _Errors(NamedTuple):
    """What errors of one kind of knob do to the fidelity. The errors have one entry for each knob.

    Attributes:
        knobs: by the names of their tones.
        apply_error: adds an error to a knob's value, or scales the value by it.
    """

    knobs: dict[str, _Knob]
    apply_error: ApplyError

    def values_with(self, errors: Tensor) -> Values:
        values = {}
        for knob, error in zip(self.knobs.values(), errors, strict=True):
            value = torch.as_tensor(np.array(knob.parameter.value))
            values[knob.key] = self.apply_error(value, error)
        return values

    def loss(self, model: Scheme, time: float, error_free_envelope: float, errors: Tensor) -> float:
        """How far these errors lower the envelope of the fidelity at that `time`."""
        values = self.values_with(errors)
        if all(np.array_equal(values[key], knob.value) for key, knob in self.knobs.values()):
            return 0.0  # a relative error does nothing to a knob that is zero
        path = lifetime_path(model, values)
        return error_free_envelope - interpolated_envelope(path, time)

    def expansion(self, model: Scheme, time: float, step: float, mapper: Mapper) -> Expansion:
        """The derivatives of the fidelity at that `time`, by finite differences of that `step`.

        They come from values alone, which may use quicker methods than gradients can.
        """
        readable_time = Trajectory(model).readable(time)
        fidelity = partial(self._fidelity, model, readable_time)
        return Expansion.from_values(fidelity, len(self.knobs), step, mapper)

    def _fidelity(self, model: Scheme, time: float, errors: Tensor) -> float:
        path = Trajectory(model, tolerance=_HESSIAN_TOLERANCE, values=self.values_with(errors))
        return path.for_lifetime().fidelity(time)


class _LimitSearcher(NamedTuple):
    """Searches for all the limits of a sheet.

    Attributes:
        model: the name of the model that gives the loss.
        frequency_tones, rate_tones: the tone that each entry of the errors belongs to.
        frequency_hessian: the second derivatives of the fidelity.
        in_frequencies, in_rates: these find the limits of the two kinds of error.
        allowed_loss: of the envelope, at a limit.
        max_detuning: the largest error of a frequency that is tried, in rad/µs.
    """

    model: str
    frequency_tones: list[str]
    rate_tones: list[str]
    frequency_hessian: np.ndarray
    in_frequencies: LimitFinder
    in_rates: LimitFinder
    allowed_loss: float
    max_detuning: float

    def agrees_with(self, other: "_LimitSearcher", mapper: Mapper) -> bool:
        """Whether a few typical limits cost the same in the model of another searcher."""
        probes = [("rate", np.ones(len(self.rate_tones)))]
        probes.append(("frequency", np.ones(len(self.frequency_tones))))
        for weights in self._sensitive_directions()[:_PROBED_COMBINATIONS]:
            probes.append(("frequency", weights))
        verdicts = list(mapper(partial(self._agrees_along, other), probes))
        return all(verdicts)

    def _agrees_along(self, other: "_LimitSearcher", probe: tuple[str, np.ndarray]) -> bool:
        kind, direction = probe
        if kind == "rate":
            search = self._rate_search(direction)
            other_loss = other.in_rates.loss
        else:
            search = self._frequency_search(direction, unit=1)
            other_loss = other.in_frequencies.loss
        for step in filter(None, search()):
            relative_loss = other_loss(torch.from_numpy(step * direction)) / other.allowed_loss
            if abs(relative_loss - 1) > _MODELS_MAY_DIFFER:
                return False
        return True

    def fill_sheet(self, tones: _Tones, mapper: Mapper) -> CalibrationSheet:
        single_tones: dict[str, _ToneNames] = {name: (name,) for name, _ in tones}
        drives: dict[str, _ToneNames] = {}
        for name, drive in tones:
            if drive:
                drives[drive] = (*drives.get(drive, ()), name)
        directions = self._sensitive_directions()

        # Searches that move many tones take longest. They go first, so that no core is left idle.
        # A drive with a single tone has the same key as that tone, and so is searched only once.
        searches: dict[tuple[str, int | _ToneNames], Search] = {}
        for index, weights in enumerate(directions):
            # A step along these weights moves their weighted sum by the square of their length.
            hz_per_step = weights @ weights / HZ
            searches["combination", index] = self._frequency_search(weights, unit=hz_per_step)
        for names in [*drives.values(), *single_tones.values()]:
            # The direction of a search is 1 for each of these tones, and 0 for all others.
            detuned = np.isin(self.frequency_tones, names).astype(float)
            if detuned.any():
                searches["frequency", names] = self._frequency_search(detuned, unit=1 / HZ)
            rescaled = np.isin(self.rate_tones, names).astype(float)
            if rescaled.any():
                searches["rate", names] = self._rate_search(rescaled)
        ranges = run_searches(searches, mapper)

        def limits_of(names: _ToneNames) -> Limits:
            return Limits(ranges.get(("frequency", names)), ranges.get(("rate", names)))

        combinations = [
            Combination(self._named_weights(weights), ranges["combination", index])
            for index, weights in enumerate(directions)
        ]
        reach_hz = self.max_detuning / HZ
        return CalibrationSheet(
            lifetime_share=LIFETIME_SHARE,
            model=self.model,
            tones={tone: limits_of(names) for tone, names in single_tones.items()},
            drives={drive: limits_of(names) for drive, names in drives.items()},
            combinations=combinations,
            reach=Limits([-reach_hz, reach_hz], [-MAX_RATE_ERROR, MAX_RATE_ERROR]),
        )

    def _frequency_search(self, direction: np.ndarray, unit: float) -> Search:
        """The search along a `direction`. Its limits, in rad/µs, are multiplied by `unit`."""
        search = self.in_frequencies.limits
        return partial(search, direction, self.allowed_loss, self.max_detuning, unit)

    def _rate_search(self, direction: np.ndarray) -> Search:
        return partial(self.in_rates.limits, direction, self.allowed_loss, MAX_RATE_ERROR, unit=1)

    def _sensitive_directions(self) -> list[np.ndarray]:
        """The combinations of frequencies along which the fidelity falls fastest, the worst first.

        Each is an eigenvector of the Hessian, scaled so that its largest weight is 1.
        """
        if not self.frequency_tones:
            return []
        curvatures, eigenvectors = np.linalg.eigh(-self.frequency_hessian)
        # A limit is about √(2·allowed_loss/curvature). Keep a direction if its limit is within
        # reach, and not far looser than the tightest. `eigh` puts the largest curvature last.
        curvature_at_reach = 2 * self.allowed_loss / self.max_detuning**2
        min_curvature = max(curvatures[-1] / _MAX_LIMIT_RATIO**2, curvature_at_reach)
        worst_first = eigenvectors.T[curvatures > min_curvature][::-1]
        directions = []
        for vector in worst_first[:_MAX_COMBINATIONS]:
            # The weights are rounded first, so that the limits are those of the sum that is shown.
            directions.append(np.round(vector / vector[abs(vector).argmax()], 2))
        return directions

    def _named_weights(self, weights: np.ndarray) -> dict[str, float]:
        """The weights by the names of their tones, without those that are 0."""
        named = zip(self.frequency_tones, weights.tolist(), strict=True)
        return {name: weight for name, weight in named if weight}
