"""What to improve first: the change of lifetime for 10% more of each parameter."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.flips import elasticities
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError
from qecnet.objectives import get_objective
from qecnet.protection.parameters import Values, grouped
from qecnet.scheme import Scheme

_CHANGE = 0.1
_STEP = 0.005
_SPAN = 0.05  # of the lifetime, on each side, over which the slope is taken


class Sensitivity(NamedTuple):
    """What 10% more of a parameter does, to first order.

    Attributes:
        parameter: its key.
        lifetime_change_us: the change of the lifetime.
        decay_time_changes_us: of a scheme with flip times, that of each, the shortest time first.
    """

    parameter: str
    lifetime_change_us: float
    decay_time_changes_us: list[float | None] | None = None

    def as_data(self) -> dict[str, Any]:
        """As `evaluate` gives it."""
        return {key: value for key, value in self._asdict().items() if value is not None}


def sensitivities(scheme: Scheme, lifetime: float) -> list[Sensitivity]:
    """On the crests of the ripple; but on its mean for a parameter that moves the crests."""
    changes = _changes(smoothed(scheme, lifetime, ripple=True), lifetime, set())
    changes |= _changes(smoothed(scheme, lifetime), lifetime, set(changes))
    rows = [Sensitivity(*item) for item in changes.items()]
    return sorted(rows, key=lambda row: -abs(row.lifetime_change_us))


def with_flip_times(
    rows: list[Sensitivity], scheme: Scheme, times: list[float | None]
) -> list[Sensitivity]:
    """The `rows` with the changes of these decay `times`, the largest of the longest first."""
    slopes = elasticities(scheme)
    known = [row for row in rows if row.parameter in slopes]
    return [
        row._replace(
            decay_time_changes_us=[
                time and _CHANGE * slope * time
                for slope, time in zip(slopes[row.parameter], times, strict=True)
            ]
        )
        for row in sorted(known, key=lambda row: -abs(slopes[row.parameter][-1]))
    ]


def _changes(smooth: Scheme, lifetime: float, known: set[str]) -> dict[str, float]:
    groups, changes = grouped(smooth.protection.parameters(), "group"), {}
    if not (groups := {name: group for name, group in groups.items() if name not in known}):
        return {}
    time, fall = fall_at(Trajectory(smooth).for_lifetime(), lifetime)
    for name, group in groups.items():
        retune = any(parameter.calibrated for parameter in group.values())
        with suppress(InputError):  # the knobs are not valid after such a change
            less, more = (
                smooth.with_values({k: np.multiply(p.value, x) for k, p in group.items()}, retune)
                for x in (1 - _STEP, 1 + _STEP)
            )
            slope = float(fidelity_at(more, time) - fidelity_at(less, time)) / (2 * _STEP)
            changes[name] = _CHANGE * slope / fall
    return changes


def fall_at(path: Trajectory, lifetime: float) -> tuple[float, float]:
    """The time at which to read the fidelity near the `lifetime`, and −dF/dt of its crests."""
    early, late = (path.readable(lifetime * share) for share in (1 - _SPAN, 1 + _SPAN))
    if early == late:  # a schedule that lives for only a few periods
        late += path.dynamics.stride
    fall = max(path.envelope(early) - path.envelope(late), 1e-9) / (late - early)
    return path.crest(path.readable(lifetime))[0], fall


def parameter_sensitivity(scheme: Scheme, lifetime: float) -> list[dict[str, Any]]:
    """The change of lifetime for 10% more of each parameter, to first order.

    Nothing is trained again. Tones follow their transitions when a χ changes, and stay otherwise.

    Args:
        scheme: the scheme.
        lifetime: the scheme's own, in µs, as `lifetime_us` gives it.

    Returns:
        Rows with the keys `parameter` and `lifetime_change_us`, the largest change first.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> (row,) = analysis.parameter_sensitivity(qubit, lifetime=1.6)
        >>> row["parameter"], round(row["lifetime_change_us"], 2)  # 10% more loss, 10% less time
        ('storage.loss', -0.16)
    """
    return [row.as_data() for row in sensitivities(scheme, lifetime)]


def smoothed(scheme: Scheme, time: float, ripple: bool = False) -> Scheme:
    return scheme.replace(protection=scheme.protection.smoothed(time, ripple))


def fidelity_at(scheme: Scheme, time: float, values: Values | None = None) -> Tensor:
    """The fidelity at `time`, by the measure that defines the lifetime."""
    path = scheme.dynamics(values=values).follow(torch.from_numpy(scheme.code), scheme.dims, [time])
    return get_objective(scheme.protection.lifetime_measure)(next(path))
