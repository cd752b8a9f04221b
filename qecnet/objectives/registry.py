"""The objectives that have a name."""

from collections.abc import Callable
from typing import Any

from qecnet.errors import InputError
from qecnet.objectives import fidelities
from qecnet.objectives.bit_flip import BitFlip
from qecnet.objectives.decoding import decoded_fidelity
from qecnet.objectives.interface import Objective
from qecnet.objectives.lifetime import lifetime_fidelity
from qecnet.objectives.worst_axis import worst_axis_fidelity

_ROOT_HALF = 0.5**0.5
GATES: dict[str, list[list[complex]]] = {
    "x": [[0, 1], [1, 0]],
    "y": [[0, -1j], [1j, 0]],
    "z": [[1, 0], [0, -1]],
    "h": [[_ROOT_HALF, _ROOT_HALF], [_ROOT_HALF, -_ROOT_HALF]],
    "s": [[1, 0], [0, 1j]],
    "t": [[1, 0], [0, _ROOT_HALF * (1 + 1j)]],
}

OBJECTIVES: dict[str, Objective] = {
    "modified": fidelities.modified_fidelity,
    "average": fidelities.average_fidelity,
    "entanglement": fidelities.entanglement_fidelity,
    "traced": fidelities.traced_fidelity,
    "unitary": fidelities.unitary_fidelity,
    "decoded": decoded_fidelity,
    "lifetime": lifetime_fidelity,
    "worst-axis": worst_axis_fidelity,
    "lifetime-estimate": fidelities.LifetimeEstimate(),
}


# Objectives that a config makes from one more key: that key, and how.
FAMILIES: dict[str, tuple[str, Callable[[Any], Objective]]] = {
    "gate": ("gate", lambda name: fidelities.Gate(GATES[name])),
    "biased": ("bias", fidelities.Biased),
    "bit-flip": ("min_phase_flip", BitFlip),
}


def get_objective(objective: str | Objective) -> Objective:
    """Look up an objective by name.

    Args:
        objective: a key of `OBJECTIVES`, in any case; or a callable, which is returned as it is.

    Returns:
        A function from an `Evolution` to a real scalar tensor.

    Example:
        >>> from qecnet.objectives import average_fidelity, get_objective
        >>> get_objective("average") is average_fidelity
        True
    """
    if callable(objective):
        return objective
    if not isinstance(objective, str) or objective.lower() not in OBJECTIVES:
        raise InputError(
            f"objective must be a callable or one of {', '.join(OBJECTIVES)}, but is {objective!r}"
        )
    return OBJECTIVES[objective.lower()]
