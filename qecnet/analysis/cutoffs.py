"""Whether a result leans on where its oscillators are truncated."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qecnet.analysis.resizing import continued, rebuilt
from qecnet.analysis.survival import Trajectory
from qecnet.errors import InputError, LimitError, SolverError
from qecnet.inputs import limits
from qecnet.objectives import Objective, scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.systems.cropping import shared_states
from qecnet.systems.operators import mode_levels

_TOO_MUCH_WEIGHT = 1e-3
_NO_WEIGHT = 1e-8  # so little that no continuation of the operators could matter
_BUSY_QUBIT = 0.1  # weight with which a two-level mode may be an oscillator that is cut short
_TOO_MUCH_CHANGE = 1e-5
_DEVICE_CHANGE = 0.005  # of the infidelity
_DEVICE_TOLERANCE = 1e-5
_NO_RECIPE = (
    "Matrices do not say how they go on: give the System or cutoff_check a `rebuild` function, "
    "or list the modes that are `oscillators`."
)
# Uneven, so that no oscillation has its nodes at all of them.
_SHARES = [0.0, 0.004, 0.017, 0.06, 0.13, 0.23, 0.31, 0.43, 0.5, 0.61, 0.71, 0.83, 0.9, 1.0]


class ModeCutoff(NamedTuple):
    mode: int
    name: str
    top_weight: float  # the most population in its top levels, over time
    larger_cutoff: int | None  # None if no larger scheme could be made, as are the next three
    larger_fidelity: float | None
    change: float | None
    closed: bool | None  # no operator leads above the cutoff, so there can be no change
    rebuilt: bool  # whether the larger scheme came from a recipe
    warnings: list[str]


class _Worst(NamedTuple):
    top_weight: float | None = None
    larger_cutoff: int | None = None
    larger_fidelity: float | None = None
    change: float | None = None
    closed: bool | None = None


class CutoffCheck(_Worst):
    """The figures of the worst of `modes`. All are None where no mode is an oscillator."""

    modes: tuple[ModeCutoff, ...] = ()

    def warnings(self) -> list[str]:
        return [warning for mode in self.modes for warning in mode.warnings]

    def as_data(self) -> dict[str, Any]:
        return self._asdict() | {"modes": [mode._asdict() for mode in self.modes]}


def cutoff_check(
    scheme: Scheme,
    rebuild: Callable[[tuple[int, ...]], Any] | None = None,
    objective: str | Objective | None = None,
    trajectory: Trajectory | None = None,
) -> CutoffCheck:
    """Check every mode that is, or may be, a truncated oscillator.

    Args:
        rebuild: makes the scheme's `System`, or the whole `Scheme`, for any dims. By default the
            scheme's own recipe or device is used.
        objective: the fidelity that is compared.
        trajectory: the scheme's evolution, if it is at hand.
    """
    scheme = scheme.replace(rebuild=rebuild) if rebuild else scheme
    trajectory = trajectory or Trajectory(scheme)
    path = (trajectory.at(share * scheme.duration).operators.numpy() for share in _SHARES)
    weights = np.array([np.einsum("iinn->n", ops).real for ops in path]) / len(scheme.code)
    modes = [m for m in range(len(scheme.dims)) if _may_be_truncated(scheme, m, weights)]
    if not modes:
        return CutoffCheck()
    fidelity = (
        scheme_fidelity(scheme, objective) if objective else trajectory.fidelity(scheme.duration)
    )
    checks = tuple(_check_mode(scheme, mode, weights, fidelity, objective) for mode in modes)
    worst = max(
        checks,
        key=lambda c: (
            bool(c.warnings),
            c.change is None,
            abs(c.change or 0) > 1e-7 and abs(c.change or 0),
        ),
    )
    closed = (
        worst.closed if all(check.closed for check in checks) or worst.closed is None else False
    )
    check = CutoffCheck(max(c.top_weight for c in checks), *worst[3:6])._replace(closed=closed)
    check.modes = checks
    return check


def _top_weight(scheme: Scheme, mode: int, weights: np.ndarray, depth: int) -> float:
    top = mode_levels(scheme.dims)[mode] >= max(1, scheme.dims[mode] - depth)
    return max(0.0, float(weights[:, top].sum(1).max()))


def _steps(scheme: Scheme, mode: int, operators: np.ndarray) -> np.ndarray:
    """By how many levels the elements of these operators raise a mode."""
    levels = mode_levels(scheme.dims)[mode]
    rows, columns = np.nonzero(operators.reshape(-1, scheme.size, scheme.size).any(0))
    return levels[rows] - levels[columns]


def _may_be_truncated(scheme: Scheme, mode: int, weights: np.ndarray) -> bool:
    if scheme.device:
        return scheme.device.modes[mode].oscillator or (
            scheme.device.modes[mode].oscillator is None and scheme.device.can_grow(mode)
        )
    if scheme.oscillators is not None:
        return mode in scheme.oscillators
    if scheme.dims[mode] != 2 or max(scheme.dims) == 2:
        return scheme.dims[mode] > 2
    # Two levels beside an oscillator are a qubit, unless they are used as a qubit seldom is.
    heated = _steps(scheme, mode, scheme.jump_ops).max(initial=0) > 0
    return bool(scheme.rebuild or heated or _top_weight(scheme, mode, weights, 1) > _BUSY_QUBIT)


def _larger(scheme: Scheme, mode: int, harmless: bool) -> tuple[Scheme | None, bool]:
    """The scheme with more levels in a mode, if one can be made; and whether from a recipe."""
    storage, levels = mode in scheme.storage, scheme.dims[mode]
    more = (3 if storage else 1) if scheme.device else (10 if storage or levels > 4 else 4)
    most = limits.MAX_DEVICE_DIMENSION if scheme.device else limits.MAX_DIMENSION
    larger = min(levels + more, most * levels // scheme.size)
    if larger == levels or (scheme.device and not scheme.device.can_grow(mode)):
        return None, False
    dims = (*scheme.dims[:mode], larger, *scheme.dims[mode + 1 :])
    if made := rebuilt(scheme, dims):
        return made, True
    guess, plain = continued(scheme, dims, mode)
    return guess if plain or harmless else None, False


def _check_mode(
    scheme: Scheme,
    mode: int,
    weights: np.ndarray,
    fidelity: float,
    objective: str | Objective | None,
) -> ModeCutoff:
    device, levels = scheme.device, scheme.dims[mode]
    name = scheme.mode_names()[mode]
    depth = 1 if device or levels <= 4 else 2
    weight = _top_weight(scheme, mode, weights, depth)
    # An operator that climbs k levels at once has been cut short in the top k.
    reach = max(
        _steps(scheme, mode, ops).max(initial=depth)
        for ops in (scheme.hamiltonian, scheme.jump_ops)
    )
    harmless = _top_weight(scheme, mode, weights, reach) < _NO_WEIGHT

    larger, exact, value, closed, obstacle = None, False, None, None, ""
    try:
        larger, exact = _larger(scheme, mode, harmless)
        if larger:
            value = scheme_fidelity(
                larger, objective, tolerance=_DEVICE_TOLERANCE if device else None
            )
            closed = not device and _is_closed(scheme, larger)
    except (InputError, SolverError) as error:
        if not device and not larger and scheme.rebuild and not isinstance(error, LimitError):
            raise
        larger, exact, obstacle = None, False, f" ({error})"

    found, change = [], None if value is None else value - fidelity
    if weight > _weight_allowed(scheme, mode):
        top = "level" if depth == 1 else "two levels"
        found.append(f"{weight:.1%} of the population reaches the top {top}")
    allowed = _TOO_MUCH_CHANGE + (_DEVICE_CHANGE * (1 - fidelity) if device else 0)
    if larger and abs(change or 0) > allowed:
        guess = "" if exact else ", if its operators go on as they look"
        found.append(f"F changes by {change:+.1e} at cutoff {larger.dims[mode]}{guess}")
    advice = _advice(scheme, mode)
    warnings = [f"the result leans on the cutoff of {name}: {text}. {advice}" for text in found]
    if not exact and not harmless:
        cure = advice if device or obstacle else _NO_RECIPE
        warnings.append(f"the cutoff of {name} could not be checked{obstacle}. {cure}")
    cutoff = larger.dims[mode] if larger else None
    return ModeCutoff(mode, name, weight, cutoff, value, change, closed, exact, warnings)


def _is_closed(scheme: Scheme, larger: Scheme) -> bool:
    old = shared_states(scheme.dims, larger.dims)
    new = np.setdiff1d(np.arange(larger.size), old)
    decay = np.einsum("...ji,...jk->...ik", larger.jump_ops.conj(), larger.jump_ops, optimize=True)
    same = np.allclose(larger.hamiltonian[..., old[:, None], old], scheme.hamiltonian)
    return same and not any(
        ops[..., new[:, None], old].any() for ops in (larger.hamiltonian, larger.jump_ops, decay)
    )


def _weight_allowed(scheme: Scheme, mode: int) -> float:
    """On a device, the top level of a qubit is there to be used."""
    if not scheme.device or mode in scheme.storage or scheme.device.modes[mode].oscillator:
        return _TOO_MUCH_WEIGHT
    if scheme.device.modes[mode].anharmonicity:
        return math.inf
    return _TOO_MUCH_WEIGHT if scheme.dims[mode] > 2 else _BUSY_QUBIT / 5


def _advice(scheme: Scheme, mode: int) -> str:
    if scheme.device:
        doubt = scheme.device.modes[mode].oscillator is None and mode not in scheme.storage
        return "Raise its levels" + (
            ", or if it has no more, say oscillator = false." if doubt else "."
        )
    return "Raise the cutoff."
