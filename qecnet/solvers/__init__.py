"""Differentiable Lindblad evolution. This layer knows tensors, and nothing of codes."""

from qecnet.solvers.api import SOLVERS, evolve, get_solver
from qecnet.solvers.lindbladian import DEFAULT_TOLERANCE, Lindbladian, Support

__all__ = ["DEFAULT_TOLERANCE", "SOLVERS", "Lindbladian", "Support", "evolve", "get_solver"]
