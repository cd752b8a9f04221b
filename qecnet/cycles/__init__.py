"""Cycles of gates, shaped pulses, measurements and resets on a `Device`."""

from qecnet.cycles.config import CycleFile
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.knobs import CycleKnobs
from qecnet.cycles.protection import RepeatedCycle
from qecnet.cycles.search import CycleSearch
from qecnet.cycles.sections import CycleResults, CycleSections
from qecnet.cycles.steps import ECD, SNAP, Displace, Measure, Pulse, Reset, Rotate, Turn, Wait
from qecnet.protection import Kind

__all__ = [
    "ECD",
    "SNAP",
    "Cycle",
    "CycleResults",
    "Displace",
    "Measure",
    "Pulse",
    "RepeatedCycle",
    "Reset",
    "Rotate",
    "Turn",
    "Wait",
]

_OPTIONAL = CycleResults, CycleSections, CycleSearch
KIND = Kind("cycles", "a cycle", Cycle, RepeatedCycle, CycleKnobs, CycleFile, *_OPTIONAL)
