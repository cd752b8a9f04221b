"""The errors of a scheme's results, from those of its inputs.

They are taken to first order, from one gradient of each figure. That is tried at one standard
deviation along two directions, and if it is poor there the inputs are sampled instead.
"""

import math
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.flips import Flips, held_qubit
from qecnet.analysis.lifetimes import find_lifetime
from qecnet.analysis.parameter_sensitivities import fall_at, fidelity_at
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError, SolverError
from qecnet.objectives.scheme_values import value_under
from qecnet.protection import Uncertainty
from qecnet.protection.parameters import real_tensor
from qecnet.scheme import Scheme

SAMPLES = 64

_MOST_MISSED = 0.25  # of the error, by the first order at one standard deviation
_NOISE = 5e-4  # of a lifetime: a miss that the solvers explain
_FOLLOWED = 50  # lifetimes
_KEPT_OFF_BOUNDS = 1e-3  # of the way from a bound to the value

Figures = dict[str, float]


class ErrorBars(NamedTuple):
    """Standard deviations of a scheme's figures.

    Attributes:
        errors: by the key of each figure, such as "lifetime_us".
        method: "first order", or "sampled".
        ranked: the key of the figure by which the inputs are ranked.
        changes: of that figure, for one standard deviation of each input alone, the largest first.
        calibrated: the inputs whose errors are taken as calibrated away.
        warnings: on what the errors leave out, or why they were sampled.
    """

    errors: Figures
    method: str
    ranked: str
    changes: Figures
    calibrated: list[str]
    warnings: list[str]

    def as_data(self) -> dict[str, Any]:
        """As `evaluate` gives it."""
        total = sum(change**2 for change in self.changes.values()) or 1.0
        inputs = [{"input": k, "change": x, "share": x**2 / total} for k, x in self.changes.items()]
        how = {"method": self.method, "ranked_by": self.ranked, "calibrated": self.calibrated}
        errors = {f"{key}_error": error for key, error in self.errors.items()}
        return errors | {"error_bars": how | {"inputs": inputs}}


def error_bars(results: Any) -> ErrorBars:
    """For the `Results` of a scheme that has an `uncertainty`."""
    given: Uncertainty = results.scheme.uncertainty
    counted = given.only(lambda source: given.tones_stay_put or not source.is_tuning)
    calibrated = [source.key for source in given.sources if source not in counted.sources]
    varied = _Varied(results, counted)
    ranked = next(key for key in ("bit_flip_us", "lifetime_us", "fidelity") if key in varied.own)
    found = varied.first_order(ranked) or varied.sampled(ranked)
    errors, method, changes, warnings = found
    pairs = zip((source.key for source in counted.sources), changes.tolist(), strict=True)
    ordered = dict(sorted(pairs, key=lambda pair: -abs(pair[1])))
    return ErrorBars(errors, method, ranked, ordered, calibrated, warnings)


