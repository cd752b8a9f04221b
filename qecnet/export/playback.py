"""The samples that a rack plays, and the check that they still protect the code.

A generator repeats a finite list of samples, called a *loop*. A scheme has to be rounded to fit
into loops, so the scheme that is *played* differs a little from the one that was *given*.

A *line* is the generator and mixer that play one drive, and the *rack* holds all the lines.
"""

from typing import NamedTuple

import numpy as np

from qecnet.analysis import Results
from qecnet.errors import InputError
from qecnet.export.rack import Line
from qecnet.export.timeline import Timeline
from qecnet.units import show_time

# The played scheme must keep this share of the given scheme's `protected_time`.
MIN_KEPT_SHARE = 0.95
_MIN_GATE_ERROR = 1e-4  # smaller errors are not compared, since the solver barely resolves them


class Loop(NamedTuple):
    """One line, and the complex samples I + iQ that it repeats, in volts.

    There are none if what the line plays depends on a measurement, or if they would be too many.
    """

    line: Line
    volts: np.ndarray


class Loops(NamedTuple):
    """The loops of all lines, which have the same length in time.

    Attributes:
        by_drive: the loop of each drive that plays.
        time: the length of a loop, in µs.
        played: the results of the scheme that these samples really play.
        timeline: what is played during the scheme's duration.
    """

    by_drive: dict[str, Loop]
    time: float
    played: Results
    timeline: Timeline


def protected_time(results: Results) -> float:
    """Return the time that a scheme is judged by: a cat's bit-flip time, or else the lifetime."""
    if results.gate:
        # A gate has no lifetime. It is judged by the time in which its errors would add up to 1.
        gate_error = max(1 - results.fidelity, _MIN_GATE_ERROR)
        return results.scheme.duration / gate_error
    if results.flips:  # only a cat-like qubit has separate bit-flip and phase-flip times
        return results.flips.bit_flip_us or np.inf
    _, upper_bound = results.lifetime_bounds_us or (None, None)
    if upper_bound:  # the code does not survive its first cycle
        return 0.0
    return results.lifetime_us or np.inf


def check_rounding_loss(given: Results, played: Results, cause: str) -> None:
    """Refuse a played scheme that is much worse than the given one, and name the `cause`."""
    given_time = protected_time(given)
    played_time = protected_time(played)
    if given.flips and not played.flips:
        # Flip times need a rotating frame in which all tones are constant, and the rounding has
        # destroyed it.
        played_time = 0.0

    if played_time < MIN_KEPT_SHARE * given_time:
        if given.gate:
            raise InputError(
                f"{cause}: as it would be played, the gate's error is {1 - played.fidelity:.3g} "
                f"in place of {1 - given.fidelity:.3g}"
            )
        name = "bit-flip time" if given.flips else "lifetime"
        effect = "is lost"
        if played_time:
            effect = f"is {show_time(played_time)} in place of {show_time(given_time)}"
        raise InputError(f"{cause}: as it would be played, the {name} {effect}")
