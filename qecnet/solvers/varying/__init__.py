"""Master equations whose H and jump operators are any functions of time."""

from qecnet.solvers.varying.integration import propagate
from qecnet.solvers.varying.operators import Reader as Reader
from qecnet.solvers.varying.operators import Varying, to_varying

__all__ = ["Varying", "propagate", "to_varying"]
