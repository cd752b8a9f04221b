"""What tones and cycles cost at ten times the dimension, and at ten times the duration."""

from typing import NamedTuple

from qecnet.benchmark import cycle, device
from qecnet.benchmark.measures import timed
from qecnet.config import load_config
from qecnet.objectives import scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.solvers.threads import threads_for


class Case(NamedTuple):
    """`length` is in µs for tones, and in cycles for a cycle."""

    preset: str
    levels: int  # of the cavity
    length: int
    detuning: float = 0.0  # of one tone, in rad/µs, which breaks the common period

    def build(self) -> Scheme:
        if self.preset == "sivak":
            return cycle.grid_code(self.length, self.levels)
        scheme = load_config(self.preset, {"modes.cavity.levels": self.levels}).build_scheme()
        tone = scheme.protection.parameter(key := "drives.pump.tones.0.frequency")
        return scheme.with_values({key: tone.value + self.detuning}).replace(duration=self.length)

    def name(self) -> str:
        return self.preset + ", no common period" * bool(self.detuning)


CASES = [
    Case("shirol", 7, 10),
    Case("shirol", 7, 100),
    Case("shirol", 7, 1000),
    Case("shirol", 70, 10),
    Case("shirol", 7, 100, 0.003),
    Case("shirol", 7, 1000, 0.003),
    Case("sivak", 24, 4),
    Case("sivak", 24, 40),
    Case("sivak", 240, 4),
]


def seconds(case: Case, gradient: bool) -> tuple[int, float, float]:
    """The dimension, the duration in µs, and the seconds at the tolerance of training."""
    is_cycle = case.preset == "sivak"

    def solve(scheme: Scheme) -> None:
        with threads_for(scheme.size):
            if not gradient:
                scheme_fidelity(scheme, tolerance=1e-5)
            else:
                (cycle.gradient_of(scheme) if is_cycle else device.gradient_of(scheme, 1e-5))()

    levels, length = (24, 4) if is_cycle else (7, 100)
    small = case._replace(levels=min(case.levels, levels), length=min(case.length, length))
    solve(small.build())  # loads the kernels
    scheme = case.build()
    return scheme.size, scheme.duration, timed(lambda: solve(scheme))[0]
