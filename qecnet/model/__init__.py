"""`AQECModel`, its parameters and its schedules."""

from qecnet.model.knobs import Knobs
from qecnet.model.model import AQECModel
from qecnet.model.parameters import Amplitudes

__all__ = ["AQECModel", "Amplitudes", "Knobs"]
