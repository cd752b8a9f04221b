"""What may be asked of a scheme besides its objective: few photons, and few tones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

Penalty = Callable[[Any], Tensor]  # takes the model; its value is subtracted from the objective

_HALF_A_TONE = 0.1  # of the bound


@dataclass(frozen=True)
class PhotonPenalty:
    """`weight` for each photon in the code, on average."""

    weight: float

    def __call__(self, model: Any) -> Tensor:
        return self.weight * model.mean_level()


@dataclass(frozen=True)
class TonePenalty:
    """`weight` for each drive that is on. The count is smooth: a faint drive is part of a tone."""

    weight: float

    def __call__(self, model: Any) -> Tensor:
        relative = model.amplitudes() / model.amplitudes.bounds
        power = (relative.real**2 + relative.imag**2).reshape(-1, relative.shape[-1]).mean(0)
        return self.weight * (power / (power + _HALF_A_TONE**2)).sum()
