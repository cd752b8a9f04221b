"""Named codes, and Hamiltonians that protect them."""

from qecnet.codes.basis import sparsest_basis
from qecnet.codes.recovery import error_to_code

__all__ = ["error_to_code", "sparsest_basis"]
