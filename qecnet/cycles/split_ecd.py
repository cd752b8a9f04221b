"""The map of an echoed conditional displacement (`ECD`) with noise, by operator splitting.

In a frame that is rotated by arg β + π/2, the gate's Hamiltonian is

    H = ±|β| x̂ σz / 2T,    x̂ = a + a†,

where the sign changes at the echo, halfway through the duration T. In the eigenbasis of x̂ it is
diagonal. So for each element ⟨x|ρ|x′⟩ of the oscillator, H and the qubit's noise form a tiny
generator on the qubit alone, which is exponentiated exactly.

The noise 𝒟 of the other modes is weak. To first order it adds ∫ U(T, t) 𝒟 U(t, 0) dt, where U is
the evolution without it. That integral is taken by the composite Simpson's rule: the displacement
is cut into *intervals*, two to a *panel*, and the noise acts at the nodes between them with the
weights 1, 4, 2, 4, …, 1. A displacement makes the integrand quadratic in time, for which the rule
is exact.

The maps act on *flat states*: density matrices as vectors, with each mode's row and column index
next to each other (see `qecnet.cycles.layout`). A step's `noise` is a factor on every decay rate.

The gate is that of A. Eickbusch et al., Nature Physics 18, 1464 (2022). `qecnet.cycles.maps` calls
`ecd_maps`.
"""

import itertools
import math
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qecnet.cycles.cycle import Cycle
from qecnet.cycles.layout import Map, layout_of
from qecnet.cycles.operators import complex_tensor, level_signs, swap
from qecnet.cycles.position_basis import position_basis
from qecnet.cycles.steps import ECD
from qecnet.cycles.waits import FreeEvolution, dissipator
from qecnet.devices import Device, noise
from qecnet.protection.parameters import real_tensor
from qecnet.solvers.sparse_map import Runs, SparseMap

_MIN_BETA = 1e-8  # at zero β has no direction, and half of its gradient would be lost
_MAX_TRAPEZOID_ERROR = 1e-5  # as a probability that the qubit dephases
_TAYLOR_ORDER = 9
_MAX_TAYLOR_NORM = 0.25  # a generator is halved until its norm is below this


def ecd_maps(cycle: Cycle, step: ECD, panels: int) -> list[Map]:
    """Return maps of flat states that together apply the gate, with that many Simpson `panels`."""
    layout = layout_of(cycle.device.dims)
    oscillator_name, qubit_name = step.modes
    oscillator = cycle.index(oscillator_name)
    levels = layout.dims[oscillator]

    beta = complex_tensor(step.beta)
    if beta.abs().item() < _MIN_BETA / 2:
        beta = beta + _MIN_BETA
    # The diagonal of the rotation exp(i(arg β + π/2) a†a), into whose frame the state is taken.
    frame_phases = torch.exp(1j * (beta.angle() + math.pi / 2) * torch.arange(levels))
    # Each change of basis also exchanges the oscillator's row and column index, which is quicker.
    basis = position_basis(levels)
    to_position_basis = partial(basis.to_positions, stride=layout.stride(oscillator))
    to_fock_basis = partial(basis.to_fock_states, stride=layout.stride(oscillator))

    interval_time = step.duration / (2 * panels)
    intervals = _interval_maps(cycle, step, beta, panels, interval_time)
    # Each node's noise acts for its weight times a third of an interval.
    node_weights = [1] + [4, 2] * (panels - 1) + [4, 1]
    if panels == 1 and _trapezoid_error(cycle, step, beta) < _MAX_TRAPEZOID_ERROR:
        # The trapezoidal rule has no middle node, and so needs half the changes of basis.
        first_half, second_half = intervals
        intervals = [first_half + second_half]  # the two lists of maps are joined
        node_weights = [3, 3]  # each end gets half of the gate: three thirds of `interval_time`

    no_hamiltonian = b""
    other_noise = FreeEvolution(
        cycle.device,
        energies=no_hamiltonian,
        driven=True,
        noise=step.noise,
        excluded_mode=qubit_name,
    )
    noise_maps = {
        weight: other_noise.over(weight * interval_time / 3) for weight in set(node_weights)
    }

    # Enter the frame, alternate the nodes' noise (in the Fock basis) with the intervals, and leave.
    maps: list[Map] = [layout.phase_map(frame_phases.conj(), oscillator)]
    maps.append(noise_maps[node_weights[0]])
    for interval, weight in zip(intervals, node_weights[1:], strict=True):
        maps += [to_position_basis, *interval, to_fock_basis, noise_maps[weight]]
    maps.append(layout.phase_map(frame_phases, oscillator))
    return maps


