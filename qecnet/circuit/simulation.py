"""The fidelity of a compiled scheme over milliseconds."""

from typing import NamedTuple

import numpy as np
import torch

from qecnet.circuit.compiler import Program
from qecnet.circuit.models import Model
from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays
from qecnet.objectives import hermitian_states, modified_fidelity, observe, outer_products

LEVEL_NAMES = {1: "level 1: lab frame", 2: "level 2: time domain", 3: "level 3: averaged"}


class Curve(NamedTuple):
    """A fidelity against time, from `simulate`.

    Attributes:
        level: of the simulation that made it.
        times: in µs, shape (m,).
        fidelity: the modified average fidelity, shape (m,).
    """

    level: int
    times: np.ndarray
    fidelity: np.ndarray

    @property
    def label(self) -> str:
        """The name of its level, for a legend."""
        return LEVEL_NAMES[self.level]


def simulate(program: Program, times: ArrayLike, level: int = 2) -> Curve:
    """Simulate the circuit under a program's tones.

    Args:
        program: the compiled scheme.
        times: sorted, in µs, shape (m,).
        level: 2 follows each tone's crosstalk with the other photon numbers in time. 3 keeps only
            resonant terms and Stark shifts, and is much faster.

    Returns:
        The modified average fidelity at those times.

    Example:
        >>> from qecnet import Scheme, circuit
        >>> from qecnet.config import load_circuit
        >>> program = circuit.compile_scheme(Scheme.load("distance1"), load_circuit())
        >>> circuit.simulate(program, [0, 100], level=3).fidelity.round(3).tolist()
        [1.0, 0.965]
    """
    if level not in (2, 3):
        raise InputError("level must be 2 or 3: level 1 is too slow for all but `compare_levels`")
    model, instants = Model(program, level), arrays.to_times(times)
    code = torch.from_numpy(program.code()[:, model.states])
    path = map(torch.from_numpy, model.run(hermitian_states(code).numpy(), instants))
    found = [modified_fidelity(observe(code, outer_products(s), (model.size,))) for s in path]
    return Curve(level, instants, np.array([float(fidelity) for fidelity in found]))


def fidelity_at(program: Program, time: float) -> float:
    """The fidelity at level 3, by which designs and tones are compared."""
    return float(simulate(program, [time], 3).fidelity[0])
