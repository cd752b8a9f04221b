"""How amplitudes and rates may vary in time.

A schedule repeats with the model's duration. It holds each value for one of `slices` equal spans,
as a waveform generator does, so the solvers, the scheme file and QuTiP all see the same drive.
"""

from dataclasses import dataclass

import numpy as np

from qecnet.errors import InputError, LimitError
from qecnet.inputs import arrays, limits


@dataclass(frozen=True)
class PiecewiseConstant:
    """A free value in each slice. The slices are played `repeats` times in each duration."""

    slices: int
    repeats: int = 1

    def basis(self) -> np.ndarray:
        """[slice, coefficient]"""
        slices, repeats = _checked(self.slices), arrays.to_count(self.repeats, "repeats")
        _checked(slices * repeats)
        return np.tile(np.eye(slices), (repeats, 1))


@dataclass(frozen=True)
class Fourier:
    """A constant and `harmonics` sines and cosines, of the free parameter behind each value.

    The value is the sine of that parameter, as always, so it keeps its bound at all times.
    By default there are 16 slices for each period of the highest harmonic.
    """

    harmonics: int
    slices: int | None = None

    def basis(self) -> np.ndarray:
        """[slice, coefficient]"""
        harmonics = arrays.to_count(self.harmonics, "harmonics")
        slices = _checked(self.slices or 16 * harmonics)
        if slices <= 2 * harmonics:
            raise InputError(f"{harmonics} harmonics need more than {2 * harmonics} slices")
        angles = np.outer(
            (np.arange(slices) + 0.5) / slices, 2 * np.pi * np.arange(1, harmonics + 1)
        )
        return np.column_stack([np.ones(slices), np.cos(angles), np.sin(angles)])


Schedule = PiecewiseConstant | Fourier


def _checked(slices: int) -> int:
    if arrays.to_count(slices, "slices") > limits.MAX_SLICES:
        raise LimitError(f"{slices} slices are too many: the limit is {limits.MAX_SLICES}")
    return slices
