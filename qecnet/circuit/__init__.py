"""From a scheme to the paper's superconducting circuit, its tones, and their simulation.

The circuit is an oscillator a, a fluxonium b that is dispersively coupled to it, and a
lossy qubit c. As everywhere in qecnet, frequencies are angular, in rad/µs, and times are in µs.
"""

from qecnet.circuit.compiler import FluxTone, Program, compile_scheme
from qecnet.circuit.conversion import as_device
from qecnet.circuit.designer import design
from qecnet.circuit.dressed import DressedSpectrum
from qecnet.circuit.fabrication import tolerances
from qecnet.circuit.parameters import Circuit, fluxonium, tune_oscillator
from qecnet.circuit.qubit import Fluxonium
from qecnet.circuit.reduction import reduce_scheme
from qecnet.circuit.simulation import Curve, simulate
from qecnet.circuit.spectrum import Spectrum, bandwidth_map
from qecnet.circuit.transfer import check_transfer
from qecnet.circuit.tuning import fine_tune
from qecnet.circuit.window import Window, compare_levels

__all__ = [
    "Circuit",
    "Curve",
    "DressedSpectrum",
    "FluxTone",
    "Fluxonium",
    "Program",
    "Spectrum",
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
