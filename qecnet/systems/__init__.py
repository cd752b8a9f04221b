"""What the hardware is: its modes, its noise, and the drives it can have."""

from qecnet.systems.oscillator import oscillator_with_ancilla
from qecnet.systems.system import Control, Dissipator, EngineeredDissipator, System

__all__ = ["Control", "Dissipator", "EngineeredDissipator", "System", "oscillator_with_ancilla"]
