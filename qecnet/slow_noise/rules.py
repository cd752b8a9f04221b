"""The nodes of one drift, and the hops between them.

A drift that is constant within a shot is averaged by Gauss–Hermite quadrature. One with a
correlation time τ follows the stochastic Liouville equation (Kubo, J. Math. Phys. 4, 174 (1963)).
Expanded in Hermite polynomials of the noise, that reads

    dρ/dt = 𝓛(σ·X) ρ − G ρ,    X = b + b†,    G = b†b/τ,

where b lowers the degree of the polynomial. The degree is cut off, and X is diagonalised. Its
eigenvalues are the *nodes*. At each of them 𝓛 is an ordinary generator, while G makes the state
*hop* between them. A cutoff at degree 1 is exactly a telegraph.

1/f noise has several terms, each with its own b. The *level* of a rule numbers its cutoffs, and
level 0 is the single node without noise. Nodes are in units of σ.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.special
import torch
from torch import Tensor

from qecnet.protection.drift import Drift
from qecnet.protection.parameters import real_tensor

# The highest degree at each level.
_CONSTANT_DEGREES = (0, 2, 6, 14, 30, 126, 510, 2046, 8190, 32766)
_WANDERING_DEGREES = (0, 2, 6, 14, 30, 62, 126, 254)
_SEVERAL_TERMS_DEGREES = (0, 2, 4, 6, 8, 10, 13, 16, 20)
_TELEGRAPH_DEGREES = (0, 1)

_MAX_NODE = 5.5  # a Gaussian has a weight of 4e-8 beyond this

# The terms of a drift are classed by duration/τ.
_FROZEN_TERM = 1e-3  # terms below this are merged into one
_SLOW_TERM = 3.0  # terms below this are rotated into a chain, and the others are fast
_FAST_TERM_COST = 2  # what one degree of a fast term counts, against the cutoff

# It maps the length of a time step to G, shape (nodes, nodes).
HopGenerator = Callable[[float | Tensor], Tensor]


class Noise(NamedTuple):
    """A drift, with the values that it is solved for. Those may be tensors with gradients.

    Attributes:
        drift: its description.
        sigma: its standard deviation.
        rates: the 1/τ of its terms, shape (terms,).
    """

    drift: Drift
    sigma: float | Tensor
    rates: Tensor

    @property
    def degrees(self) -> tuple[int, ...]:
        """The highest degree at each of its levels."""
        if self.drift.kind == "telegraph":
            return _TELEGRAPH_DEGREES
        if self.drift.is_constant:
            return _CONSTANT_DEGREES
        return _WANDERING_DEGREES if len(self.rates) == 1 else _SEVERAL_TERMS_DEGREES


class Rule(NamedTuple):
    """The nodes of one drift at one level.

    Attributes:
        nodes: shape (k,).
        amplitudes: the square roots of their weights. A node's state starts as the initial state
            times its amplitude, and counts in the average with that amplitude again.
        hop_generator: gives G, or is None if the nodes are independent.
    """

    nodes: np.ndarray
    amplitudes: np.ndarray
    hop_generator: HopGenerator | None = None


def rule_of(noise: Noise, level: int, duration: float) -> Rule:
    """The rule at that `level`. The scheme's `duration` says which terms count as slow."""
    degree = noise.degrees[level]
    if noise.drift.is_constant or degree == 0:
        return _gauss_hermite(degree + 1)
    return _hierarchy(_modes_of(noise.rates, duration), degree)


@cache
def _gauss_hermite(count: int) -> Rule:
    nodes, weights = scipy.special.roots_hermitenorm(count)
    is_kept = abs(nodes) < _MAX_NODE
    return Rule(nodes[is_kept], np.sqrt(weights[is_kept] / weights[is_kept].sum()))


class _Modes(NamedTuple):
    """The terms of a drift, in a basis in which few polynomials suffice.

    Attributes:
        rates: the 1/τ of the terms, shape (t,).
        basis: the share of each term (rows) in each mode (columns). It is orthogonal.
        couplings: the factor on each mode's b + b† in X, shape (t,).
        costs: what one degree of each mode counts, against the cutoff.
    """

    rates: Tensor
    basis: np.ndarray
    couplings: np.ndarray
    costs: list[int]


