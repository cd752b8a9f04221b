"""The frequencies of all modes that outlast a duration.

Solves near zero frequency find the slow modes there, and take a slow mode that turns fast for one
that has died: nothing in their result shows it. So random matrices, which hold every mode with an
amplitude near one, are evolved by the series until the fast modes are gone. What is left is
projected, and the integral of its residual bounds all that the projection has missed. That is
small only once every lasting mode is in it.
"""

import numpy as np

from qecnet.errors import SolverError
from qecnet.solvers.chebyshev.propagation import Propagation
from qecnet.solvers.krylov.projection import Projection
from qecnet.solvers.liouvillian import Liouvillian, Solve, as_matrices, as_real

_PROBES = 4
_MISSED = 0.15  # all probes hold less than this of a mode with a chance below 1e-4
_FIRST_WORK = 600.0  # ‖𝓛‖·t of the first stretch
_MOST_WORK = 5e4
_LASTING = 40.0  # rate × duration, up to which a mode may matter
_POLE = 10.0  # the real part of each shift, times the duration
_MOST_SHIFTS = 7
_SOLVES = 8  # for each stretch


def shifted_solves(
    liouvillian: Liouvillian, duration: float, tolerance: float
) -> dict[complex, Solve]:
    """A resolvent beside each frequency at which a mode lasts."""
    pole = _POLE / duration
    solves: dict[complex, Solve] = {pole: liouvillian.resolvent(pole, tolerance / 100)}
    probes = np.random.default_rng(0).normal(size=(len(liouvillian.elements), _PROBES))
    elapsed, stretch = 0.0, _FIRST_WORK / liouvillian.norm
    while elapsed + stretch <= min(duration / 2, _MOST_WORK / liouvillian.norm):
        probes, elapsed = _advanced(liouvillian, probes, stretch), elapsed + stretch
        projection, stretch = Projection(liouvillian, probes), elapsed
        for count in range(1, _SOLVES + 1):
            grew = projection.grow(solves)
            if count % 2 == 0 or not grew:
                if _missed(projection, duration) < _MISSED:
                    return _with_lasting(liouvillian, solves, projection, duration, tolerance, True)
                solves = _with_lasting(liouvillian, solves, projection, duration, tolerance, False)
    raise SolverError("its fast modes take too long to die")


def _advanced(liouvillian: Liouvillian, vectors: np.ndarray, time: float) -> np.ndarray:
    states = np.ascontiguousarray(as_matrices(liouvillian.whole(vectors)))
    tolerance = 1e-3 / len(vectors) ** 0.5
    operators = liouvillian.hamiltonian, liouvillian.jump_ops
    path = Propagation(*operators, states, np.array([time]), tolerance, None).path
    return as_real(path[0])[liouvillian.elements]


def _missed(projection: Projection, duration: float) -> float:
    """The integral of the residual's norm, on times that double."""
    outside, total = projection.outside(), 0.0
    with np.errstate(all="ignore"):
        for time, power in projection.doublings(duration / 4):
            total += 0.7 * time * np.linalg.norm(outside @ power @ projection.start)
    return total if np.isfinite(total) else np.inf


def _with_lasting(
    liouvillian: Liouvillian,
    solves: dict[complex, Solve],
    projection: Projection,
    duration: float,
    tolerance: float,
    settled: bool,
) -> dict[complex, Solve]:
    """`solves`, and one more for each lasting mode of the projection that is far from them all."""
    values, vectors = np.linalg.eig(projection.matrix)
    residuals = np.linalg.norm(projection.outside() @ vectors, axis=0)
    # Until the projection has settled, a mode's rate is known only to about its residual.
    lasting = (-values.real * duration < _LASTING) & (settled | (residuals < abs(values.imag) / 20))
    solves = dict(solves)
    for frequency in np.sort(values.imag[lasting & (values.imag > 0)]):
        if min(abs(frequency - shift.imag) for shift in solves) > 2 * _POLE / duration:
            if len(solves) == _MOST_SHIFTS:
                raise SolverError("modes last that long at too many frequencies")
            shift = complex(_POLE / duration, frequency)
            solves[shift] = liouvillian.resolvent(shift, tolerance / 100)
    return solves
