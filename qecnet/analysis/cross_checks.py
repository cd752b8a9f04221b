"""Cross-checks: the fidelity recomputed by a method that shares no approximation with ours.

`Results` checks a finished scheme against the reference that its protection offers, which is
usually QuTiP. At the end of training, `cross_check_training` checks the model's fast solver against
the plain ODE integration of the solver "adjoint".

A scheme's *protection* is its hardware together with the drives, tones or pulses that correct its
errors. A model's *knobs* are the trainable settings of that protection.
"""

from typing import NamedTuple

import torch

from qecnet.errors import InputError
from qecnet.model import AQECModel
from qecnet.objectives import Objective, needs_of
from qecnet.objectives.scheme_values import value_under
from qecnet.protection.abilities import CrossCheckable, has_ability
from qecnet.scheme import Scheme

_MIN_ALLOWED_DIFFERENCE = 1e-6
_WITHOUT_DRIFT = " (without the drift)"
_NO_MISCALIBRATION = (None, 0.0)  # no factors on the amplitudes, and no detuning


class CrossCheck(NamedTuple):
    """An independent value of the fidelity.

    Attributes:
        method: the name of the method that gave it.
        time: at which it was taken, in µs.
        fidelity: its value.
        difference: that value minus ours.
        allowed: the largest difference that the solvers' tolerances explain.
    """

    method: str
    time: float
    fidelity: float
    difference: float
    allowed: float

    def warnings(self) -> list[str]:
        """A warning if the check has failed, and otherwise none."""
        if abs(self.difference) <= self.allowed:
            return []
        return [f"{self.method} differs by {self.difference:.1e}: do not trust this result"]


def qutip_fidelity(scheme: Scheme, objective: str | Objective | None = None) -> float:
    """The fidelity at the scheme's duration, from QuTiP's own master-equation solver.

    Args:
        scheme: the scheme.
        objective: the name of a fidelity, or an objective; by default the scheme's `measure`.

    Returns:
        A value that shares no solver with `scheme_fidelity`.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> round(analysis.qutip_fidelity(qubit), 5)  # (3 + exp(-t) + 2 exp(-t/2))/6
        0.96788
    """
    if scheme.all_drifts():
        raise InputError(
            "QuTiP's solver follows one value of each parameter, and cannot average over drift. "
            "Check scheme.without_drift(), or a copy from with_values"
        )
    dynamics = scheme.protection.by_qutip(scheme.duration)
    return float(value_under(dynamics, scheme, objective))


def cross_check(
    scheme: Scheme, objective: Objective | None = None, solver: str = "auto"
) -> CrossCheck | None:
    """Compare the fidelity with the protection's independent reference, if it has one."""
    if not has_ability(scheme.protection, CrossCheckable):
        return None
    reference = scheme.protection.reference(scheme.duration, len(scheme.code))
    if not reference:
        return None
    # The solver is checked without the drifts. Their average has a check of its own.
    method = reference.method + (_WITHOUT_DRIFT if scheme.all_drifts() else "")
    scheme = scheme.without_drift()
    # The reference may cover less than the duration, if it would otherwise be too slow.
    time = reference.dynamics.period
    theirs = float(value_under(reference.dynamics, scheme, objective))
    ours = float(value_under(scheme.dynamics(solver), scheme, objective, until=time))
    return CrossCheck(method, time, theirs, theirs - ours, reference.allowed)


@torch.no_grad()
def cross_check_training(model: AQECModel) -> CrossCheck | None:
    """Check a trained model with another solver. If that is too slow, check its scheme."""
    scheme = model.to_scheme()
    # The fidelity that is reported for this objective, which need not be a fidelity itself.
    measure = needs_of(model.objective).reported
    knobs = model.knobs
    # A model that was trained with "adjoint" needs another solver to compare with.
    solver = "auto" if model.solver == "adjoint" else model.solver

    # The part of the duration that "adjoint" can solve quickly enough. It may be zero.
    time = knobs.adjoint_span(model.duration, model.logical_dim)
    if not time:
        return cross_check(scheme, measure, solver)

    def fidelity_by(solver: str, tolerance: float) -> float:
        dynamics = knobs.dynamics(time, solver, tolerance, _NO_MISCALIBRATION)
        return float(value_under(dynamics, scheme, measure))

    ours = fidelity_by(solver, model.tolerance)
    other_solver = knobs.checking_solver(solver)
    theirs = fidelity_by(other_solver, min(model.tolerance, scheme.protection.tolerance))
    method = other_solver + (_WITHOUT_DRIFT if scheme.all_drifts() else "")
    # `check_margin` is the number of tolerances by which two solvers may differ.
    allowed = max(_MIN_ALLOWED_DIFFERENCE, knobs.check_margin * model.tolerance)
    return CrossCheck(method, time, theirs, theirs - ours, allowed)