class _Varied:
    """A scheme whose inputs are off by z standard deviations."""

    def __init__(self, results: Any, uncertainty: Uncertainty) -> None:
        self.results, self.sources, self.correlations = results, *uncertainty[:2]
        self.scheme, self.idle = results.scheme, results.unprotected.scheme
        keys = "fidelity", "break_even", "lifetime_us", "break_even_lifetime_us"
        own = {key: getattr(results, key) for key in (*keys, "lifetime_ratio", "gain")}
        own |= dict(zip(Flips._fields, results.flips[:2], strict=False)) if results.flips else {}
        self.own: Figures = {key: value for key, value in own.items() if value}
        self.parameters = self.scheme.protection.parameters()

    def values(self, z: Tensor, idle: bool = False) -> dict[str, Tensor]:
        """Each stays within its bounds."""
        values = {}
        for key in dict.fromkeys(key for source in self.sources for key in source.steps):
            own = self.parameters.get(key)
            if idle and own and own.role != "hardware":
                continue
            steps = (
                x * real_tensor(s.steps.get(key, 0.0)) for x, s in zip(z, self.sources, strict=True)
            )
            values[key] = sum(steps, start := real_tensor(own.value if own else 0.0))
            is_signed = own.bounds[0] < 0 if own else "kerr" in key or key.startswith("shifts.")
            values[key] = values[key] if is_signed else values[key].clamp(_KEPT_OFF_BOUNDS * start)
        return values

    def schemes(self, z: np.ndarray) -> tuple[Scheme, Scheme]:
        """With the protection on, and off."""
        values = {key: x.numpy()[()] for key, x in self.values(torch.from_numpy(z)).items()}
        scheme = self.scheme.with_values(values)
        return scheme, scheme.unprotected(self.idle.code)

    @torch.enable_grad()
    def slopes(self) -> dict[str, np.ndarray]:
        """Of each figure, for one standard deviation of each input."""
        z, found = torch.zeros(len(self.sources), dtype=torch.float64, requires_grad=True), {}

        def slope(figure: Tensor) -> np.ndarray:
            if not figure.requires_grad:
                return np.zeros(len(z))
            return torch.autograd.grad(figure, z, retain_graph=True)[0].numpy()

        for prefix, path in (
            ("", self.results.trajectory),
            ("break_even_", self.results.unprotected),
        ):
            scheme, known = path.scheme, path.scheme.protection.parameters()
            values = {k: x for k, x in self.values(z, bool(prefix)).items() if k in known}
            fidelity = value_under(scheme.dynamics(values=values), scheme, None)
            found[prefix[:-1] or "fidelity"] = slope(fidelity)
            if lifetime := self.own.get(key := f"{prefix}lifetime_us"):
                time, fall = fall_at(path.for_lifetime(), lifetime)
                found[key] = slope(fidelity_at(scheme, time, values)) / fall
        if ratio := self.own.get("lifetime_ratio"):
            ours, bare = (found[k] / self.own[k] for k in ("lifetime_us", "break_even_lifetime_us"))
            found["lifetime_ratio"] = found["gain"] = ratio * (ours - bare)
        if self.own.get("gain") != ratio:  # it has a rule of its own, and no gradient
            gains = [
                [self.results.gain_of(self.schemes(s * row)[0]) for s in (0.1, -0.1)]
                for row in np.eye(len(z))
            ]
            found["gain"] = np.reshape(gains, (-1, 2)) @ [5, -5]
        if self.results.flips and (qubit := held_qubit(self.scheme, self.values(z))):
            for key, axis in (("bit_flip_us", -1), ("phase_flip_us", qubit.parity_axis)):
                found[key] = slope(1 / qubit.rates[axis])
        return {key: found[key] for key in self.own}

    def first_order(self, ranked: str) -> tuple[Figures, str, np.ndarray, list[str]] | None:
        """None if it is poor, or does not apply."""
        known = all(key in self.parameters for source in self.sources for key in source.steps)
        if not known or any(source.is_tuning for source in self.sources):
            return None
        slopes = self.slopes()
        errors = {key: max(0, s @ self.correlations @ s) ** 0.5 for key, s in slopes.items()}
        slope, error, root = slopes[ranked], errors[ranked], _root(self.correlations)
        steepest = self.correlations @ slope / (error or 1)
        mixed = root @ np.random.default_rng(0).choice([-1, 1], len(slope))
        tried = [steepest, mixed] if len(slope) > 1 else [mixed] * len(slope)
        for z in tried:
            up, down = (self.figure(ranked, side * z) - self.own[ranked] for side in (1, -1))
            missed = np.max([abs(up + down) / 2, abs((up - down) / 2 - slope @ z)])
            if not missed <= _MOST_MISSED * max(error, abs(slope @ z)) + _NOISE * self.own[ranked]:
                return None
        return {key: float(error) for key, error in errors.items()}, "first order", slope, []

    def figure(self, key: str, z: np.ndarray) -> float:
        """NaN if it cannot be found."""
        return self.figures(z, [key])[key]

    def figures(self, z: np.ndarray, keys: list[str]) -> Figures:
        found = dict.fromkeys(keys, math.nan)
        with suppress(InputError, SolverError):
            scheme, idle = self.schemes(z)
            for prefix, path in (("", Trajectory(scheme)), ("break_even_", Trajectory(idle))):
                if (key := prefix[:-1] or "fidelity") in keys:
                    found[key] = path.fidelity(scheme.duration)
                if (key := f"{prefix}lifetime_us") in keys:
                    lifetime = find_lifetime(path.for_lifetime(), _FOLLOWED * self.own[key])
                    found[key] = lifetime.time if lifetime.reached else math.nan
            if "lifetime_ratio" in keys:
                found["lifetime_ratio"] = found["lifetime_us"] / found["break_even_lifetime_us"]
            if "gain" in keys:
                found["gain"] = self.results.gain_of(scheme) or found["lifetime_ratio"]
            if self.results.flips and (qubit := held_qubit(scheme)):
                found |= {k: x or math.nan for k, x in Flips.of(qubit, scheme)._asdict().items()}
        return {key: found[key] for key in keys}

    def sampled(self, ranked: str) -> tuple[Figures, str, np.ndarray, list[str]]:
        """The root mean square of the distance from each figure as it is given."""
        from scipy.stats import qmc  # slow to import, and seldom needed

        count, keys, root = len(self.sources), list(self.own), _root(self.correlations)
        normal = qmc.MultivariateNormalQMC(np.zeros(count), rng=0).random(SAMPLES)
        draws = [self.figures(root @ z, keys) for z in normal]
        table = np.array([list(draw.values()) for draw in draws]) - list(self.own.values())
        is_known = np.isfinite(table).all(1)
        if not is_known.any():
            return {}, "sampled", np.zeros(count), ["the inputs' errors are too large to follow"]
        errors = dict(zip(keys, np.sqrt((table[is_known] ** 2).mean(0)).tolist(), strict=True))
        ends = [[self.figure(ranked, side * row) for side in (1, -1)] for row in np.eye(count)]
        up, down = np.nan_to_num(np.array(ends) - self.own[ranked]).T
        low, middle, high = self.own[ranked] + np.percentile(
            table[is_known, keys.index(ranked)], [16, 50, 84]
        )
        warning = (
            f"first order is poor for these errors, so they are from {SAMPLES} samples of the "
            f"inputs. {ranked} has the median {middle:.4g}, and is between {low:.4g} and "
            f"{high:.4g} in two thirds of them"
        )
        if lost := SAMPLES - is_known.sum():
            warning += (
                f". {lost} samples gave no result and are left out, so the errors are too small"
            )
        return errors, "sampled", np.copysign(np.hypot(up, down) / 2**0.5, up - down), [warning]


def _root(correlations: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(correlations)
    return vectors * np.sqrt(values.clip(0)) @ vectors.T
