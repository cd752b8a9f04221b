"""What may be asked of a scheme besides its objective: robustness, few photons, few tones."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from torch import Tensor

from qecnet import arrays
from qecnet.errors import InputError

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


@dataclass(frozen=True)
class Miscalibration:
    """Errors over which the objective is averaged.

    Each error is ± its size, with signs from a Hadamard matrix. Unlike a few random draws, which
    training would learn by heart, they give the exact second-order mean over the first
    `samples` − 1 errors. Later ones repeat those signs.

    Attributes:
        amplitude: the relative error of each drive.
        detuning: of the first mode, in rad/µs.
        samples: a power of two.
    """

    amplitude: float = 0.0
    detuning: float = 0.0
    samples: int = 32

    def draw(self, controls: int) -> list[tuple[np.ndarray, float]]:
        """For each sample, the factor on each amplitude, and the detuning."""
        amplitude = arrays.to_number(self.amplitude, "the amplitude error", allow_zero=True)
        detuning = arrays.to_number(self.detuning, "the detuning error", allow_zero=True)
        count = arrays.to_count(self.samples, "samples", least=2)
        if count & (count - 1) or count > 1024:
            raise InputError(f"samples must be a power of two up to 1024, but is {count}")
        signs = scipy.linalg.hadamard(count)[:, 1 + np.arange(controls + 1) % (count - 1)]
        return [(1 + amplitude * row[1:], detuning * row[0]) for row in signs]
