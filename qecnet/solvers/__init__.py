"""Differentiable Lindblad evolution. This layer works on tensors, and has no notion of a code."""

from qecnet.solvers.api import SOLVERS, evolve, get_solver
from qecnet.solvers.lindbladian import DEFAULT_TOLERANCE, Lindbladian, Support

__all__ = ["DEFAULT_TOLERANCE", "SOLVERS", "Lindbladian", "Support", "evolve", "get_solver"]
