"""Finding the amplitudes with which a system's controls make a given Hamiltonian."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from qecnet.systems.system import System


def fit_amplitudes(system: System, drive: np.ndarray) -> np.ndarray:
    """The amplitudes whose drive is nearest to `drive` (drift excluded). They may exceed bounds.

    Where controls overlap, many amplitudes do equally well, and ones within bounds are preferred.
    """
    if not system.controls:
        return np.zeros(0, complex)
    n = system.size
    direct = system.couplings.tocsr() @ scipy.sparse.diags_array(system.bounds)
    mirrored = direct[np.arange(n * n).reshape(n, n).T.ravel()].conj()
    by_parts = scipy.sparse.hstack([direct + mirrored, 1j * (direct - mirrored)])
    matrix = scipy.sparse.vstack([by_parts.real, by_parts.imag]).tocsr()
    target = np.concatenate([drive.real.ravel(), drive.imag.ravel()])

    def nearest_solution(start: np.ndarray) -> np.ndarray:
        parts = np.concatenate([start.real, start.imag])
        change = scipy.sparse.linalg.lsmr(
            matrix, target - matrix @ parts, atol=1e-14, btol=1e-14, conlim=1e14, maxiter=2000
        )[0]
        real, imaginary = (parts + change).reshape(2, -1)
        return real + 1j * imaginary

    fractions = nearest_solution(np.zeros(len(system.controls), complex))
    for _ in range(200):  # alternating projections, on the bounds and on the solutions
        if abs(fractions).max() <= 1 + 1e-12:
            break
        before, fractions = fractions, nearest_solution(fractions / np.maximum(1, abs(fractions)))
        if abs(fractions - before).max() < 1e-12:
            break
    return fractions * system.bounds
