"""The solver that picks the quickest method."""

from qecnet.solvers.chebyshev import propagate, solve_controlled

__all__ = ["propagate", "solve_controlled"]
