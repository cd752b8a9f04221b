"""Open combs: two paths of recovery whose frequencies differ, and the tone to move.

A lost photon returns along one path for each part of the code. If the frequencies along two paths
do not add up alike, the parts come back with a phase that depends on when the photon was lost.
"""

import math
from typing import NamedTuple, cast

import numpy as np

from qecnet.analysis.lifetimes import find_lifetime
from qecnet.analysis.parameter_sensitivities import smoothed
from qecnet.analysis.trajectory import Trajectory
from qecnet.protection.parameters import grouped
from qecnet.scheme import Scheme
from qecnet.tones.protection import SteadyTones
from qecnet.tones.refinement import longer_duration
from qecnet.units import MHZ, show_rate, show_time

_NOTICEABLE = 0.3  # rad over the lifetime
_WORTH_MOVING = 1.02  # the ratio of lifetimes


class Retuning(NamedTuple):
    """New frequencies for some tones.

    Attributes:
        settings: as `--set` and `overrides` take them.
        lifetime_us: with them; or a lower bound.
        warning: the same in words.
    """

    settings: dict[str, str]
    lifetime_us: float
    warning: str


def calibration_warnings(protection: SteadyTones, lifetime: float) -> list[str]:
    """Near a closure the loss swings with a tone's frequency, faster than a search samples it."""
    if all(abs(mismatch) * lifetime < _NOTICEABLE for _, mismatch in protection.averaged.loops):
        return []
    return [
        "the combs are open, so the lifetime rises and falls as a tone moves. An error within a "
        "frequency's limit on the calibration sheet may cost more than the limit: close them first"
    ]


def retuning(scheme: Scheme, lifetime: float) -> Retuning | None:
    """Close each open loop by the one tone that does it best, and see what that gains."""
    knobs = grouped(scheme.protection.parameters(), "role").get("frequency", {})
    keys, names = list(knobs), [knob.tone[0] for knob in knobs.values() if knob.tone]
    own, moves = np.array([knob.value for knob in knobs.values()]), np.zeros(len(knobs))

    def moved(shifts: np.ndarray) -> Scheme:
        values = dict(zip(keys, own + shifts, strict=True))
        return scheme.replace(protection=scheme.protection.with_values(values))

    def merit(shifts: np.ndarray) -> float:
        return Trajectory(smoothed(moved(shifts), lifetime)).fidelity(lifetime)

    faults, tried = [], set()
    for weights, mismatch in cast(SteadyTones, scheme.protection).averaged.loops:
        left = mismatch + weights @ moves
        if (
            abs(left) * lifetime < _NOTICEABLE
            or (seen := (*abs(weights), round(abs(left), 6))) in tried
        ):
            continue
        tried.add(seen)
        steps = np.eye(len(own))[weights != 0] * -left / weights[weights != 0, None]
        best = max([moves, *(moves + steps)], key=merit)
        if best is not moves:
            paths = (" + ".join(np.array(names)[sign * weights > 0]) for sign in (1, -1))
            between = " and ".join(sorted(path or "no tone" for path in paths))
            faults.append(f"the paths {between} are {show_rate(abs(left))} out of step")
            moves = best
    if not faults:
        return None
    longer = find_lifetime(Trajectory(moved(moves)), 1e3 * lifetime).time
    if longer < _WORTH_MOVING * lifetime:
        return None
    digits = 4 + max(0, math.ceil(math.log10(longer)) - 1)  # so that rounding opens no comb
    chosen = np.flatnonzero(moves)
    settings = {keys[i]: f"{(own + moves)[i] / MHZ:.{digits}f} MHz" for i in chosen}
    cures = [
        f"{names[i]} {'up' if moves[i] > 0 else 'down'} by {show_rate(abs(moves[i]))}"
        for i in chosen
    ]
    flags = " ".join(f'--set "{key}={value}"' for key, value in settings.items())
    command = f"qecnet train {longer_duration(scheme.device, scheme.duration)}".strip()
    warning = (
        f"{'; '.join(faults)}, so each correction leaves an unknown phase. "
        f"Move {', '.join(cures)}, and the code lives {show_time(longer)} in place of "
        f"{show_time(lifetime)}: {flags}. `{command}` tunes all the tones together"
    )
    return Retuning(settings, longer, warning)
