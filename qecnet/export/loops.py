"""`Loops`: the samples that the lines repeat, and the scheme that they really play."""

from functools import singledispatch
from typing import NamedTuple

import numpy as np

from qecnet.analysis import Results
from qecnet.errors import InputError
from qecnet.export.rack import Line, Rack
from qecnet.protection import Protection
from qecnet.scheme import Scheme
from qecnet.units import show_time

LEAST_KEPT = 0.95  # of the lifetime, or of the bit-flip time


class Loop(NamedTuple):
    line: Line
    volts: np.ndarray  # I + iQ


class Loops(NamedTuple):
    by_drive: dict[str, Loop]
    time: float  # of one loop, in µs
    played: Results


@singledispatch
def loops_for(protection: Protection, given: Results, rack: Rack) -> Loops:
    """For a scheme with that `protection`, whose results are `given`."""
    raise InputError("this kind of protection has no samples to export")


def merit(results: Results) -> float:
    """The time that the scheme is judged by."""
    if results.flips:
        return results.flips.bit_flip_us or np.inf
    return results.lifetime_us or np.inf


def check_kept(given: Results, played: Results, cause: str) -> None:
    kept = 0.0 if given.flips and not played.flips else merit(played)
    if kept < LEAST_KEPT * merit(given):
        name = "bit-flip time" if given.flips else "lifetime"
        result = (
            f"is {show_time(kept)} in place of {show_time(merit(given))}" if kept else "is lost"
        )
        raise InputError(f"{cause}: as it would be played, the {name} {result}")


def check_exportable(scheme: Scheme) -> None:
    if not scheme.device:
        raise InputError(
            "only a scheme on a device has lines to play it. For ideal drives, use qecnet circuit"
        )
