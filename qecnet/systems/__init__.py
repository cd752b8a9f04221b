"""What the hardware is: its modes, its noise, and the drives it can have."""

from qecnet.systems.oscillator import oscillator_with_ancilla
from qecnet.systems.system import Control, Dissipator, System

__all__ = ["Control", "Dissipator", "System", "oscillator_with_ancilla"]
