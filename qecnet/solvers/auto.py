"""The solver that picks the quickest method."""

from qecnet.solvers.chebyshev import propagate

__all__ = ["propagate"]
