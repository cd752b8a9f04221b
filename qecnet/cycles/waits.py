"""The exact map of free evolution, exp(t𝓛), where

    𝓛ρ = −i[H₀, ρ] + Σₖ γₖ 𝒟[Lₖ]ρ,    𝒟[L]ρ = LρL† − (L†Lρ + ρL†L)/2.

The static Hamiltonian H₀ is diagonal, and each jump Lₖ moves one mode by a fixed number of levels.
So 𝓛 does not mix the diagonals of ρ, and its exponential is sparse however long the wait is. It is
computed by scaling and squaring (C. Moler and C. Van Loan, SIAM Review 45, 3 (2003)), and cached.

`qecnet.cycles.maps` uses this for waits, and for the noise within pulses and `ecd` gates.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qecnet.cycles.layout import layout_of
from qecnet.devices import Device
from qecnet.solvers.sparse_map import SparseMap, exponential


class FreeEvolution(NamedTuple):
    """A description of the generator 𝓛. It is hashable, so that it can be the key of a cache.

    Attributes:
        device: the source of the decay channels.
        energies: the diagonal of H₀, as the bytes of a float array. If empty, only noise acts.
        driven: whether the thermal occupations are those that hold while drives are on.
        noise: a factor on every decay rate.
        excluded_mode: the name of a mode whose noise is left out, if any.
        is_flat: whether the elements of ρ are in the order of a `Layout`, which puts each mode's
            row and column index together. Otherwise ρ is flattened by rows.
    """

    device: Device
    energies: bytes
    driven: bool
    noise: float
    excluded_mode: str = ""
    is_flat: bool = True

    def over(self, time: float | Tensor) -> SparseMap:
        """Return the map exp(time·𝓛). If the `time` is a tensor, gradients reach it."""
        if not isinstance(time, Tensor):
            return _propagator(self, time, with_derivative=False).sparse_map
        sparse_map, derivative = _propagator(self, time.item(), with_derivative=time.requires_grad)
        # The cached map is a constant to autograd. This first-order Taylor term has the value
        # zero, but gives its elements the right derivative with respect to the time.
        linear_term = (time - time.detach()) * derivative
        return sparse_map.with_values(sparse_map.values + linear_term)


class _Propagator(NamedTuple):
    """The map exp(t𝓛), and the time derivative of its stored elements, or 0 if not asked for."""

    sparse_map: SparseMap
    derivative: Tensor | float


def dissipator(jump: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """Return the superoperator 𝒟[L] of a real jump L, for a ρ that is flattened by rows."""
    decay = jump.T @ jump
    identity = scipy.sparse.eye_array(jump.shape[0])
    from_left = scipy.sparse.kron(decay, identity, "csr")
    from_right = scipy.sparse.kron(identity, decay, "csr")
    return scipy.sparse.kron(jump, jump, "csr") - (from_left + from_right) / 2


@lru_cache(maxsize=48)
def _generator(evolution: FreeEvolution) -> scipy.sparse.csr_array:
    """Return 𝓛, shape (n², n²); or one of its equal diagonal blocks, if it consists of such."""
    device = evolution.device
    energies = np.zeros(device.size)
    if evolution.energies:
        energies = np.frombuffer(evolution.energies)
    frequencies = (energies[:, None] - energies).ravel()
    generator = scipy.sparse.diags_array(-1j * frequencies).tocsr()

    for channel in device.channels(evolution.driven):
        mode_name, _, _ = channel.name.rpartition(".")  # a name is like "cavity.loss"
        if mode_name != evolution.excluded_mode:
            generator = generator + evolution.noise * channel.rate * dissipator(channel.op.real)

    if not evolution.is_flat:
        return generator
    layout = layout_of(device.dims)
    order = layout.matrix_indices
    first_mode = layout.order[0]
    if not evolution.energies and device.modes[first_mode].name == evolution.excluded_mode:
        # Nothing acts on the first mode, so each of its elements has the same block. One block
        # fits the processor's cache, where the whole map would not.
        order = order[: layout.stride(first_mode)]
    return generator[order][:, order]


@lru_cache(maxsize=128)
def _propagator(evolution: FreeEvolution, time: float, with_derivative: bool) -> _Propagator:
    generator = _generator(evolution)
    matrix = exponential(time * generator)
    with torch.inference_mode(False):  # the cached tensors must serve later gradients too
        if not with_derivative:
            return _Propagator(SparseMap.of(matrix), 0.0)
        # d/dt exp(t𝓛) = 𝓛 exp(t𝓛), read at the positions at which the map has elements.
        stored_positions = matrix.tocoo().coords
        derivative = (generator @ matrix)[stored_positions]
        return _Propagator(SparseMap.of(matrix), torch.from_numpy(derivative + 0j))
