"""The check of a fidelity by QuTiP's own master-equation solver."""

import itertools

import numpy as np
import torch

from qecnet.analysis.cutoffs import CutoffCheck, cutoff_check
from qecnet.analysis.resizing import with_cutoff
from qecnet.objectives import Objective, get_objective, observe
from qecnet.scheme import Scheme

__all__ = ["CutoffCheck", "cutoff_check", "qutip_fidelity", "with_cutoff"]


def qutip_fidelity(scheme: Scheme, objective: str | Objective | None = None) -> float:
    """The fidelity at the scheme's duration, from QuTiP.

    Its default method, Adams', lets errors build up to 1e-6 over a long undamped oscillation.
    """
    import qutip

    tolerance = 1e-8 if scheme.device else 1e-10
    options = {"method": "vern7", "rtol": tolerance, "atol": tolerance / 100, "nsteps": 10**8}
    options["normalize_output"] = False
    parts = [scheme]
    if not scheme.is_constant:
        parts = [scheme.replace(hamiltonian=h, jump_ops=j) for h, j in scheme.slices()]
    pieces = [part.to_qutip() for part in parts]
    solvers = [qutip.MESolver(h, jumps, options=options) for h, jumps, _ in pieces]
    kets, span = pieces[0][2], scheme.duration / len(pieces)
    operators = np.empty((len(kets), len(kets), scheme.size, scheme.size), complex)
    for i, j in itertools.combinations_with_replacement(range(len(kets)), 2):
        state = kets[i] @ kets[j].dag()
        for solver in solvers:
            state = solver.run(state, [0, span]).final_state
        operators[j, i], operators[i, j] = state.dag().full(), state.full()
    code = torch.from_numpy(scheme.code)
    evolution = observe(code, torch.from_numpy(operators), scheme.dims, scheme.storage)
    return float(get_objective(objective or scheme.measure)(evolution))
