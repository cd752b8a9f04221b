"""The value alone under an H(t) of dimension 40, by `evolve` and by QuTiP's `mesolve`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import qutip

from qecnet.benchmark import measures
from qecnet.scheme import Scheme
from qecnet.solvers import evolve

CASES = ("one smooth coefficient", "1000 held samples")
QUTIP_METHODS = ("adams", "vern7", "vern9", "dop853")  # its default first

_ERROR = 1e-6  # of any element of ρ
_SWING = 2 * math.pi * 10  # rad/µs

Solve = Callable[[float], np.ndarray]  # from a tolerance to the final ρ


class Problem:
    """The shipped distance-2 scheme for 0.5 µs from |+⟩, with its drives modulated by 30%."""

    def __init__(self, case: str) -> None:
        scheme = Scheme.load("distance2")
        drive, *self.jumps = (
            qutip.Qobj(op).to("csr") for op in (scheme.hamiltonian, *scheme.jump_ops)
        )
        self.start, self.end = qutip.Qobj(scheme.code.sum(0) / 2**0.5).proj(), scheme.duration
        self.edges = np.linspace(0, self.end, 1001) if case == CASES[1] else None
        coefficient: Any = _swing
        if self.edges is not None:
            samples = 0.3 * np.cos(_SWING * self.edges)
            coefficient = qutip.coefficient(samples, tlist=self.edges, order=0)
        self.hamiltonian = [drive, [drive, coefficient]]

    def ours(self, tolerance: float) -> np.ndarray:
        arguments = self.hamiltonian, self.jumps, self.start, [self.end]
        return evolve(*arguments, "auto", tolerance=tolerance)[0].numpy()

    def by_qutip(self, method: str, times: Any = None) -> Solve:
        def solve(tolerance: float) -> np.ndarray:
            options = {"method": method, "rtol": tolerance, "atol": tolerance / 100}
            options |= {"nsteps": 10**7, "store_states": False, "store_final_state": True}
            instants = [0, self.end] if times is None else times
            found = qutip.mesolve(
                self.hamiltonian, self.start, instants, self.jumps, options=options
            )
            return found.final_state.full()

        return solve

    def exact(self) -> np.ndarray:
        """By QuTiP, far beyond the accuracy that is asked for."""
        return self.by_qutip("vern9", self.edges)(1e-12)


def _swing(time: float) -> float:
    return 0.3 * math.cos(_SWING * time)


def loosest(solve: Solve, exact: np.ndarray) -> tuple[float, float]:
    """The loosest tolerance that gives the accuracy, and the error then."""
    return measures.loosest(lambda tolerance: float(abs(solve(tolerance) - exact).max()), _ERROR)
