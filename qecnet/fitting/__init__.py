"""Fitting a device's values to measured curves."""

from qecnet.fitting.fit import Fit, fit_curves

__all__ = ["Fit", "fit_curves"]
