"""Checks of a fidelity: against a larger cutoff, and against QuTiP."""

import itertools
import math
from typing import NamedTuple

import numpy as np
import scipy.special
import torch

from qecnet import limits
from qecnet.analysis.fidelity import occupations
from qecnet.dynamics import observe, scheme_fidelity
from qecnet.errors import InputError
from qecnet.objectives import Objective, get_objective
from qecnet.scheme import Scheme
from qecnet.systems.operators import is_oscillator

_TOO_MUCH_WEIGHT = 1e-3
_TOO_MUCH_CHANGE = 1e-5
_MAX_POWER = 4  # of a or a† in an operator that can be continued


class CutoffCheck(NamedTuple):
    """All None where the first mode is not an oscillator, and so has no cutoff."""

    top_weight: float | None = None  # the most population in the top two levels, over time
    larger_cutoff: int | None = None
    larger_fidelity: float | None = None
    change: float | None = None
    closed: bool | None = None  # no operator leads above the cutoff, so there can be no change

    def warnings(self) -> list[str]:
        found = []
        if self.top_weight is not None and self.top_weight > _TOO_MUCH_WEIGHT:
            found.append(f"{self.top_weight:.1%} of the population reaches the top two levels")
        if self.change is not None and abs(self.change) > _TOO_MUCH_CHANGE:
            found.append(f"F changes by {self.change:+.1e} at cutoff {self.larger_cutoff}")
        return [f"the result leans on the cutoff: {text}. Raise the cutoff." for text in found]


def cutoff_check(scheme: Scheme) -> CutoffCheck:
    if not is_oscillator(scheme.dims, scheme.idle_jump_ops):
        return CutoffCheck()
    cutoff, n = scheme.dims[0], scheme.size
    weight = float(occupations(scheme).reshape(-1, cutoff, n // cutoff)[:, -2:].sum((1, 2)).max())
    larger = min(cutoff + 10, limits.MAX_DIMENSION * cutoff // n)
    if larger == cutoff:
        return CutoffCheck(max(weight, 0.0))
    extended = with_cutoff(scheme, larger)
    closed = not (extended.hamiltonian[..., n:, :n].any() or extended.jump_ops[..., n:, :n].any())
    fidelity = scheme_fidelity(extended)
    change = fidelity - scheme_fidelity(scheme)
    return CutoffCheck(max(weight, 0.0), larger, fidelity, change, closed)


def with_cutoff(scheme: Scheme, cutoff: int) -> Scheme:
    """The same scheme with more levels in its first mode.

    Parts of an operator that are polynomials in a and a† (loss, heating, Kerr, a linear drive)
    are continued to the new levels. Drives between single levels stay as they are.
    """
    old = scheme.dims[0]
    if cutoff < old:
        raise InputError(f"the new cutoff {cutoff} is below the scheme's {old}")
    rest = scheme.size // old
    limits.check_dimension(cutoff * rest, f"cutoff {cutoff}")
    padding = (0, 0), (0, (cutoff - old) * rest)

    def extend(ops: np.ndarray) -> np.ndarray:
        each = [_continue_operator(op, cutoff) for op in ops.reshape(-1, old, rest, old, rest)]
        return np.reshape(each, (*ops.shape[:-2], cutoff * rest, cutoff * rest))

    return scheme.replace(
        dims=(cutoff, *scheme.dims[1:]),
        code=np.pad(scheme.code, padding),
        reference=np.pad(scheme.reference, padding),
        drift=extend(scheme.drift),
        hamiltonian=extend(scheme.drift) + extend(scheme.hamiltonian - scheme.drift),
        jump_ops=extend(scheme.jump_ops),
        idle_jump_ops=extend(scheme.idle_jump_ops),
    )


def _continue_operator(op: np.ndarray, cutoff: int) -> np.ndarray:
    """Along a diagonal k, a polynomial in a and a† is √((m + k)!/m!) times a polynomial in m."""
    old, rest = op.shape[:2]
    larger = np.zeros((cutoff, rest, cutoff, rest), complex)
    larger[:old, :, :old] = op
    for offset in range(-_MAX_POWER, _MAX_POWER + 1):
        m, known = np.arange(max(0, cutoff - abs(offset))), old - abs(offset)
        rows, columns = m + max(0, -offset), m + max(0, offset)
        powers = np.vander(m / old, max(1, min(_MAX_POWER, known - 1)))
        shapes = np.sqrt(scipy.special.poch(m + 1, abs(offset)))[:, None] * powers
        for i, j in itertools.product(range(rest), repeat=2) if known > 1 else ():
            values = op[rows[:known], i, columns[:known], j]
            if values.any():
                fitted = shapes @ np.linalg.lstsq(shapes[:known], values, rcond=None)[0]
                if abs(fitted[:known] - values).max() <= 1e-7 * abs(values).max():
                    larger[rows[known:], i, columns[known:], j] = fitted[known:]
    return larger.reshape(cutoff * rest, -1)


def qutip_fidelity(scheme: Scheme, objective: str | Objective = "modified") -> float:
    """The fidelity from QuTiP's own master-equation solver."""
    import qutip

    options = {"rtol": 1e-10, "atol": 1e-12, "nsteps": 10**8, "normalize_output": False}
    pieces = [scheme.replace(hamiltonian=h, jump_ops=j).to_qutip() for h, j in scheme.slices()]
    solvers = [qutip.MESolver(h, jumps, options=options) for h, jumps, _ in pieces]
    kets, span = pieces[0][2], scheme.duration / len(pieces)
    operators = np.empty((len(kets), len(kets), *(math.prod(scheme.dims),) * 2), complex)
    for i, j in itertools.combinations_with_replacement(range(len(kets)), 2):
        state = kets[i] @ kets[j].dag()
        for solver in solvers:
            state = solver.run(state, [0, span]).final_state
        operators[j, i], operators[i, j] = state.dag().full(), state.full()
    evolution = observe(torch.from_numpy(scheme.code), torch.from_numpy(operators), scheme.dims)
    return float(get_objective(objective)(evolution))
