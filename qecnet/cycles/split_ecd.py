"""An `ecd`, solved in the basis of the quadrature that it couples to.

There its Hamiltonian is diagonal, and with the qubit's noise it is a tiny matrix for each element
of the oscillator's ρ. The noise of the other modes acts at the nodes of Simpson's rule. To first
order in that noise this is exact, since a displacement makes it quadratic in time.
"""

import math
from functools import lru_cache

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.layout import Map, layout_of
from qecnet.cycles.operators import complex_tensor, level_signs, swap
from qecnet.cycles.steps import ECD
from qecnet.cycles.waits import Idling, dissipator
from qecnet.devices import noise
from qecnet.protection.parameters import real_tensor
from qecnet.solvers.sparse_map import SparseMap
from qecnet.systems.operators import destroy

_LEAST_BETA = 1e-8  # at zero β has no direction, and half of its gradient would be lost
_TAYLOR_TERMS = 9
_NEGLIGIBLE = 1e-5  # a probability that the qubit dephases


def ecd_maps(cycle: Cycle, step: ECD, panels: int) -> list[Map]:
    """With that many `panels` of Simpson's rule."""
    layout, (oscillator, qubit) = layout_of(cycle.device.dims), map(cycle.index, step.modes)
    beta, time = complex_tensor(step.beta), step.duration / (2 * panels)
    beta = beta + _LEAST_BETA * (beta.abs().item() < _LEAST_BETA / 2)
    turn = torch.exp(1j * (beta.angle() + math.pi / 2) * torch.arange(layout.dims[oscillator]))
    positions, basis = _quadrature(layout.dims[oscillator])
    onto, back = (
        layout.transposed_basis(each, oscillator) for each in (basis.T.contiguous(), basis)
    )

    starts, columns, slots = _pattern(layout.dims, oscillator, qubit)
    values = _with_qubit_noise(cycle, step, beta.abs() / (4 * panels) * positions, time)[slots]
    both = values, values.conj().resolve_conj()
    pushes: list[Map] = [SparseMap(starts, columns, each) for each in both]
    echo = layout.sandwich(swap(layout.dims[qubit]), qubit)
    halves: list[list[Map]] = [[pushes[0]] for _ in range(panels - 1)]
    halves += [[pushes[0], echo], *[[pushes[1]]] * panels]
    weights = [*[4, 2] * (panels - 1), 4, 1]
    # The trapezoidal rule is off by about this much, and needs half the changes of basis.
    exposure = step.noise * step.duration * cycle.device.decay_rates[_singles(cycle, qubit)].max()
    if panels == 1 and exposure * beta.abs() ** 2 / 12 < _NEGLIGIBLE:
        halves, weights = [halves[0] + halves[1]], [3]

    others = Idling(cycle.device, b"", True, step.noise, spared=step.modes[1])
    decay = {weight: others.over(weight * time / 3) for weight in {*weights}}
    maps: list[Map] = [layout.diagonal(turn.conj(), oscillator), decay[weights[-1]]]
    for half, weight in zip(halves, weights, strict=True):
        maps += [onto, *half, back, decay[weight]]
    return [*maps, layout.diagonal(turn, oscillator)]


def _singles(cycle: Cycle, qubit: int) -> np.ndarray:
    """The basis states with one quantum, which is not in the qubit."""
    levels = cycle.device.levels
    return (levels.sum(0) == 1) & (levels[qubit] == 0)


@lru_cache
def _quadrature(levels: int) -> tuple[Tensor, Tensor]:
    """The eigenvalues and the eigenvectors of a + a†."""
    with torch.inference_mode(False):
        values, vectors = torch.linalg.eigh(real_tensor(destroy(levels) + destroy(levels).T))
        return values, vectors.contiguous()


def _diagonals(levels: int) -> list[np.ndarray]:
    """The elements on each diagonal of a qubit's ρ, flattened by rows. Noise keeps them apart."""
    places = np.arange(levels**2).reshape(levels, levels)
    return [places.diagonal(offset).copy() for offset in range(1 - levels, levels)]


def _with_qubit_noise(cycle: Cycle, step: ECD, angles: Tensor, time: Tensor | float) -> Tensor:
    """The map under H·time = `angles` ⊗ σz, as [diagonal, to, from, x′, x], flattened."""
    qubit = cycle.index(step.modes[1])
    levels = cycle.device.dims[qubit]
    own = (term for term in noise.terms(cycle.device.plain_modes(), True) if term.mode == qubit)
    rates = sum(float(t.rate) * dissipator(scipy.sparse.csr_array(t.op)).toarray() for t in own)
    decay, signs = step.noise * time * real_tensor(rates), level_signs(levels)
    blocks = []
    for places in map(torch.from_numpy, _diagonals(levels)):
        left, right = (signs[each, None, None] for each in (places // levels, places % levels))
        turning = -1j * (left * angles - right * angles[:, None])
        same = torch.eye(len(places))[:, :, None, None]
        blocks.append(_exponential(decay[places[:, None], places, None, None] + same * turning))
    return torch.cat([block.flatten() for block in blocks])


def _exponential(generators: Tensor) -> Tensor:
    """Of many tiny matrices, shape (q, q, ...), for which `torch.matrix_exp` is slow."""
    if len(generators) == 1:
        return generators.exp()

    def product(left: Tensor, right: Tensor) -> Tensor:
        return sum(
            (left[:, k, None] * right[k] for k in range(1, len(left))), left[:, :1] * right[0]
        )

    norm = generators.detach().abs().sum(0).max().item()
    squarings = max(0, math.ceil(math.log2(4 * norm + 1e-9)))
    result = same = torch.eye(len(generators), dtype=torch.complex128)[:, :, None, None]
    for order in range(_TAYLOR_TERMS, 0, -1):
        result = same + product(generators * (0.5**squarings / order), result)
    for _ in range(squarings):
        result = product(result, result)
    return result


@lru_cache(maxsize=8)
def _pattern(
    dims: tuple[int, ...], oscillator: int, qubit: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each value of `_with_qubit_noise` acts."""
    layout, levels = layout_of(dims), dims[qubit]
    places = np.arange(layout.size**2).reshape([dims[mode] ** 2 for mode in layout.order])
    places = np.moveaxis(places, [layout.order.index(m) for m in (qubit, oscillator)], [0, 1])
    places = places.reshape(*places.shape[:2], -1)
    pairs = [(to, source) for each in _diagonals(levels) for to in each for source in each]
    targets, sources = np.array(pairs).T
    rows, columns = places[targets].ravel(), places[sources].ravel()
    order = np.argsort(rows, kind="stable")
    starts = np.searchsorted(rows[order], np.arange(layout.size**2 + 1))
    return starts, columns[order], order // places.shape[2]
