"""A sparse matrix as a differentiable torch operation, and a sparse matrix exponential.

Pulsed cycles apply the same linear map to ρ many times. They build that map once with
`exponential`, and apply it as a `SparseMap`. Ladder operators put its entries on few diagonals. So
it is stored as *runs* of neighbouring entries along those, which vector instructions can multiply.

`exponential` uses scaling and squaring, exp(A) = exp(A/2ˢ)^(2ˢ), with a Taylor series for the inner
exponential; see Moler and Van Loan, "Nineteen dubious ways to compute the exponential of a matrix,
twenty-five years later", SIAM Review 45, 3 (2003). It forms the matrix itself, in SciPy and without
a gradient. In contrast, `taylor` and `chebyshev` only apply an exponential to given states.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from qecnet.errors import LimitError
from qecnet.solvers.jit.simd import helper, kernel

_NEGLIGIBLE = 1e-11  # smaller elements of an exponential are dropped
_MAX_ELEMENTS = 40_000_000
_MAX_TAYLOR_ORDER = 29
_MAX_GAP = 8  # so many zeros are stored, rather than a new run begun


class Runs(NamedTuple):
    """Where the entries of a square matrix lie, as runs along its diagonals.

    Attributes:
        rows, columns: those of the first entry of each run.
        starts: where each run starts among the stored values, and where the last one ends.
        places: for each entry in the order in which they were given, its index among the stored
            values. The other stored values are zeros, which fill the gaps within runs.
    """

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    places: np.ndarray

    @classmethod
    def of(cls, rows: np.ndarray, columns: np.ndarray) -> "Runs":
        """The runs that hold entries at these positions, of which no two may be equal."""
        offsets = columns.astype(np.int64) - rows
        order = np.lexsort((rows, offsets))
        rows = rows[order].astype(np.int64)
        offsets = offsets[order]

        begins_run = np.ones(len(rows), bool)
        begins_run[1:] = (np.diff(offsets) != 0) | (np.diff(rows) > _MAX_GAP + 1)
        run_of = np.cumsum(begins_run) - 1
        first_rows = rows[begins_run]
        last_rows = rows[np.roll(begins_run, -1)]
        starts = np.append(0, np.cumsum(last_rows + 1 - first_rows))

        places = np.empty(len(rows), np.int64)
        places[order] = starts[run_of] + rows - first_rows[run_of]
        return cls(first_rows, first_rows + offsets[begins_run], starts, places)


class Arrays(NamedTuple):
    """A matrix for the kernels: the first three fields of its `Runs`, and their stored values."""

    rows: np.ndarray
    columns: np.ndarray
    starts: np.ndarray
    values: np.ndarray


class SparseMap:
    """A square matrix, with one of the `values` for each entry of its `runs`.

    It acts on each group of `size` neighbouring elements of a tensor. Gradients reach the values,
    and the vectors that the matrix acts on.
    """

    def __init__(self, size: int, runs: Runs, values: Tensor) -> None:
        self.size = size
        self.runs = runs
        self.values = values

    @classmethod
    def of(cls, matrix: scipy.sparse.csr_array) -> "SparseMap":
        """A SciPy matrix as a map, with complex values in the same order."""
        entries = matrix.tocoo()
        runs = Runs.of(entries.row, entries.col)
        return cls(matrix.shape[0], runs, torch.from_numpy(entries.data + 0j))

    def with_values(self, values: Tensor) -> "SparseMap":
        """A map with other values in the same places."""
        return SparseMap(self.size, self.runs, values)

    def __call__(self, vectors: Tensor) -> Tensor:
        """Apply the map to the `vectors`. The result has the same shape."""
        return _Apply.apply(self.values, vectors, self)

    @cached_property
    def arrays(self) -> Arrays:
        """The matrix as `multiply` takes it."""
        rows, columns, starts, places = self.runs
        stored = np.zeros(starts[-1], complex)
        stored[places] = self.values.numpy(force=True)
        return Arrays(rows, columns, starts, stored)

    @cached_property
    def adjoint_arrays(self) -> Arrays:
        """The same for its conjugate transpose."""
        rows, columns, starts, stored = self.arrays
        return Arrays(columns, rows, starts, stored.conj())

    def gradient_of_values(self, vectors: np.ndarray, grad_products: np.ndarray) -> Tensor:
        """The gradient for the values, given that for the products with the `vectors`."""
        rows, columns, starts, places = self.runs
        sums = _sum_outer_products(rows, columns, starts, grad_products, vectors)
        return torch.from_numpy(sums[places])


def _as_rows(vectors: Tensor, size: int) -> np.ndarray:
    """A C-contiguous array of shape (rows, size)."""
    return np.ascontiguousarray(vectors.numpy(force=True)).reshape(-1, size)


class _Apply(torch.autograd.Function):
    """`values` is that of the `matrix`. It is passed on its own so that autograd sees it."""

    @staticmethod
    def forward(ctx: Any, values: Tensor, vectors: Tensor, matrix: SparseMap) -> Tensor:
        ctx.matrix = matrix
        if values.requires_grad:
            ctx.save_for_backward(vectors)
        rows = _as_rows(vectors, matrix.size)
        products = np.empty_like(rows)
        _multiply_each(matrix.arrays, rows, products)
        return torch.from_numpy(products.reshape(vectors.shape))

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad_result: Tensor) -> tuple[Tensor | None, ...]:
        matrix: SparseMap = ctx.matrix
        grad_rows = _as_rows(grad_result, matrix.size)
        grad_values = None
        if ctx.needs_input_grad[0]:
            (vectors,) = ctx.saved_tensors
            grad_values = matrix.gradient_of_values(_as_rows(vectors, matrix.size), grad_rows)
        grad_vectors = np.empty_like(grad_rows)
        _multiply_each(matrix.adjoint_arrays, grad_rows, grad_vectors)
        return grad_values, torch.from_numpy(grad_vectors.reshape(grad_result.shape)), None


@kernel
def _multiply_each(matrix: Arrays, vectors: np.ndarray, out: np.ndarray) -> None:
    for index in range(len(vectors)):
        multiply(matrix, vectors[index], out[index])


@helper
def multiply(matrix: Arrays, vector: np.ndarray, out: np.ndarray) -> None:
    """out = matrix @ vector, for use inside kernels."""
    rows, columns, starts, values = matrix
    for at in range(len(out)):
        out[at] = 0
    for run in range(len(rows)):
        run_values = values[starts[run] : starts[run + 1]]
        _add_products(run_values, vector[columns[run] :], out[rows[run] :])


@helper
def _add_products(values: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(values)):
        out[at] += values[at] * vector[at]


@kernel
def _sum_outer_products(
    rows: np.ndarray, columns: np.ndarray, starts: np.ndarray, left: np.ndarray, right: np.ndarray
) -> np.ndarray:
    """The elements of Σᵢ |left[i]⟩⟨right[i]| along the runs."""
    sums = np.zeros(starts[-1], np.complex128)
    for index in range(len(left)):
        for run in range(len(rows)):
            run_sums = sums[starts[run] : starts[run + 1]]
            _add_conjugate_products(
                left[index, rows[run] :], right[index, columns[run] :], run_sums
            )
    return sums


@helper
def _add_conjugate_products(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    for at in range(len(out)):
        out[at] += left[at] * right[at].conjugate()


def exponential(generator: scipy.sparse.csr_array) -> scipy.sparse.csr_array:
    """exp(generator), with elements below about 1e-11 dropped as they arise, to keep it sparse."""
    norm = abs(generator).sum(0).max()
    squaring_count = 0
    if norm != 0:
        squaring_count = max(0, math.ceil(math.log2(2 * norm)))  # brings the norm to ½ at most
    scaled = generator / 2**squaring_count
    # Each squaring doubles an error, so the threshold starts lower and doubles with it.
    threshold = _NEGLIGIBLE / 2**squaring_count

    term = scipy.sparse.eye_array(generator.shape[0], dtype=complex, format="csr")
    result = term
    for order in range(1, _MAX_TAYLOR_ORDER + 1):
        term = _drop_small_elements(scaled @ term / order, threshold)
        if term.nnz == 0:
            break
        result = result + term

    for _ in range(squaring_count):
        threshold *= 2
        result = _drop_small_elements(result @ result, threshold)
    result.sort_indices()
    return result


def _drop_small_elements(
    matrix: scipy.sparse.csr_array, threshold: float
) -> scipy.sparse.csr_array:
    """It changes the `matrix` in place, and returns it."""
    matrix.data[abs(matrix.data) < threshold] = 0
    matrix.eliminate_zeros()
    if matrix.nnz > _MAX_ELEMENTS:
        raise LimitError(f"the map of a step has over {_MAX_ELEMENTS:.0e} elements")
    return matrix
