"""The objective "worst-axis": the fidelity if all three logical axes decayed as the fastest does.

A plain minimum has a kink wherever two axes are equal, which is where training ends. So the rates
are combined by a high power mean, which lies within 7% of the largest.
"""

import math

import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.objectives.decoding import decoded_fidelity
from qecnet.objectives.fidelities import modified_fidelity
from qecnet.objectives.interface import needs
from qecnet.objectives.lifetime import fidelity_of
from qecnet.protection.evolution import Evolution

_POWER = 16
_PAULIS = [[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]]


@needs(lengthens=True, reported=modified_fidelity)
def worst_axis_fidelity(evolution: Evolution) -> Tensor:
    """From the singular values of the logical channel. A model takes it at its `horizon`."""
    paulis = _paulis(evolution)
    bloch = torch.einsum("aij,ijkl,blk->ab", paulis, evolution.channel, paulis).real / 2
    return _of_worst(bloch @ bloch.T)


@needs(reads_operators=True, reported=decoded_fidelity)
def stored_worst_axis_fidelity(evolution: Evolution) -> Tensor:
    """The same for a device, where a decoder is allowed.

    What is left of an axis is the trace distance of its two poles on the storage modes, which no
    decoder exceeds. Sums and differences of X, Y and Z give the form whose eigenvalues are wanted.
    """
    images = torch.einsum("aij,ijkl->akl", _paulis(evolution), evolution.stored())

    def left_squared(operators: Tensor) -> Tensor:
        values = torch.linalg.eigvalsh(operators)
        return ((values**2 + 1e-18).sqrt().sum(-1) / 2) ** 2

    sums, differences = images[:, None] + images, images[:, None] - images
    return _of_worst((left_squared(sums) - left_squared(differences)) / 4)


def _paulis(evolution: Evolution) -> Tensor:
    if (words := len(evolution.channel)) != 2:
        raise InputError(f'the objective "worst-axis" needs 2 code words, not {words}')
    return evolution.channel.new_tensor(_PAULIS)


def _of_worst(squares: Tensor) -> Tensor:
    """`squares` has the squared contractions of the principal axes as its eigenvalues."""
    if not squares.isfinite().all():
        return squares.sum() * math.nan
    decays = -torch.linalg.eigvalsh(squares).clamp(1e-30, 1 - 1e-15).log() / 2
    largest = decays.max().detach()
    worst = largest * ((decays / largest) ** _POWER).mean() ** (1 / _POWER)
    return fidelity_of(torch.exp(-worst), 2)
