"""What is maximised. An objective is a few lines of torch over an `Evolution`."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from qecnet.errors import InputError


@dataclass
class Evolution:
    """What became of a code.

    Attributes:
        code: the words ψᵢ as rows, shape (d, n).
        operators: |ψᵢ⟩⟨ψⱼ| after the evolution, shape (d, d, n, n).
        channel: the logical channel, shape (d, d, d, d). [i, j, k, l] is ⟨ψₖ|ℰ(|ψᵢ⟩⟨ψⱼ|)|ψₗ⟩.
        dims: the number of levels of each mode.
    """

    code: Tensor
    operators: Tensor
    channel: Tensor
    dims: tuple[int, ...]

    @property
    def coherences(self) -> Tensor:
        """[i, j] is the part of |ψᵢ⟩⟨ψⱼ| that is still |ψᵢ⟩⟨ψⱼ|."""
        words = len(self.channel)
        return self.channel.reshape(words**2, -1).diagonal().view(words, words)

    @property
    def populations(self) -> Tensor:
        """[i, k] is the probability that word i has become word k."""
        return self.channel.diagonal(0, 0, 1).diagonal(0, 0, 1).real


Objective = Callable[[Evolution], Tensor]


def entanglement_fidelity(evolution: Evolution) -> Tensor:
    """The fidelity of a maximally entangled state, one half of which is stored."""
    return evolution.coherences.real.mean()


def average_fidelity(evolution: Evolution) -> Tensor:
    """⟨ψ|ℰ(|ψ⟩⟨ψ|)|ψ⟩, averaged over all logical states. Leakage counts as failure."""
    return _average(evolution.coherences.real + evolution.populations)


def modified_fidelity(evolution: Evolution) -> Tensor:
    """The average fidelity, up to a phase on each code word: for a qubit, a Z rotation."""
    return _average(evolution.coherences.abs() + evolution.populations)


def _average(terms: Tensor) -> Tensor:
    return terms.sum() / (len(terms) * (len(terms) + 1))


OBJECTIVES: dict[str, Objective] = {
    "modified": modified_fidelity,
    "average": average_fidelity,
    "entanglement": entanglement_fidelity,
}


def get_objective(objective: str | Objective) -> Objective:
    if callable(objective):
        return objective
    if not isinstance(objective, str) or objective.lower() not in OBJECTIVES:
        raise InputError(
            f"objective must be a callable or one of {', '.join(OBJECTIVES)}, but is {objective!r}"
        )
    return OBJECTIVES[objective.lower()]
