"""Named codes, and Hamiltonians that protect them."""

from qecnet.codes.basis import sparsest_basis
from qecnet.codes.hamiltonians import (
    error_to_code,
    recovery_coupling,
    sqrt3_coupling,
    with_ancilla,
)
from qecnet.codes.named import binomial, cat, fock, gkp, named_code, sqrt3, sqrt3_variant, sqrt17

__all__ = [
    "binomial",
    "cat",
    "error_to_code",
    "fock",
    "gkp",
    "named_code",
    "recovery_coupling",
    "sparsest_basis",
    "sqrt3",
    "sqrt3_coupling",
    "sqrt3_variant",
    "sqrt17",
    "with_ancilla",
]
