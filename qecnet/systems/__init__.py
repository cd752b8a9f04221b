"""What the hardware is: its modes, its noise, and the drives it can have."""

from qecnet.systems.families import cat_with_buffer, two_qutrits
from qecnet.systems.oscillator import oscillator_with_ancilla
from qecnet.systems.parts import Control, Dissipator, EngineeredDissipator
from qecnet.systems.system import System

__all__ = [
    "Control",
    "Dissipator",
    "EngineeredDissipator",
    "System",
    "cat_with_buffer",
    "oscillator_with_ancilla",
    "two_qutrits",
]
