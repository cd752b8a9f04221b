"""The compiled CPU solver: exp(𝓛t) as a Chebyshev series, with a hand-written backward pass."""

from qecnet.solvers.chebyshev.autograd import propagate
from qecnet.solvers.chebyshev.fused import solve_controlled

__all__ = ["propagate", "solve_controlled"]