def _modes_of(rates: Tensor, duration: float) -> _Modes:
    """Rotate the slow terms into a chain, whose first mode carries all of their variance.

    The later modes of the chain describe only how that sum changes, and so need low degrees. See
    Chin, Rivas, Huelga and Plenio, J. Math. Phys. 51, 092109 (2010).
    """
    variances = np.full(len(rates), 1 / len(rates))
    frozen_count = int((rates * duration < _FROZEN_TERM).sum())  # the rates are in ascending order
    if frozen_count > 1:
        merged_rate = rates[:frozen_count].mean()
        merged_variance = variances[:frozen_count].sum()
        rates = torch.cat([merged_rate[None], rates[frozen_count:]])
        variances = np.array([merged_variance, *variances[frozen_count:]])

    scaled_rates = rates.numpy(force=True) * duration
    slow_count = max(1, int((scaled_rates < _SLOW_TERM).sum()))
    deviations = np.sqrt(variances)
    powers = np.vander(scaled_rates[:slow_count], increasing=True)
    krylov_vectors = deviations[:slow_count, None] * powers
    chain, _ = np.linalg.qr(krylov_vectors)  # the Lanczos basis

    basis = np.eye(len(rates))
    basis[:slow_count, :slow_count] = chain
    chain_costs = [1 + 2 * position for position in range(slow_count)]
    fast_costs = [_FAST_TERM_COST] * (len(rates) - slow_count)
    couplings = deviations @ basis
    return _Modes(rates, basis, couplings, chain_costs + fast_costs)


def _hierarchy(modes: _Modes, max_degree: int) -> Rule:
    """The rule in the module's docstring, for polynomials up to that degree."""
    lowering = _lowering_operators(modes.costs, max_degree)  # shape (modes, k, k)
    total_lowering = np.tensordot(modes.couplings, lowering, axes=1)
    noise_operator = total_lowering + total_lowering.T  # X
    nodes, eigenvectors = np.linalg.eigh(noise_operator)
    is_kept = abs(nodes) < _MAX_NODE
    nodes = nodes[is_kept]
    eigenvectors = eigenvectors[:, is_kept]

    # The stationary noise is the polynomial of degree 0, which is the first one.
    amplitudes = eigenvectors[0] / np.linalg.norm(eigenvectors[0])
    # With this projection G keeps the total weight, although the outer nodes are gone.
    eigenvectors = eigenvectors - np.outer(eigenvectors @ amplitudes, amplitudes)

    # G is the sum of b†b/τ over the terms, and not over the modes, in the basis of the nodes.
    lowering_of_terms = np.tensordot(modes.basis, lowering, axes=1)
    lowered_nodes = real_tensor(lowering_of_terms @ eigenvectors)
    number_operators = lowered_nodes.mT @ lowered_nodes  # shape (terms, nodes, nodes)

    def hop_generator(step: float | Tensor) -> Tensor:
        return torch.tensordot(_rates_for_step(modes.rates, step), number_operators, dims=1)

    return Rule(nodes, amplitudes, hop_generator)


def _rates_for_step(rates: Tensor, step: float | Tensor) -> Tensor:
    """Raise the rates slightly, to make up for holding the noise constant during each `step`.

    The correlation from one step to the next is then (2τ − step)/(2τ + step). That gives exactly
    the true spectral density at zero frequency, and so the true rate of dephasing.
    """
    if step == 0:
        return rates
    half_steps = (rates * step / 2).clamp(max=0.99)
    return 2 / step * torch.atanh(half_steps)


def _lowering_operators(costs: list[int], max_degree: int) -> np.ndarray:
    """Each mode's b, on the products of polynomials whose weighted degree is within the cutoff."""
    polynomials = _polynomials_within(costs, max_degree)
    index_of = {degrees: index for index, degrees in enumerate(polynomials)}

    lowering = np.zeros((len(costs), len(polynomials), len(polynomials)))
    for degrees, mode in itertools.product(polynomials, range(len(costs))):
        if degrees[mode] > 0:
            lowered = (*degrees[:mode], degrees[mode] - 1, *degrees[mode + 1 :])
            lowering[mode, index_of[lowered], index_of[degrees]] = degrees[mode] ** 0.5
    return lowering


def _polynomials_within(costs: list[int], max_degree: int) -> list[tuple[int, ...]]:
    """The products of polynomials within the cutoff, each given by its degree in every mode."""
    polynomials: list[tuple[int, ...]] = [()]
    for cost in costs:
        with_next_mode: list[tuple[int, ...]] = []
        for degrees in polynomials:
            unspent = max_degree - _weighted_degree(degrees, costs)
            for degree in range(unspent // cost + 1):
                with_next_mode.append((*degrees, degree))
        polynomials = with_next_mode
    return polynomials


def _weighted_degree(degrees: tuple[int, ...], costs: list[int]) -> int:
    return sum(degree * cost for degree, cost in zip(degrees, costs, strict=False))
