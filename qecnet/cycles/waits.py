"""The exact map of a wait.

The static Hamiltonian is diagonal, and each jump moves one mode by a fixed number of levels. So
the diagonals of ρ stay apart, and the map is sparse however long the wait is.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from qecnet.cycles.layout import layout_of
from qecnet.devices import Device
from qecnet.solvers.sparse_map import SparseMap, exponential


class Idling(NamedTuple):
    """A generator without drives."""

    device: Device
    energies: bytes  # of the basis states; none, for noise alone
    driven: bool  # as for `Device.channels`
    noise: float
    spared: str = ""  # a mode whose noise is left out
    is_flat: bool = True  # whether it acts on the states of a `Layout`, or on plain matrices

    def over(self, time: Any) -> SparseMap:
        """The map for a `time`, which gradients reach if it is a tensor."""
        if not isinstance(time, Tensor):
            return _map(self, time)[0]
        found, slope = _map(self, time.item(), time.requires_grad)
        return found.with_values(found.values + (time - time.detach()) * slope)


def dissipator(jump: Any) -> scipy.sparse.csr_array:
    """𝒟[L] of a real L, on a matrix that is flattened by rows."""
    decay, one = jump.T @ jump, scipy.sparse.eye_array(jump.shape[0])
    sides = scipy.sparse.kron(decay, one, "csr") + scipy.sparse.kron(one, decay, "csr")
    return scipy.sparse.kron(jump, jump, "csr") - sides / 2


@lru_cache(maxsize=12)
def _generator(idling: Idling) -> scipy.sparse.csr_array:
    device = idling.device
    energies = np.frombuffer(idling.energies) if idling.energies else np.zeros(device.size)
    generator = scipy.sparse.diags_array(-1j * (energies[:, None] - energies).ravel()).tocsr()
    for channel in device.channels(idling.driven):
        if channel.name.rpartition(".")[0] != idling.spared:
            generator = generator + idling.noise * channel.rate * dissipator(channel.op.real)
    if not idling.is_flat:
        return generator
    elements = layout_of(device.dims).elements
    return generator[elements][:, elements]


@lru_cache(maxsize=32)
def _map(idling: Idling, time: float, with_slope: bool = False) -> tuple[SparseMap, Any]:
    """And the derivative of its values with respect to the time, if that is asked for."""
    matrix = exponential(time * _generator(idling))
    with torch.inference_mode(False):  # the cached tensors must serve later gradients too
        if not with_slope:
            return SparseMap.of(matrix), 0.0
        slope = (_generator(idling) @ matrix)[matrix.tocoo().coords]
        return SparseMap.of(matrix), torch.from_numpy(slope + 0j)
