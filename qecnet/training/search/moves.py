"""How one task climbs, for each kind of objective."""

import math

import numpy as np
import torch

from qecnet.analysis import logical_decay
from qecnet.errors import SolverError
from qecnet.model import AQECModel
from qecnet.objectives.lasting import fidelity_of
from qecnet.training.search.descent import maximise
from qecnet.training.search.quasi_newton import QuasiNewton

_MOST_PARAMETERS = 4000  # whose whole Hessian is kept: 128 MB
_BETWEEN_HORIZONS = 60  # evaluations
_RATES_MAY_EXCEED = 1.3  # the lifetime that the fidelity itself shows
_LEARNING_RATE = 0.02
_STEPS_PER_EVALUATION = 4


def _memory(model: AQECModel) -> QuasiNewton | None:
    count = sum(p.numel() for p in model.parameters() if p.requires_grad)
    return QuasiNewton() if count <= _MOST_PARAMETERS else None


def climb(model: AQECModel, evaluations: int, worthwhile: float) -> tuple[float, int]:
    """As `maximise`, with the curvature kept whole where that is possible."""
    return maximise(
        model.fidelity, model.parameters(), evaluations, 0.25, worthwhile, _memory(model)
    )


def climb_lifetime(model: AQECModel, evaluations: int) -> int:
    """Train, and lengthen the horizon as the code improves. Returns the evaluations used."""
    memory, used = _memory(model), 0
    model.choose_horizon()
    while used < evaluations:
        share = min(_BETWEEN_HORIZONS, evaluations - used)
        before = model.fidelity().item()
        value, more = maximise(model.fidelity, model.parameters(), share, 2**-6, 0, memory)
        used += more
        if model.outlives_horizon(value):
            model.choose_horizon()
        elif more < share or value - before < 1e-4 * (1 - value):
            break
    return used


def lasting_score(model: AQECModel) -> float:
    """The fidelity that the code's slow decay alone leaves at the duration.

    It ranks codes as their gains do. Slow rates alone could belong to classical states, so they
    count only as far as the fidelity bears them out.
    """
    model.choose_horizon()
    with torch.no_grad():
        left = max(
            (model.logical_dim * model.fidelity().item() - 1) / (model.logical_dim - 1), 1e-9
        )
    shown = -math.log(left) / model.duration
    try:
        rate = max(logical_decay(model.to_scheme()).rates.mean(), shown / _RATES_MAY_EXCEED)
    except SolverError:
        rate = shown
    return fidelity_of(math.exp(-rate * model.duration), model.logical_dim)


def climb_under_errors(model: AQECModel, evaluations: int, rng: np.random.Generator) -> int:
    """Adam, with a fresh pair of opposite errors at each step. Returns the gradients taken.

    A fixed set of errors would be learnt by heart, wherever the drives outnumber it.
    """
    errors, steps = model.miscalibration, _STEPS_PER_EVALUATION * evaluations
    assert errors
    groups = [
        {"params": [parameter], "lr": _LEARNING_RATE / (3 if parameter is model.words.raw else 1)}
        for parameter in model.parameters()
        if parameter.requires_grad
    ]
    adam = torch.optim.Adam(groups, betas=(0.95, 0.99), fused=True)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(adam, steps)
    for _ in range(steps):
        signs = rng.choice([-1.0, 1.0], len(model.amplitudes.bounds) + 1)
        pair = [(1 + errors.amplitude * s[1:], errors.detuning * s[0]) for s in (signs, -signs)]
        adam.zero_grad()
        (-model.fidelity(pair)).backward()
        adam.step()
        schedule.step()
    return 2 * steps
