"""Master equations solved with QuTiP, so that they share no approximation with our solvers.

Each slice is a Hamiltonian and its collapse operators, as QuTiP's objects.
"""

import itertools
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from qecnet.protection.dynamics import MasterEquation
from qecnet.protection.evolution import as_hermitian, outer_products

LARGEST_DENSE = 2500  # elements of ρ


class ByMesolve(MasterEquation):
    """With Verner's method. QuTiP's default lets errors build up over an undamped oscillation."""

    def _solve(self, piece: Any, states: Tensor, start: float, end: float, share: float) -> Tensor:
        import qutip

        options = {"method": "vern7", "rtol": self.tolerance, "atol": self.tolerance / 100}
        options |= {"nsteps": 10**8, "normalize_output": False}
        solver, operators = qutip.MESolver(*piece, options=options), outer_products(states).numpy()
        for i, j in itertools.combinations_with_replacement(range(len(operators)), 2):
            state = qutip.Qobj(operators[i, j], dims=piece[0].dims)
            final = solver.run(state, [start, end]).final_state
            operators[j, i], operators[i, j] = final.dag().full(), final.full()
        return as_hermitian(torch.from_numpy(operators))


class ByLiouvillian(MasterEquation):
    """The exponential of QuTiP's Liouvillian, for constant slices that are too long to step."""

    def _solve(self, piece: Any, states: Tensor, start: float, end: float, share: float) -> Tensor:
        import qutip

        n = states.shape[-1]
        generator = (end - start) * qutip.liouvillian(*piece).to("csr").data_as("csr_matrix")
        vectors = _exponential(generator, states.numpy().transpose(2, 1, 0).reshape(n * n, -1))
        return torch.from_numpy(vectors.reshape(n, n, -1).transpose(2, 1, 0).copy())


def _exponential(generator: scipy.sparse.csr_matrix, vectors: np.ndarray) -> np.ndarray:
    if (size := generator.shape[0]) <= LARGEST_DENSE:
        return scipy.linalg.expm(generator.toarray()) @ vectors
    # Radau's method of order 5: the Padé approximant (2, 3) of each of many equal steps.
    steps, denominator = 200, np.polynomial.Polynomial([1, -3 / 5, 3 / 20, -1 / 60])
    poles = denominator.roots()
    residues = np.polynomial.Polynomial([1, 2 / 5, 1 / 20])(poles) / denominator.deriv()(poles)
    one = scipy.sparse.identity(size, format="csc")
    factors = [scipy.sparse.linalg.splu((generator / steps - pole * one).tocsc()) for pole in poles]
    for _ in range(steps):
        vectors = np.tensordot(residues, [lu.solve(vectors) for lu in factors], 1)
    return vectors
