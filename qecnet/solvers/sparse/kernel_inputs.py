"""Converting a block and its vectors into the plain arrays that `kernels` works on.

A `Block` is the equation dx/dt = A(t)·x for m elements of ρ. It lists A as a diagonal and *terms*
amplitude·exp(i·frequency·t), each at some position. `stepper_of` turns it into a `kernels.Stepper`,
which groups the terms:

- An *entry* is the sum of the terms with the same position and frequency.
- A *coupling* is all the entries at one position, and its *value* is their sum at some time.
- Many couplings have equal values, so only one *representative* of them is evaluated.

`pack` and `unpack` move up to four complex vectors into and out of *cells*. A cell holds one
element of all four vectors, as four real parts and then four imaginary parts.
"""

import math

import numpy as np
from torch import Tensor

from qecnet.solvers.jit.simd import LANES, aligned_cells
from qecnet.solvers.sparse.cells import CELLS_PER_PASS
from qecnet.solvers.sparse.generator import Block
from qecnet.solvers.sparse.kernels import STAGE_GROUPS, Stepper
from qecnet.solvers.tableau import RESULT_ROW, tableau

_FREQUENCY_DECIMALS = 10  # frequencies that agree to so many decimals count as one


def stepper_of(block: Block, step: float) -> Stepper:
    """The stepper for a block in the interaction picture, with steps of length `step`."""
    assert block.frequencies is not None
    size = len(block.diagonal)
    term_amplitudes = block.amplitudes.numpy(force=True).copy()
    frequencies, frequency_of_term = _distinct_frequencies(block.frequencies.numpy(force=True))

    # Terms with the same position and frequency make one entry. The entries are sorted by position.
    term_positions = block.rows * size + block.columns
    term_keys = term_positions * len(frequencies) + frequency_of_term
    _, first_term, entry_of = np.unique(term_keys, return_index=True, return_inverse=True)
    amplitudes = np.zeros(len(first_term), complex)
    np.add.at(amplitudes, entry_of, term_amplitudes)
    frequency_of = _unsigned(frequency_of_term[first_term])

    # Entries with the same position make one coupling.
    positions, first_entry = np.unique(term_positions[first_term], return_index=True)
    entry_starts = _unsigned(np.append(first_entry, len(amplitudes)))
    representatives, value_of = _distinct_values(entry_starts, amplitudes, frequency_of)

    weights, offsets, stage_phases = _scaled_tableau(frequencies, step)
    # An array named `x_of` gives an index into the x: `entry_of` for each term, `frequency_of` for
    # each entry, and `value_of` for each coupling. The couplings are in compressed sparse row form.
    return Stepper(
        decay=block.diagonal.real.numpy(force=True).copy(),
        row_starts=_unsigned(np.searchsorted(positions, size * np.arange(size + 1))),
        columns=_unsigned(positions % size),
        entry_starts=entry_starts,
        amplitudes=amplitudes,
        frequency_of=frequency_of,
        frequencies=frequencies,
        term_amplitudes=term_amplitudes,
        entry_of=entry_of,
        representatives=representatives,
        value_of=value_of,
        step=float(step),
        weights=weights,
        offsets=offsets,
        stage_phases=stage_phases,
    )


def with_step(stepper: Stepper, step: float) -> Stepper:
    """The same equation, with steps of another length."""
    if math.isclose(step, stepper.step, rel_tol=1e-15):
        return stepper
    weights, offsets, stage_phases = _scaled_tableau(stepper.frequencies, step)
    return stepper._replace(
        step=float(step), weights=weights, offsets=offsets, stage_phases=stage_phases
    )


def with_phases(stepper: Stepper, angles: np.ndarray) -> Stepper:
    """The same stepper, with each term of the block multiplied by exp(i·angle).

    Terms that add to the same entry must have the same angle.
    """
    amplitudes = np.empty_like(stepper.amplitudes)
    # This assigns, and does not add: an entry with several terms gets the same value from each.
    amplitudes[stepper.entry_of] = np.exp(1j * angles) * stepper.amplitudes[stepper.entry_of]
    # Couplings that had the same value may now differ.
    representatives, value_of = _distinct_values(
        stepper.entry_starts, amplitudes, stepper.frequency_of
    )
    return stepper._replace(
        amplitudes=amplitudes, representatives=representatives, value_of=value_of
    )


def _distinct_frequencies(term_frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct frequencies, and the index of each term's frequency among them."""
    rounded = np.round(term_frequencies, _FREQUENCY_DECIMALS)
    _, first_term, frequency_of_term = np.unique(rounded, return_index=True, return_inverse=True)
    return term_frequencies[first_term], frequency_of_term


def _distinct_values(
    entry_starts: np.ndarray, amplitudes: np.ndarray, frequency_of: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The fields `representatives` and `value_of` of a stepper.

    They are one coupling for each distinct value, and the index of each coupling's value.

    Two couplings that are equal when each frequency has a random phase are equal at all times.
    """
    frequency_count = frequency_of.max(initial=0) + 1
    random_phases = np.exp(2j * np.pi * np.random.default_rng(0).random(frequency_count))
    # Sum the entries of each coupling, which run from its start to the next coupling's.
    values = np.add.reduceat(amplitudes * random_phases[frequency_of], entry_starts[:-1])
    _, representatives, value_of = np.unique(values, return_index=True, return_inverse=True)
    return _unsigned(representatives), _unsigned(value_of)


def _scaled_tableau(
    frequencies: np.ndarray, step: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields `weights`, `offsets` and `stage_phases` of a stepper.

    They are the Runge–Kutta coefficients times the step, the time of each stage within the step,
    and exp(i·frequency·time) by stage, as `kernels` describes.
    """
    # The rows after `RESULT_ROW` estimate the error, and are not needed here.
    weights = step * tableau().weights[: RESULT_ROW + 1]
    offsets = step * tableau().offsets
    angles = offsets.reshape(STAGE_GROUPS, 1, LANES) * frequencies[:, None]
    stage_phases = np.concatenate([np.cos(angles), np.sin(angles)], axis=2)
    return weights, offsets, stage_phases


def _unsigned(indices: np.ndarray) -> np.ndarray:
    """Unsigned indices spare Numba's test for negative ones."""
    return indices.astype(np.uint32)


def zero_cells(count: int, cells: int) -> np.ndarray:
    """`count` packed arrays of zeros, shape (count, cells, 8)."""
    array = aligned_cells(count, cells)
    array[:] = 0
    return array


def pack(vectors: Tensor | np.ndarray) -> np.ndarray:
    """From up to four complex vectors (b, m) to a packed array (cells, 8), padded with zeros."""
    if isinstance(vectors, Tensor):
        vectors = vectors.numpy(force=True)
    count, size = vectors.shape
    padded_size = math.ceil(size / CELLS_PER_PASS) * CELLS_PER_PASS
    packed = zero_cells(1, padded_size)[0]
    packed[:size, :count] = vectors.real.T
    packed[:size, LANES : LANES + count] = vectors.imag.T
    return packed


def unpack(packed: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The inverse of `pack`, for vectors of that `shape`."""
    count, size = shape
    real = packed[:size, :count]
    imaginary = packed[:size, LANES : LANES + count]
    return (real + 1j * imaginary).T.copy()
