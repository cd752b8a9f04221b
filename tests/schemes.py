"""Small schemes whose behaviour is known."""

import numpy as np

from qecnet import Scheme, codes
from tests.reference import KAPPA, KAPPA_Q, destroy


def standard_scheme(code, coupling=None, duration=0.5):
    n = code.shape[1]
    coupling = codes.recovery_coupling(code) if coupling is None else coupling
    jumps = [
        KAPPA**0.5 * np.kron(destroy(n), np.eye(2)),
        KAPPA_Q**0.5 * np.kron(np.eye(n), destroy(2)),
    ]
    return Scheme((n, 2), duration, code, codes.with_ancilla(coupling), jumps)


def sqrt3_scheme(cutoff=10):
    return standard_scheme(codes.sqrt3(cutoff=cutoff), codes.sqrt3_coupling(cutoff=cutoff))


def fock_scheme(*levels, cutoff=6):
    return standard_scheme(codes.fock(*levels, cutoff=cutoff))
