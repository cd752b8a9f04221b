"""Errors of the drives, over which an objective can be averaged."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from qecnet.errors import InputError
from qecnet.inputs import arrays


@dataclass(frozen=True)
class Miscalibration:
    """Errors of the drives, over which the objective is averaged.

    Each error is ± its size, with signs from a Hadamard matrix. Training would overfit a few random
    draws, whereas these give the exact second-order mean over the first `samples` − 1 errors. Later
    errors repeat those signs.

    Attributes:
        amplitude: the relative error of each drive.
        detuning: of the storage modes, in rad/µs.
        samples: a power of two, up to 1024.

    Example:
        >>> from qecnet.objectives import Miscalibration
        >>> draws = Miscalibration(amplitude=0.25, samples=4).draw(controls=2)
        >>> [factors.tolist() for factors, detuning in draws]
        [[1.25, 1.25], [1.25, 0.75], [0.75, 0.75], [0.75, 1.25]]
    """

    amplitude: float = 0.0
    detuning: float = 0.0
    samples: int = 32

    def draw(self, controls: int) -> list[tuple[np.ndarray, float]]:
        """The errors of each sample.

        Args:
            controls: the number of drives.

        Returns:
            For each sample, the factor on each amplitude, shape (controls,), and the detuning in
            rad/µs.
        """
        amplitude = arrays.to_number(self.amplitude, "the amplitude error", allow_zero=True)
        detuning = arrays.to_number(self.detuning, "the detuning error", allow_zero=True)
        count = arrays.to_count(self.samples, "samples", least=2)
        if count & (count - 1) or count > 1024:
            raise InputError(f"samples must be a power of two up to 1024, but is {count}")
        signs = scipy.linalg.hadamard(count)[:, 1 + np.arange(controls + 1) % (count - 1)]
        return [(1 + amplitude * row[1:], detuning * row[0]) for row in signs]
