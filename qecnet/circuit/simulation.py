"""The fidelity of a compiled scheme over milliseconds."""

from typing import NamedTuple

import numpy as np
import torch

from qecnet.circuit.compiler import Program
from qecnet.circuit.models import Model
from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.inputs.arrays import ArrayLike
from qecnet.objectives import hermitian_states, modified_fidelity, observe, outer_products

LEVEL_NAMES = {1: "level 1: lab frame", 2: "level 2: time domain", 3: "level 3: averaged"}


class Curve(NamedTuple):
    level: int  # of the simulation that made it
    times: np.ndarray
    fidelity: np.ndarray

    @property
    def label(self) -> str:
        return LEVEL_NAMES[self.level]


def simulate(program: Program, times: ArrayLike, level: int = 2) -> Curve:
    """The modified average fidelity at the sorted `times`, in µs, at level 2 or 3."""
    if level not in (2, 3):
        raise InputError("level must be 2 or 3: level 1 is too slow for all but `compare_levels`")
    model, instants = Model(program, level), arrays.to_times(times)
    code = torch.from_numpy(program.code()[:, model.states])
    path = model.run(hermitian_states(code).numpy(), instants)
    return Curve(level, instants, np.array([fidelity_of(code, torch.from_numpy(s)) for s in path]))


def fidelity_of(code: torch.Tensor, states: torch.Tensor) -> float:
    """From the evolved `hermitian_states` of a code."""
    return float(modified_fidelity(observe(code, outer_products(states), (code.shape[1],))))
