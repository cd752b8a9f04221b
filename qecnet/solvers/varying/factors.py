"""What multiplies an operator: sampled coefficients, times at most one function."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.solvers.varying.functions import Function
from qecnet.solvers.varying.samples import Samples


class Factor(NamedTuple):
    """They are kept apart, so that the function is not called for each sample."""

    samples: tuple[Samples, ...] = ()
    function: Function | None = None

    @property
    def size(self) -> int:
        return self.function.size if self.function else 1

    @property
    def knots(self) -> np.ndarray:
        return np.unique(np.concatenate([[], *(each.knots for each in self.samples)]))

    @property
    def degree(self) -> int:
        return sum(each.degree for each in self.samples)

    def envelope(self, times: np.ndarray) -> Tensor:
        """The product of the sampled coefficients, on the CPU."""
        one = torch.ones(len(times), dtype=torch.complex128)
        return math.prod((each.at(times).cpu() for each in self.samples), start=one)

    def at(self, times: np.ndarray) -> Tensor:
        """The values on the CPU, shape (times, size)."""
        envelope = self.envelope(times)[:, None]
        return envelope * self.function.at(times).cpu() if self.function else envelope

    def numbers(self, times: np.ndarray) -> np.ndarray:
        """The same values, more quickly and without a graph."""
        try:
            with torch.no_grad():
                return self.at(times).numpy(force=True)
        except RuntimeError:  # the function itself differentiates, as for a DRAG pulse
            return self.at(times).numpy(force=True)


class Factors:
    """As the `function` of a `Varying`: the values of all factors, one after another."""

    def __init__(self, each: Sequence[Factor], device: torch.device | None) -> None:
        self.each, self.device = list(each), device

    def __call__(self, time: float) -> Tensor:
        return torch.cat([factor.at(np.array([time]))[0] for factor in self.each]).to(self.device)
