"""Master equations solved with QuTiP, so that they share no approximation with our solvers.

Each slice is a Hamiltonian and its collapse operators, as QuTiP's objects.
"""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from qecnet.inputs.arrays import is_qobj
from qecnet.protection.dynamics import MasterEquation
from qecnet.solvers.adjoint import paired, unpaired

LARGEST_DENSE = 2500  # elements of ρ


class ByIntegration(MasterEquation):
    """QuTiP's Liouvillian, integrated on the elements of ρ that it reaches.

    It takes Verner's method. QuTiP's default lets errors build up over an undamped oscillation.
    """

    def _solve(self, piece: Any, states: Tensor, start: float, end: float, share: float) -> Tensor:
        import qutip

        options = {"method": "vern7", "rtol": self.tolerance, "atol": self.tolerance / 100}
        options |= {"nsteps": 10**8, "normalize_output": False}
        # Two Hermitian matrices travel as one, and all as the columns of one state.
        columns = paired(states).numpy().transpose(2, 1, 0).reshape(states[0].numel(), -1)
        generator = qutip.QobjEvo(qutip.liouvillian(*piece))
        kept = _reached(generator, columns.any(1).ravel())
        generator = generator.linear_map(lambda op: qutip.Qobj(1j * _sparse(op)[kept][:, kept]))
        solver, final = qutip.SESolver(generator, options=options), np.zeros_like(columns)
        final[kept] = solver.run(qutip.Qobj(columns[kept]), [start, end]).final_state.full()
        matrices = final.reshape(*states.shape[1:], -1).transpose(2, 1, 0).copy()
        return unpaired(torch.from_numpy(matrices)[None], len(states))[0]


def _sparse(operator: Any) -> scipy.sparse.csr_matrix:
    return operator.to("csr").data_as("csr_matrix")


def _reached(generator: Any, filled: np.ndarray) -> np.ndarray:
    """The elements to which a `QobjEvo` leads from the `filled` ones. All others stay zero."""
    terms = [term[0] if isinstance(term, list) else term for term in generator.to_list()]
    if not all(map(is_qobj, terms)):  # a function may give any matrix
        return np.arange(len(filled))
    links = sum(abs(_sparse(term)) for term in terms)
    while (more := (links @ filled > 0) & ~filled).any():
        filled = filled | more
    return np.flatnonzero(filled)


class ByLiouvillian(MasterEquation):
    """The exponential of QuTiP's Liouvillian, for constant slices that are too long to step."""

    def _solve(self, piece: Any, states: Tensor, start: float, end: float, share: float) -> Tensor:
        import qutip

        n = states.shape[-1]
        generator = (end - start) * _sparse(qutip.liouvillian(*piece))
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