def _interval_maps(
    cycle: Cycle, step: ECD, beta: Tensor, panels: int, interval_time: float
) -> list[list[Map]]:
    """Return the maps that act in each of the 2·`panels` intervals, in the eigenbasis of x̂."""
    layout = layout_of(cycle.device.dims)
    oscillator = cycle.index(step.modes[0])
    qubit = cycle.index(step.modes[1])

    positions = real_tensor(position_basis(layout.dims[oscillator]).positions)
    # H·t = (|β| x̂ / 2T) σz · T/(2·panels) in one interval.
    angles = beta.abs() / (4 * panels) * positions
    pattern = _sparsity_pattern(layout.dims, oscillator, qubit)
    values = _qubit_propagators(cycle, step, angles, interval_time)[pattern.value_indices]

    # The qubit's noise is real, so reversing the sign of H conjugates the map.
    before_echo = SparseMap(layout.size**2, pattern.runs, values)
    after_echo = SparseMap(layout.size**2, pattern.runs, values.conj().resolve_conj())

    first_half: list[list[Map]] = [[before_echo] for _ in range(panels)]
    echo = layout.unitary_map(swap(layout.dims[qubit]), qubit)  # exchanges the levels 0 and 1
    first_half[-1].append(echo)
    second_half: list[list[Map]] = [[after_echo] for _ in range(panels)]
    return first_half + second_half


def _trapezoid_error(cycle: Cycle, step: ECD, beta: Tensor) -> Tensor:
    """Estimate the trapezoidal rule's error as κT|β|²/12, for the other modes' decay rate κ."""
    levels = cycle.device.levels
    qubit = cycle.index(step.modes[1])
    # `levels` has the shape (modes, states), so this marks level 1 of each other mode.
    has_one_quantum_elsewhere = (levels.sum(0) == 1) & (levels[qubit] == 0)
    decay_rate = cycle.device.decay_rates[has_one_quantum_elsewhere].max()
    return step.noise * step.duration * decay_rate * beta.abs() ** 2 / 12


def _diagonal_indices(levels: int) -> list[np.ndarray]:
    """Return the indices of each diagonal of the qubit's ρ, when that is flattened by rows.

    Neither H nor the noise mixes these diagonals, so each has a generator of its own.
    """
    indices = np.arange(levels**2).reshape(levels, levels)
    return [indices.diagonal(offset).copy() for offset in range(1 - levels, levels)]


@lru_cache(maxsize=8)
def _qubit_dissipator(device: Device, qubit: int) -> np.ndarray:
    """Return the superoperator of the qubit's own noise, shape (q², q²) for q levels."""
    levels = device.dims[qubit]
    total = np.zeros((levels**2, levels**2))
    for term in noise.terms(device.plain_modes(), driven=True):
        if term.mode == qubit:
            jump = scipy.sparse.csr_array(term.op)
            total = total + float(term.rate) * dissipator(jump).toarray()
    return total


