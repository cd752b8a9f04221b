"""The residuals of all curves, as a function of a config's free values."""

import copy
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from qecnet.config import Config
from qecnet.config.error_bars import Place, key_of, value_at
from qecnet.config.loading import place_of
from qecnet.config.propagation import is_tuning, plain_tables, slopes, with_values
from qecnet.errors import InputError, LimitError
from qecnet.fitting.curves import Curve, read_curve
from qecnet.fitting.experiments import Experiment
from qecnet.fitting.prediction import predict
from qecnet.fitting.readout import Reading, read_out
from qecnet.inputs import limits
from qecnet.inputs.error_bars import Quantity
from qecnet.tones import SteadyTones

_NEVER_NEGATIVE = {"t1", "t1_measured", "t2", "loss", "dephasing", "rate"}
_NEVER_NEGATIVE |= {"thermal_occupation", "thermal_occupation_driven"}
_NOT_PHYSICAL = {"levels", "max_tones", "from", "max_rate", "max_amplitude"}
_USUAL_SIZES = {"": 0.1, "rad": 1.0}


class Variable(NamedTuple):
    """A value of the config. The fit's x counts `scale`s from where it starts."""

    key: str  # as the user spelt it
    place: Place
    start: Quantity
    scale: float
    is_positive: bool

    @property
    def lowest(self) -> float:
        """The least x. It is just above zero, where a channel would vanish from the model."""
        return 1e-6 - self.start.value / self.scale if self.is_positive else -np.inf

    def at(self, x: float) -> float:
        return self.start.value + x * self.scale


class Trial(NamedTuple):
    """The curves at one x. Rows are those of all curves, one after another, each over its error."""

    readings: list[Reading]
    residuals: list[np.ndarray]  # not weighted
    weighted: np.ndarray
    jacobian: np.ndarray  # with what each curve's own values can take up projected out
    freedom: int  # the points, less the curves' own values


class Problem:
    """The constructor checks all input.

    Attributes:
        scatters: the error of each curve's points, where its file gives none.
    """

    def __init__(self, config: Config, progress: Callable[[Trial], None]) -> None:
        if not (given := getattr(config, "fit", None)):
            raise InputError("a fit needs a device with [modes], and a table [fit] with its curves")
        for name, count, most in (
            ("curves", len(given.curves), limits.MAX_CURVES),
            ("free", len(given.free), limits.MAX_FREE),
        ):
            if not 0 < count <= most:
                raise LimitError(f"fit.{name} must list 1 to {most}, but lists {count}")
        self.config, self._given, self._progress = config, given.curves, progress
        self.experiments_on(config.build_device())  # refuses a bad one before a file is read
        self.curves = [read_curve(c, f"fit.curves.{i}") for i, c in enumerate(given.curves)]
        self.scatters = [np.std(curve.values) or 1.0 for curve in self.curves]
        self.variables = [
            self.variable(key, place_of(key, plain_tables(config))) for key in given.free
        ]
        if len({each.place for each in self.variables}) < len(self.variables):
            raise InputError("fit.free names one value twice")

    def experiments_on(self, device: Any) -> list[Experiment]:
        return [Experiment(c, device, f"fit.curves.{i}") for i, c in enumerate(self._given)]

    def without_tones(self) -> "Problem | None":
        """The same with only the curves that have no tones on; None if that is all, or none."""
        kept = [not (given.tones and self.config.tones()) for given in self._given]
        if all(kept) or not any(kept):
            return None
        part = copy.copy(self)
        for name in ("_given", "curves", "scatters"):
            setattr(part, name, list(compress(getattr(self, name), kept)))
        return part

    def variable(self, key: str, place: Place) -> Variable:
        given = value_at(plain_tables(self.config), place)
        if isinstance(given, list | tuple):
            raise InputError(f"fit.free: {key} is a list, so name one of its items, as {key}.0")
        field = (
            [part for part in place if isinstance(part, str)][-1]
            if "stark" not in place[2:]
            else ""
        )
        is_physical = place[0] in ("modes", "shifts", "drives") and field not in _NOT_PHYSICAL
        try:
            start = Quantity.of(given if is_physical else None)
        except ValueError:
            raise InputError(f"fit.free: {key} is no value of a mode, a shift or a tone") from None
        # A frequency matters as the phase that it gives, and not by its size.
        slowest = 1 / max(curve.times[-1] for curve in self.curves)
        scale = abs(start.value) or _USUAL_SIZES.get(start.unit, slowest)
        scale = {"frequency": slowest, "anharmonicity": slowest, "phase": 1.0}.get(field, scale)
        return Variable(key, place, start, scale, field in _NEVER_NEGATIVE)

    def config_at(self, x: np.ndarray) -> Config:
        pairs = zip(self.variables, x, strict=True)
        return with_values(self.config, {each.place: each.at(own) for each, own in pairs})

    def trial(
        self,
        x: np.ndarray,
        varied: Sequence[Variable] = (),
        share: float = 1.0,
        dims: Sequence[int] | None = None,
    ) -> Trial:
        """With the derivatives for the `varied`, on the first `share` of each curve's points."""
        config = self.config_at(x)
        protection = _tones_of(config)
        protection = protection.resized(tuple(dims)) if dims else protection
        steps = [slopes(config, each.place, each.scale, _tones_of) for each in varied]
        curves = [_first(curve, share) for curve in self.curves]
        experiments = self.experiments_on(protection.device)
        means = predict(protection, experiments, [curve.times for curve in curves], steps)
        readings = list(map(read_out, curves, means, (each.is_ramsey for each in experiments)))
        self._progress(found := self.weighed(readings, curves))
        return found

    def weighed(self, readings: list[Reading], curves: list[Curve] | None = None) -> Trial:
        residuals, weighted, rows, freedom = [], [], [], 0
        for reading, curve, scatter in zip(
            readings, curves or self.curves, self.scatters, strict=True
        ):
            errors = np.full(len(curve.times), scatter) if curve.errors is None else curve.errors
            residuals.append(curve.values - reading.values)
            weighted.append(-residuals[-1] / errors)
            own, jacobian = (
                part / errors[:, None] for part in (reading.own_slopes, reading.slopes)
            )
            own = own / np.maximum(np.linalg.norm(own, axis=0), 1e-300)
            rows.append(
                jacobian - own @ np.linalg.lstsq(own, jacobian)[0]
                if own.size and jacobian.size
                else jacobian
            )
            freedom += len(errors) - own.shape[1]
        return Trial(readings, residuals, np.concatenate(weighted), np.vstack(rows), freedom)

    def held_with_errors(self) -> list[tuple[Variable, float]]:
        """Each value that is not free, but has an error that counts; and that error."""
        errors = self.config.uncertainty.errors if self.config.uncertainty else {}
        free, found = {each.place for each in self.variables}, []
        for place, error in errors.items():
            is_physical = place[0] != "cycle" and _NOT_PHYSICAL.isdisjoint(place[2:])
            if is_physical and place not in free and not is_tuning(place, self.config):
                found.append((self.variable(key_of(place), place), error))
        return found


def _tones_of(config: Config) -> SteadyTones:
    return SteadyTones(config.build_device(), config.tones())


def _first(curve: Curve, share: float) -> Curve:
    count = max(
        round(share * len(curve.times)),
        np.searchsorted(curve.times, np.unique(curve.times)[:8][-1], "right"),
    )
    errors = None if curve.errors is None else curve.errors[:count]
    return curve._replace(times=curve.times[:count], values=curve.values[:count], errors=errors)
