"""From a scheme to the paper's superconducting circuit, its tones, and their simulation.

The circuit is an oscillator a, a fluxonium b that is dispersively coupled to it, and a
lossy qubit c. As everywhere in qecnet, frequencies are angular, in rad/µs, and times are in µs.
"""

from qecnet.circuit.compiler import Program, Tone, compile_scheme
from qecnet.circuit.describing import as_device
from qecnet.circuit.designing import design
from qecnet.circuit.device import Device, fluxonium
from qecnet.circuit.dressed import DressedSpectrum
from qecnet.circuit.fabrication import tolerances
from qecnet.circuit.qubit import Fluxonium
from qecnet.circuit.reduction import reduce_scheme
from qecnet.circuit.simulation import Curve, simulate
from qecnet.circuit.spectrum import Spectrum, bandwidth_map, tune_oscillator
from qecnet.circuit.transfer import check_transfer
from qecnet.circuit.tuning import fine_tune
from qecnet.circuit.window import Window, compare_levels

__all__ = [
    "Curve",
    "Device",
    "DressedSpectrum",
    "Fluxonium",
    "Program",
    "Spectrum",
    "Tone",
    "Window",
    "as_device",
    "bandwidth_map",
    "check_transfer",
    "compare_levels",
    "compile_scheme",
    "design",
    "fine_tune",
    "fluxonium",
    "reduce_scheme",
    "simulate",
    "tolerances",
    "tune_oscillator",
]