def _qubit_propagators(cycle: Cycle, step: ECD, angles: Tensor, time: float) -> Tensor:
    """Return the exact map of one interval, under H·time = diag(angles) ⊗ σz and qubit noise.

    The result is a vector. For each diagonal of the qubit's ρ in turn, it holds a flattened array
    with the axes (target element, source element, x′, x). The oscillator's column index x′ comes
    first because the change of basis transposes the oscillator.
    """
    qubit = cycle.index(step.modes[1])
    levels = cycle.device.dims[qubit]
    decay = step.noise * time * real_tensor(_qubit_dissipator(cycle.device, qubit))
    signs = level_signs(levels)  # the diagonal of σz: 1, −1, and 0 for any higher level

    blocks = []
    for diagonal in _diagonal_indices(levels):
        # The element ⟨i|ρ|j⟩ of the qubit has the index i·levels + j.
        elements = torch.from_numpy(diagonal)
        row_signs = signs[elements // levels, None, None]
        column_signs = signs[elements % levels, None, None]
        # −i[H, ρ]·time multiplies ⟨i, x|ρ|j, x′⟩ by −i(σᵢ·angle(x) − σⱼ·angle(x′)).
        # The axes are (element, x′, x).
        commutator = -1j * (row_signs * angles - column_signs * angles[:, None])
        identity = torch.eye(len(elements))[:, :, None, None]
        # The noise couples the elements alike for all x′ and x, and H lies on the diagonal.
        generators = decay[elements[:, None], elements, None, None] + identity * commutator
        blocks.append(_exponentials(generators).flatten())
    return torch.cat(blocks)


def _exponentials(generators: Tensor) -> Tensor:
    """Exponentiate many tiny matrices, shape (k, k, x′, x), for which `torch.matrix_exp` is slow.

    This uses scaling and squaring, with a Taylor series that is summed by Horner's rule.
    """
    if len(generators) == 1:
        return generators.exp()

    norm = generators.detach().abs().sum(0).max().item()
    squarings = max(0, math.ceil(math.log2(norm / _MAX_TAYLOR_NORM + 1e-9)))  # avoids log(0)
    identity = torch.eye(len(generators), dtype=torch.complex128)[:, :, None, None]
    result = identity
    for order in range(_TAYLOR_ORDER, 0, -1):
        result = identity + _matrix_products(generators * (0.5**squarings / order), result)
    for _ in range(squarings):
        result = _matrix_products(result, result)
    return result


def _matrix_products(left: Tensor, right: Tensor) -> Tensor:
    """Multiply matrices whose row and column are the first two axes."""
    product = left[:, 0, None] * right[0]
    for k in range(1, len(left)):
        product = product + left[:, k, None] * right[k]
    return product


class _Pattern(NamedTuple):
    """Where the entries of an interval's map lie.

    Attributes:
        runs: as `SparseMap` takes them.
        value_indices: for each entry, its index in the result of `_qubit_propagators`.
    """

    runs: Runs
    value_indices: np.ndarray


@lru_cache(maxsize=8)
def _sparsity_pattern(dims: tuple[int, ...], oscillator: int, qubit: int) -> _Pattern:
    """Find where each value of `_qubit_propagators` lies in the matrix that acts on flat states.

    A value couples two elements on one diagonal of the qubit's ρ. It leaves the element of the
    oscillator as it is, and is repeated for each element of the other modes (the spectators).
    """
    layout = layout_of(dims)

    # Arrange the indices of a flat state by (qubit element, oscillator element, other modes).
    indices = np.arange(layout.size**2).reshape([dims[mode] ** 2 for mode in layout.order])
    axes = [layout.order.index(qubit), layout.order.index(oscillator)]
    indices = np.moveaxis(indices, axes, [0, 1])
    indices = indices.reshape(dims[qubit] ** 2, dims[oscillator] ** 2, -1)
    spectator_count = indices.shape[2]  # each value acts on this many elements of the other modes

    coupled_elements: list[tuple[int, int]] = []
    for diagonal in _diagonal_indices(dims[qubit]):
        coupled_elements += itertools.product(diagonal, diagonal)
    targets, sources = np.array(coupled_elements).T
    rows = indices[targets].ravel()
    columns = indices[sources].ravel()

    # `rows` has the order of the values, with the spectators running fastest. So dividing a
    # position in it by their count gives the index of its value.
    return _Pattern(Runs.of(rows, columns), np.arange(len(rows)) // spectator_count)
