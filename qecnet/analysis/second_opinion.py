"""A fidelity again, by a method that shares no approximation with the one that gave it."""

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
import torch
from torch import Tensor

from qecnet.analysis.trust import qutip_fidelity
from qecnet.model import AQECModel
from qecnet.objectives import MasterEquation, Objective, scheme_fidelity
from qecnet.scheme import Scheme
from qecnet.solvers import costs

_A_MINUTE = 60.0
_LARGEST_DENSE = 2500  # elements of ρ
_MOST_DEVICE_WORK = 1e9  # as `FullModel.work` counts it


def adjoint_is_quick(scheme: Scheme) -> bool:
    span = scheme.duration / len(scheme.slices())
    return (
        sum(costs.adjoint_seconds(*pair, span, len(scheme.code)) for pair in scheme.slices())
        < _A_MINUTE
    )


def second_opinion(scheme: Scheme, objective: Objective) -> tuple[str, float]:
    """The method, which is "adjoint" unless that would take over a minute; and the value."""
    if adjoint_is_quick(scheme):
        return "adjoint", scheme_fidelity(scheme, objective, "adjoint")
    equation = _ByQutipsLiouvillian([], scheme.duration, storage=scheme.storage)
    equation.scheme = scheme
    evolution = equation.evolution_for(objective, torch.from_numpy(scheme.code), scheme.dims)
    how = "exponentiated" if scheme.size**2 <= _LARGEST_DENSE else "in implicit steps"
    return f"QuTiP's Liouvillian ({how})", float(objective(evolution))


@torch.no_grad()
def second_opinion_of_tones(model: AQECModel) -> tuple[str, float, float]:
    """The method, its value of the training model's objective, and that of the usual solver."""
    assert model.tones
    ours = model.objective(model.variant(keep=True, solver="auto")()).item()
    plan = model.tones.plan()
    work = plan.full.work(model.duration) * (0.1 if plan.averaged else 1)
    if work < _MOST_DEVICE_WORK:
        return "adjoint", model.objective(model.variant(keep=True, solver="adjoint")()).item(), ours
    scheme = model.to_scheme()
    scheme = scheme.replace(duration=scheme.duration * _MOST_DEVICE_WORK / 100 / work)
    return (
        f"QuTiP on the first {scheme.duration:.3g} µs of the full model",
        qutip_fidelity(scheme),
        scheme_fidelity(scheme),
    )


class _ByQutipsLiouvillian(MasterEquation):
    scheme: Scheme

    def advance(self, states: Tensor, start: float, end: float, horizon: float) -> Tensor:
        import qutip

        slices, n = self.scheme.slices(), self.scheme.size
        vectors, span = (
            states.numpy().transpose(2, 1, 0).reshape(n * n, -1),
            self.period / len(slices),
        )
        for index, (h, jumps) in enumerate(slices):
            if (time := min(end, (index + 1) * span) - max(start, index * span)) > 0:
                ops = [qutip.Qobj(op).to("csr") for op in (h, *jumps)]
                generator = time * qutip.liouvillian(ops[0], ops[1:]).to("csr").data_as(
                    "csr_matrix"
                )
                vectors = _exponential(generator, vectors)
        return torch.from_numpy(vectors.reshape(n, n, -1).transpose(2, 1, 0).copy())


def _exponential(generator: scipy.sparse.csr_matrix, vectors: np.ndarray) -> np.ndarray:
    if (size := generator.shape[0]) <= _LARGEST_DENSE:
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
