"""The solver for long times: 𝓛 projected on a rational Krylov space."""

from qecnet.solvers.krylov.autograd import propagate

__all__ = ["propagate"]
