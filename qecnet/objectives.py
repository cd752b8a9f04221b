"""What is maximised. An objective is a few lines of torch over an `Evolution`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from qecnet.errors import InputError


@dataclass
class Evolution:
    """What became of a code.

    Attributes:
        code: the words ψᵢ as rows, shape (d, n).
        operators: |ψᵢ⟩⟨ψⱼ| after the evolution, shape (d, d, n, n).
        dims: the number of levels of each mode.
    """

    code: Tensor
    operators: Tensor
    dims: tuple[int, ...]

    @cached_property
    def channel(self) -> Tensor:
        """The logical channel: [i, j, k, l] is ⟨ψₖ|ℰ(|ψᵢ⟩⟨ψⱼ|)|ψₗ⟩."""
        return self.code.conj() @ self.operators @ self.code.T


Objective = Callable[[Evolution], Tensor]


def entanglement_fidelity(evolution: Evolution) -> Tensor:
    """The fidelity of a maximally entangled state, one half of which is stored."""
    return torch.einsum("ijij->ij", evolution.channel).real.mean()


def average_fidelity(evolution: Evolution) -> Tensor:
    """⟨ψ|ℰ(|ψ⟩⟨ψ|)|ψ⟩, averaged over all logical states. Leakage counts as failure."""
    return _average(evolution.channel, torch.einsum("ijij->", evolution.channel).real)


def modified_fidelity(evolution: Evolution) -> Tensor:
    """The average fidelity, up to a phase on each code word: for a qubit, a Z rotation."""
    coherences = torch.einsum("ijij->ij", evolution.channel)
    return _average(evolution.channel, coherences.abs().sum())


def _average(channel: Tensor, coherence: Tensor) -> Tensor:
    words = len(channel)
    return (coherence + torch.einsum("iikk->", channel).real) / (words * (words + 1))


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
