"""From a scheme to the paper's superconducting circuit, its tones, and their simulation.

The circuit is an oscillator a, a three-level qubit b that is dispersively coupled to it, and a
lossy qubit c. As everywhere in qecnet, frequencies are angular, in rad/µs, and times are in µs.
"""

from qecnet.circuit.compiler import Program, Tone, compile_scheme
from qecnet.circuit.device import Device, fluxonium
from qecnet.circuit.simulation import Curve, simulate
from qecnet.circuit.spectrum import Spectrum, bandwidth_map, tune_oscillator
from qecnet.circuit.window import Window, compare_levels

__all__ = [
    "Curve",
    "Device",
    "Program",
    "Spectrum",
    "Tone",
    "Window",
    "bandwidth_map",
    "compare_levels",
    "compile_scheme",
    "fluxonium",
    "simulate",
    "tune_oscillator",
]
