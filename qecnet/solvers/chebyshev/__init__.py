"""The compiled CPU solver: exp(𝓛t) as a Chebyshev series, with a hand-written backward pass."""

from qecnet.solvers.chebyshev.autograd import propagate

__all__ = ["propagate"]
