"""The unitary of a pulse's slice as a tabulated function of its amplitudes, for training.

Training asks for U = exp(−iτH) of the same drives thousands of times, with

    H = H₀ + Σⱼ (wⱼOⱼ + h.c.),    wⱼ = aⱼ·exp(iφⱼ).

Suppose that each drive raises a *charge* Cⱼ of its own by one, as the cavity's drive does with the
number of photons. H₀ is diagonal, so the phases can then be taken out:

    U = P·Ũ(a)·P†,    P = exp(i Σⱼ φⱼCⱼ).

A slice is short, so Ũ varies slowly with the real amplitudes a. A Chebyshev series of about ten
terms in each amplitude gives it to within rounding errors (Trefethen, Approximation Theory and
Approximation Practice, 2013). Summing that series takes a fifth of the time of diagonalising H.

In the shapes, s counts the slices, k the drives, and n is the dimension.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from qecnet.devices import Device
from qecnet.solvers.unitaries import unitary

# The range of the series in each amplitude, as a fraction of the drive's bound. It goes beyond 1,
# because a miscalibrated drive may exceed its bound.
_RANGE_MARGIN = 0.01  # unused at each end of the range, where the slope of arccos is infinite
_RANGE_START = -_RANGE_MARGIN
_RANGE_END = 1.15
_RANGE_WIDTH = _RANGE_END - _RANGE_START

_MIN_AMPLITUDE = 1e-5  # at zero the phase is undefined, and near it the gradient loses digits
_MAX_AMPLITUDE = _RANGE_END - _RANGE_MARGIN

_SERIES_ERROR = 1e-13
_MAX_SAMPLES = 1500
_MAX_BYTES = 2**26
_BYTES_PER_COMPLEX = 16


class PulseTable:
    """The series of Ũ for some drives. `pulse_table` builds it.

    Args:
        samples: Ũ on the grid of Chebyshev nodes, with one axis for each drive and then (n, n).
        bounds: the drives' largest amplitudes, shape (k,).
        charges: the diagonal of each Cⱼ, shape (k, n).
    """

    def __init__(self, samples: np.ndarray, bounds: np.ndarray, charges: np.ndarray) -> None:
        self._bounds = torch.from_numpy(bounds)
        self._charges = torch.from_numpy(charges)

        # A cosine transform along each drive's axis gives the Chebyshev coefficients. That of order
        # zero has half the weight of the others.
        coefficients = samples
        for axis, count in enumerate(samples.shape[:-2]):
            coefficients = np.asarray(scipy.fft.dct(coefficients, axis=axis)) / count
            coefficients.swapaxes(0, axis)[0] /= 2

        # Terms of a high order in several drives at once are negligible.
        is_kept = abs(coefficients).max(axis=(-2, -1)) > _SERIES_ERROR
        self._orders = torch.from_numpy(np.argwhere(is_kept).astype(float))  # shape (terms, k)
        kept_coefficients = torch.from_numpy(coefficients[is_kept])
        # The polynomials are real, so the sum is a product of real matrices. Shape (terms, 2n²).
        self._coefficients = torch.view_as_real(kept_coefficients).flatten(1)

    def covers(self, amplitudes: Tensor) -> bool:
        """Whether these complex amplitudes, shape (s, k), are within the range of the series."""
        fractions = amplitudes.detach().abs() / self._bounds
        return bool(fractions.min() > _MIN_AMPLITUDE and fractions.max() < _MAX_AMPLITUDE)

    def unitaries(self, amplitudes: Tensor) -> Tensor:
        """U of each slice, shape (s, n, n), for its complex amplitudes, shape (s, k)."""
        fractions = amplitudes.abs() / self._bounds
        # The Chebyshev polynomial of order m is cos(m·arccos x), for x between −1 and 1.
        x = (2 * fractions - _RANGE_END - _RANGE_START) / _RANGE_WIDTH
        angles = torch.acos(x)
        polynomials = torch.cos(angles[:, None] * self._orders).unbind(2)  # one for each drive
        terms = math.prod(polynomials[1:], start=polynomials[0])  # shape (s, terms)

        size = self._charges.shape[1]
        real_and_imaginary = (terms @ self._coefficients).view(-1, size, size, 2)
        phases = torch.exp(1j * (amplitudes.angle() @ self._charges))  # the diagonal of P
        without_phases = torch.view_as_complex(real_and_imaginary)  # Ũ
        return without_phases * phases[:, :, None] * phases.conj()[:, None]


@lru_cache(maxsize=16)
def pulse_table(
    device: Device, energies: bytes, drives: tuple[str, ...], time: float
) -> PulseTable | None:
    """Tabulate exp(−i·time·H); or return None if the drives have no charges, or are too strong.

    The `energies` are the diagonal of H₀, as the bytes of a float array.
    """
    quanta_added = device.quanta_added(drives)
    if np.linalg.matrix_rank(quanta_added) < len(drives):
        return None
    # Each charge is a weighted sum of the modes' quanta, which only its own drive changes.
    charges = np.linalg.pinv(quanta_added).T @ device.levels

    bounds = np.array([device.drive(name).bound for name in drives])
    couplings = drive_operators(device, drives) * bounds[:, None, None]
    couplings = couplings + couplings.mT
    # The largest angle by which each drive rotates a state in one slice, at its bound.
    rotations = time * np.linalg.norm(couplings, 2, axis=(1, 2))
    node_counts = [_node_count(rotation * _RANGE_WIDTH / 2) for rotation in rotations]
    sample_count = math.prod(node_counts)
    table_bytes = _BYTES_PER_COMPLEX * sample_count * device.size**2
    if sample_count > _MAX_SAMPLES or table_bytes > _MAX_BYTES:
        return None

    nodes = [np.cos(np.pi * (np.arange(count) + 0.5) / count) for count in node_counts]
    grid = np.stack(np.meshgrid(*nodes, indexing="ij"), axis=-1)
    fractions = (_RANGE_END + _RANGE_START + grid * _RANGE_WIDTH) / 2
    hamiltonians = np.diag(np.frombuffer(energies)) + np.tensordot(fractions, couplings, 1)
    with torch.inference_mode(False):  # the cached tensors must serve later gradients too
        samples = unitary(torch.from_numpy(time * hamiltonians + 0j))
        return PulseTable(samples.numpy(), bounds, charges)


def drive_operators(device: Device, drives: Sequence[str]) -> np.ndarray:
    """The real operator O of each drive, shape (k, n, n)."""
    operators = np.zeros((len(drives), device.size, device.size))
    for operator, drive in zip(operators, drives, strict=True):
        targets, sources, elements, _ = device.transitions[drive]
        operator[targets, sources] = elements
    return operators


def _node_count(rotation: float) -> int:
    """How many nodes exp(−i·rotation·x) needs. Its coefficient m is about 2·(rotation/2)ᵐ/m!."""
    count = 1
    coefficient = rotation
    while coefficient > _SERIES_ERROR and count <= _MAX_SAMPLES:
        count += 1
        coefficient *= rotation / (2 * count)
    return count + 1
