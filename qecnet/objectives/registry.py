"""The objectives that have a name."""

from qecnet.errors import InputError
from qecnet.objectives.decoding import decoded_fidelity
from qecnet.objectives.evolution import Objective
from qecnet.objectives.fidelities import (
    Lifetime,
    average_fidelity,
    entanglement_fidelity,
    modified_fidelity,
    traced_fidelity,
    unitary_fidelity,
)

OBJECTIVES: dict[str, Objective] = {
    "modified": modified_fidelity,
    "average": average_fidelity,
    "entanglement": entanglement_fidelity,
    "traced": traced_fidelity,
    "unitary": unitary_fidelity,
    "decoded": decoded_fidelity,
    "lifetime": Lifetime(),
}


def get_objective(objective: str | Objective) -> Objective:
    if callable(objective):
        return objective
    if not isinstance(objective, str) or objective.lower() not in OBJECTIVES:
        raise InputError(
            f"objective must be a callable or one of {', '.join(OBJECTIVES)}, but is {objective!r}"
        )
    return OBJECTIVES[objective.lower()]
