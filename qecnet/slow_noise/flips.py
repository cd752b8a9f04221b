"""The flip times of a cat whose parameters drift.

A bit flip can be far too rare to follow in time. So each *node*, which is one value of the drifting
parameters, gets its rate Γ from its own slow modes. What is left of a logical axis is then

    S(t) = aᵀ exp(−(diag Γ + G) t) a,

where a and G are the amplitudes and the hops of `rules`. The flip time is where S falls to 1/e.
This assumes that the cat follows the drift adiabatically, so that the hops themselves flip nothing.
"""

import math
from functools import cache

import numpy as np
import scipy.optimize
import torch
from torch import Tensor

from qecnet.errors import SolverError
from qecnet.slow_noise.nodes import Grid, Node, Nodes
from qecnet.slow_noise.sparse_grid import Levels, converge
from qecnet.solvers.spectral.slow_qubit import SlowQubit

_TOLERANCE = 5e-3  # of the logarithms of the rates


def drifting_qubit(nodes: Nodes, code: np.ndarray, dims: tuple[int, ...]) -> SlowQubit:
    """The cat that the drives hold without drift, with the rates that it has under the drift."""
    nominal = nodes.centre.slow_qubit(code, dims)
    if nominal.cat is None:
        # Its axes may turn at a speed that drifts, and no rate describes that dephasing.
        raise SolverError("under drift, only a cat has flip times")

    @cache
    def rates_at(node: Node) -> Tensor:
        """The decay rates of the three logical axes, in the order of the `nominal` ones."""
        qubit = nodes.dynamics_at(node).slow_qubit(nominal.words, dims)
        # The two faster axes are sorted by speed, and so may have changed places.
        order = [0, 1, 2] if qubit.parity_axis == nominal.parity_axis else [1, 0, 2]
        rates = qubit.log_rates[order].exp()
        if qubit.is_qubit or not nominal.is_qubit:
            return rates
        return rates.max().expand(3)  # no axis is counted as outliving the others

    def log_rates(levels: Levels) -> Tensor:
        grid = nodes.grid(levels)
        rates = torch.stack([rates_at(node) for node in grid.nodes], dim=1)  # shape (3, nodes)
        return torch.stack([_effective_rate(of_axis, grid) for of_axis in rates]).log()

    combination = converge(
        lambda levels: log_rates(levels).detach(), nodes.degrees, _TOLERANCE, extrapolates=True
    )
    if combination.error > _TOLERANCE:
        raise nodes.refusal()
    terms = [factor * log_rates(levels) for levels, factor in combination.factors.items()]
    rates = torch.stack(terms).sum(0).exp()
    # A rate that no node resolves must stay unresolved, in spite of rounding.
    rates = torch.where(rates < 1.001 * nominal.resolution, 0.0, rates)
    cat = nominal.cat._replace(well_decay_rate=rates[-1].item())
    return nominal._replace(rates=rates, cat=cat)


def _effective_rate(rates: Tensor, grid: Grid) -> Tensor:
    """One over the time at which S falls to 1/e, for the `rates` at the nodes of a `grid`."""
    generator = rates.diag()
    if grid.hop_generator is not None:
        generator = generator + grid.hop_generator(0.0)
    eigenvalues, eigenvectors = np.linalg.eigh(generator.numpy(force=True))
    eigenvalues = eigenvalues.clip(min=rates.min().item())  # only rounding can put one below
    weights = (grid.amplitudes.numpy() @ eigenvectors) ** 2

    def excess(log_time: float) -> float:
        return weights @ np.exp(-eigenvalues * math.exp(log_time)) - 1 / math.e

    earliest = math.log(0.5 / eigenvalues.max())
    latest = math.log(2 / eigenvalues.min())
    time = math.exp(scipy.optimize.brentq(excess, earliest, latest))

    # The root finder has no gradient. By the implicit function theorem, the time changes by
    # δS/(−dS/dt), so a term is added whose value is zero and whose gradient is that.
    survival = grid.amplitudes @ torch.matrix_exp(-time * generator) @ grid.amplitudes
    fall_rate = weights @ (eigenvalues * np.exp(-eigenvalues * time))
    time_change = (survival - survival.detach()) / fall_rate
    return 1 / (time + time_change)
