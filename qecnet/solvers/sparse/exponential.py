"""A constant block by scaling and squaring, in each sector. The cost grows as log T."""

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from qecnet.inputs import limits
from qecnet.solvers.sparse.generator import Block, add_up

_PRODUCTS = 4  # the last squarings are replaced by 2⁴ products with the vectors
_TAYLOR = np.reshape([1 / math.factorial(k) for k in range(12)], (4, 3))


def operations(block: Block, times: np.ndarray) -> float:
    """About how many complex multiplications `propagate` takes."""
    squarings = max(0.0, math.log2(1 + block.norm() * times[-1]) - _PRODUCTS)
    return len(times) * (6 + squarings) * float((np.diff(block.edges) ** 3.0).sum())


def propagate(block: Block, vectors: Tensor, times: np.ndarray, tolerance: float) -> Tensor:
    """See `Method`."""
    limits.check_array_size(64 * np.diff(block.edges).max() ** 2, "a sector's propagator")
    spans = np.searchsorted(block.rows, block.edges)
    paths = []
    for (low, high), (first, last) in zip(
        *map(itertools.pairwise, (block.edges, spans)), strict=True
    ):
        size = high - low
        places = (block.columns[first:last] - low) * size + block.rows[first:last] - low
        # The sector's mean frequency is only a phase, and may be far above its other rates.
        turning = block.diagonal[low:high].imag.detach().mean()
        matrix = add_up(block.amplitudes[first:last], places, size**2).view(size, size)
        matrix = matrix + torch.diag(block.diagonal[low:high] - 1j * turning)
        path = [vectors[:, low:high]]
        for interval in np.diff(times, prepend=0.0).tolist():
            moved = times_exponential(path[-1], matrix * interval, tolerance)
            path.append(moved * torch.exp(1j * turning * interval))
        paths.append(torch.stack(path[1:]))
    return torch.cat(paths, dim=2)


def times_exponential(vectors: Tensor, matrix: Tensor, tolerance: float) -> Tensor:
    """vectors @ exp(matrix), by a Taylor series of degree 11 for a small fraction of it."""
    norm = float(torch.linalg.matrix_norm(matrix.detach(), 1))
    # A piece of norm x errs by x¹²/12!, and there are norm/x pieces.
    largest = min(1.0, (tolerance * math.factorial(12) / max(norm, 1.0)) ** (1 / 11))
    halvings = max(0, math.ceil(math.log2(max(norm, 1e-300) / largest)))
    small = matrix / 2.0**halvings
    square = small @ small
    powers = torch.stack([torch.eye(len(small)).to(small), small, square])
    *lower, result = torch.tensordot(torch.as_tensor(_TAYLOR).to(small), powers, 1)
    cube = square @ small
    for part in reversed(lower):
        result = torch.addmm(part, result, cube)
    for _ in range(halvings - _PRODUCTS):
        result = result @ result
    for _ in range(2 ** min(halvings, _PRODUCTS)):
        vectors = vectors @ result
    return vectors
