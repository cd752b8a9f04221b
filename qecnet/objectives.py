"""What is maximised. An objective is a few lines of torch over an `Evolution`."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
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


Objective = Callable[[Evolution], Tensor]


def entanglement_fidelity(evolution: Evolution) -> Tensor:
    """The fidelity of a maximally entangled state, one half of which is stored."""
    return torch.einsum("ijij->ij", evolution.channel).real.mean()


def average_fidelity(evolution: Evolution) -> Tensor:
    """⟨ψ|ℰ(|ψ⟩⟨ψ|)|ψ⟩, averaged over all logical states. Leakage counts as failure."""
    return _average(evolution.channel.real)


def modified_fidelity(evolution: Evolution) -> Tensor:
    """The average fidelity, up to a phase on each code word: for a qubit, a Z rotation."""
    return _average(evolution.channel.abs())


def _average(channel: Tensor) -> Tensor:
    return channel.flatten() @ _average_weights(len(channel), channel.device)


@cache
def _average_weights(words: int, device: torch.device) -> Tensor:
    """The mean over pure states counts each [i, j, i, j] and each [i, i, k, k] once."""
    one = np.eye(words)
    counts = np.einsum("ik,jl->ijkl", one, one) + np.einsum("ij,kl->ijkl", one, one)
    with torch.inference_mode(False):
        return torch.tensor(counts.ravel() / (words * (words + 1)), device=device)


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
