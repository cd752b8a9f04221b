"""`AQECModel`, its parameters and its schedules."""

from qecnet.model.model import AQECModel

__all__ = ["AQECModel"]
