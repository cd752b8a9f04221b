"""Whether a result depends on the number of nodes with which its drifts were averaged.

A *node* is one value of the drifting parameters. Their number is chosen for each time from an
estimate of the error (`qecnet.slow_noise`). This check does not trust that estimate: it takes more
nodes and shorter steps, and reports how the fidelity and the lifetime change.
"""

import math
from typing import NamedTuple

from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import InputError, SolverError
from qecnet.slow_noise.path import AveragedPath

# Larger changes than these draw a warning. The second is relative.
_MAX_FIDELITY_CHANGE = 2e-4
_MAX_LIFETIME_CHANGE = 2e-3


class DriftCheck(NamedTuple):
    """The check of the average over a scheme's drifts.

    Attributes:
        drifts: the keys of the drifting parameters.
        nodes: how many were used at the scheme's duration. It is 1 for a closed form.
        more_nodes: how many they were compared with, or None if that was too costly.
        change: how much higher the fidelity is with those.
        lifetime_change: the relative change of the lifetime.
    """

    drifts: list[str]
    nodes: int
    more_nodes: int | None = None
    change: float | None = None
    lifetime_change: float | None = None

    def warnings(self) -> list[str]:
        """A warning if the check has failed, or could not be made."""
        if self.change is None:
            return ["the average over the drifts could not be checked with more nodes"]
        lifetime_change = self.lifetime_change or 0.0
        if abs(self.change) < _MAX_FIDELITY_CHANGE and abs(lifetime_change) < _MAX_LIFETIME_CHANGE:
            return []
        return [
            f"the average over the drifts has not converged: with more nodes, F changes by "
            f"{self.change:+.1e} and the lifetime by {lifetime_change:+.1%}"
        ]


def drift_check(trajectory: Trajectory, lifetime: float | None) -> DriftCheck | None:
    """Check a scheme's `trajectory` at its duration and its `lifetime`; None if nothing drifts."""
    path = trajectory.states
    if not isinstance(path, AveragedPath):
        return None
    scheme = trajectory.scheme
    duration = scheme.duration
    keys = list(dict.fromkeys(drift.of for drift in scheme.all_drifts()))
    check = DriftCheck(keys, path.node_count(duration))
    try:
        finer_path = path.refined_at(duration)
        finer = trajectory.with_states(finer_path)
        check = check._replace(
            more_nodes=finer_path.node_count(duration),
            change=finer.fidelity(duration) - trajectory.fidelity(duration),
        )
        if lifetime:
            time = trajectory.readable(lifetime)
            finer = trajectory.with_states(path.refined_at(time)).for_lifetime()
            fidelity_change = finer.fidelity(time) - trajectory.for_lifetime().fidelity(time)
            # For an exponential decay of d words, τ·dF/dt = −(1 − 1/d)/e at the lifetime τ.
            decay_amplitude = 1 - 1 / len(scheme.code)
            check = check._replace(lifetime_change=fidelity_change * math.e / decay_amplitude)
    except (InputError, SolverError):
        return check._replace(more_nodes=None, change=None)
    return check
