"""Solving (shift − A)·x = b by block elimination, if some order makes A block tridiagonal.

The Liouvillian of a ladder of levels is such a matrix. The method is block LU factorisation, also
called the block Thomas algorithm; see Golub and Van Loan, Matrix Computations, section 4.5. With
A[j, k] for the blocks of A, it computes the Schur complements

    S[k] = shift − A[k, k] − A[k, k−1]·S[k−1]⁻¹·A[k−1, k],

and then solves in two sweeps:

    down:  x[k] = S[k]⁻¹·(b[k] + A[k, k−1]·x[k−1]),
    up:    x[k] += S[k]⁻¹·A[k, k+1]·x[k+1].

The complements are dense, so LAPACK does the work. While they are small, that is several times as
quick as SuperLU in `factors`. But each is inverted outright, which loses digits if the matrix is
ill conditioned. The spectral solver chooses between the two.

A block here is a range of rows and columns. It has nothing to do with `generator.Block`.

The sweeps take eight real columns at a time. They hold them in *cells*, which are groups of eight
floats that the processor handles at once, with one cell for each unknown (see `cells`). `load` and
`store` read and write one cell. `add_product(total, a, cell, times_i(cell))` is total + a·cell.
"""

import itertools
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph

from qecnet.errors import SolverError
from qecnet.solvers.jit.simd import LANES, aligned_cells, helper, kernel
from qecnet.solvers.sparse.cells import add_product, load, store, times_i
from qecnet.solvers.sparse.factors import from_cells, to_cells

_MIN_BLOCK_SIZE = 32
_INVERSE_OVER_LU_TIME = 6  # for a matrix of the same size
_MAX_STORED_ELEMENTS = 1.6e7  # in all the inverses together


class _SparseRows(NamedTuple):
    """A matrix in compressed sparse row form."""

    row_starts: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class BlockOrder:
    """An order of the unknowns that makes a sparse matrix block tridiagonal.

    Attributes:
        order: the original index of each unknown, from the reverse Cuthill–McKee algorithm.
        matrix: the matrix, with its rows and columns in that order.
        edges: where each block starts, and where the last one ends.
    """

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        graph = scipy.sparse.csr_array(abs(matrix) + abs(matrix.T))
        self.order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        self.matrix = scipy.sparse.csr_array(matrix[self.order][:, self.order])
        self.edges = _block_edges(self.matrix)

    @property
    def is_narrow(self) -> bool:
        """Whether the blocks are small enough for their inverses to be stored."""
        return bool((np.diff(self.edges) ** 2).sum() <= _MAX_STORED_ELEMENTS)

    @property
    def beats_dense_factors(self) -> bool:
        """Whether inverting the blocks is quicker than an LU factorisation of the whole matrix."""
        size = self.edges[-1]
        block_work = _INVERSE_OVER_LU_TIME * (np.diff(self.edges) ** 3.0).sum()
        return bool(size <= _MIN_BLOCK_SIZE or block_work < size**3.0)


def _block_edges(matrix: scipy.sparse.csr_array) -> np.ndarray:
    """Split the unknowns into blocks that are coupled only to their two neighbours."""
    size = matrix.shape[0]
    links = matrix.tocoo()
    # For each unknown, the lowest one to which it is coupled, or itself if there is none below.
    lowest_neighbour = np.arange(size)
    np.minimum.at(
        lowest_neighbour, np.maximum(links.row, links.col), np.minimum(links.row, links.col)
    )
    # reach[i] is the lowest unknown to which any of those from i onwards is coupled.
    reach = np.minimum.accumulate(lowest_neighbour[::-1])[::-1]

    # Work from the last block to the first. The block that ends at `end` must start early enough to
    # hold every earlier unknown to which the later blocks are coupled.
    edges = [size]
    end = size
    while end > 0:
        start = end - _MIN_BLOCK_SIZE
        if end < size:
            start = min(reach[end], start)
        end = max(0, start)
        edges.append(end)
    return np.array(edges[::-1])


class BlockFactors:
    """The block factorisation of shift − A, where A is the matrix that `blocks` has ordered."""

    def __init__(self, blocks: BlockOrder, shift: complex) -> None:
        matrix = blocks.matrix.astype(np.result_type(shift, float))
        self._places = np.argsort(blocks.order)  # the new position of each unknown
        self._edges = blocks.edges
        self._matrix = _sparse_rows(matrix)
        self._transpose = _sparse_rows(matrix.T.tocsr())
        self._inverses = _invert_complements(self._matrix, self._transpose, self._edges, shift)

    def solve(self, vectors: np.ndarray, adjoint: bool = False) -> np.ndarray:
        """(shift − A)⁻¹ @ vectors for an array (m, k), or the same with the `adjoint` matrix."""
        vectors = np.ascontiguousarray(vectors, np.result_type(vectors, self._inverses))
        if adjoint:
            # M†·x = b is the same as Mᵀ·conj(x) = conj(b).
            return self._sweep(self._transpose, vectors.conj(), transposed=True).conj()
        return self._sweep(self._matrix, vectors, transposed=False)

    def _sweep(self, matrix: _SparseRows, vectors: np.ndarray, transposed: bool) -> np.ndarray:
        real_columns = vectors.view(float)
        result = _solve(matrix, self._edges, self._inverses, self._places, real_columns, transposed)
        return result.view(vectors.dtype)


def _sparse_rows(matrix: scipy.sparse.csr_array) -> _SparseRows:
    # SciPy's indices may have 32 or 64 bits. Fixing the width saves compiling the kernels twice.
    row_starts = np.asarray(matrix.indptr, np.int64)
    columns = np.asarray(matrix.indices, np.int64)
    return _SparseRows(row_starts, columns, matrix.data)


def _invert_complements(
    matrix: _SparseRows, transpose: _SparseRows, edges: np.ndarray, shift: complex
) -> np.ndarray:
    """The inverses of all Schur complements S[k], flattened and joined into one array."""
    lu_factor, lu_invert = scipy.linalg.get_lapack_funcs(("getrf", "getri"), [matrix.values])
    inverses: list[np.ndarray] = []
    previous_start = 0
    for start, end in itertools.pairwise(edges.tolist()):
        # We build the transpose of S[k], which is S[k] in the column-major layout of LAPACK.
        complement_t = -_diagonal_block(transpose, start, end)
        if inverses:
            # Subtract the transpose of multiplier @ A[k−1, k], where the multiplier is
            # A[k, k−1]·S[k−1]⁻¹. The first block has no such term.
            multiplier = _block_product(matrix, start, end, previous_start, inverses[-1])
            multiplier_t = multiplier.T.copy()
            complement_t -= _block_product(transpose, start, end, previous_start, multiplier_t)
        complement_t[np.diag_indices(end - start)] += shift

        lu, pivots, _ = lu_factor(complement_t.T, overwrite_a=True)
        inverse, is_singular = lu_invert(lu, pivots, overwrite_lu=True)
        if is_singular or not np.isfinite(inverse).all():
            raise SolverError("a shifted Liouvillian could not be factored: it is singular")
        inverses.append(np.ascontiguousarray(inverse))
        previous_start = start
    return np.concatenate(inverses, axis=None)


@kernel
def _diagonal_block(matrix: _SparseRows, start: int, end: int) -> np.ndarray:
    """matrix[start:end, start:end], as a dense array."""
    row_starts, columns, values = matrix
    block = np.zeros((end - start, end - start), values.dtype)
    for row in range(start, end):
        for at in range(row_starts[row], row_starts[row + 1]):
            if start <= columns[at] < end:
                block[row - start, columns[at] - start] = values[at]
    return block


@kernel
def _block_product(
    matrix: _SparseRows, start: int, end: int, first_column: int, dense: np.ndarray
) -> np.ndarray:
    """matrix[start:end, first_column : first_column + len(dense)] @ dense."""
    row_starts, columns, values = matrix
    product = np.zeros((end - start, dense.shape[1]), dense.dtype)
    for row in range(start, end):
        for at in range(row_starts[row], row_starts[row + 1]):
            if 0 <= columns[at] - first_column < len(dense):
                value = values[at]
                # Unsigned indices spare Numba's test for negative ones.
                source = np.uint64(columns[at] - first_column)
                target = np.uint64(row - start)
                for k in range(dense.shape[1]):
                    product[target, k] += value * dense[source, k]
    return product


@kernel
def _solve(
    matrix: _SparseRows,
    edges: np.ndarray,
    inverses: np.ndarray,
    places: np.ndarray,
    vectors: np.ndarray,
    transposed: bool,
) -> np.ndarray:
    """The two sweeps, for real columns (m, k). A complex vector is two adjacent columns.

    `places[i]` is the position of unknown i in the block tridiagonal order. If `transposed` is set,
    `matrix` must be Aᵀ, and the `inverses` of the S[k] are read as their transposes.
    """
    size = len(vectors)
    block_count = len(edges) - 1
    result = np.empty_like(vectors)
    work = aligned_cells(2, size)
    right_side = work[0]
    x = work[1]
    for first_column in range(0, vectors.shape[1], 2 * LANES):
        to_cells(vectors, first_column, places, right_side)
        x[:] = 0
        offset = 0  # where the current block's inverse begins in `inverses`

        # Down: x[k] = S[k]⁻¹·(b[k] + A[k, k−1]·x[k−1]). The columns before `start` are A[k, k−1].
        for block in range(block_count):
            start = edges[block]
            end = edges[block + 1]
            if block > 0:
                offset += (start - edges[block - 1]) ** 2
            _add_sparse_product(matrix, start, end, 0, start, x, right_side)
            _add_dense_product(inverses[offset:], transposed, right_side[start:end], x[start:end])

        # Up: x[k] += S[k]⁻¹·A[k, k+1]·x[k+1]. The columns from `end` on are A[k, k+1].
        for block in range(block_count - 2, -1, -1):
            start = edges[block]
            end = edges[block + 1]
            offset -= (end - start) ** 2
            right_side[start:end] = 0
            _add_sparse_product(matrix, start, end, end, size, x, right_side)
            _add_dense_product(inverses[offset:], transposed, right_side[start:end], x[start:end])

        from_cells(x, places, first_column, result)
    return result


@helper
def _add_sparse_product(
    matrix: _SparseRows,
    start: int,
    end: int,
    first_column: int,
    end_column: int,
    x: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[start:end] += matrix[start:end, first_column:end_column] @ x[first_column:end_column]."""
    row_starts, columns, values = matrix
    for row in range(start, end):
        total = load(out, row)
        for at in range(row_starts[row], row_starts[row + 1]):
            if first_column <= columns[at] < end_column:
                cell = load(x, columns[at])
                total = add_product(total, values[at], cell, times_i(cell))
        store(out, row, total)


@helper
def _add_dense_product(
    matrix: np.ndarray, transposed: bool, x: np.ndarray, out: np.ndarray
) -> None:
    """out += M @ x or Mᵀ @ x, for the square matrix M with which the flat array `matrix` begins.

    Four rows are summed at once, so that the processor need not wait for each multiplication. If
    the size is not a multiple of four, the last row is computed more than once.
    """
    size = len(x)
    row_stride = 1 if transposed else size
    column_stride = size if transposed else 1
    for row0 in range(0, size, 4):
        row1 = min(row0 + 1, size - 1)
        row2 = min(row0 + 2, size - 1)
        row3 = min(row0 + 3, size - 1)
        sum0 = load(out, row0)
        sum1 = load(out, row1)
        sum2 = load(out, row2)
        sum3 = load(out, row3)
        for column in range(size):
            cell = load(x, column)
            i_cell = times_i(cell)
            offset = column * column_stride
            sum0 = add_product(sum0, matrix[np.uint64(row0 * row_stride + offset)], cell, i_cell)
            sum1 = add_product(sum1, matrix[np.uint64(row1 * row_stride + offset)], cell, i_cell)
            sum2 = add_product(sum2, matrix[np.uint64(row2 * row_stride + offset)], cell, i_cell)
            sum3 = add_product(sum3, matrix[np.uint64(row3 * row_stride + offset)], cell, i_cell)
        store(out, row0, sum0)
        store(out, row1, sum1)
        store(out, row2, sum2)
        store(out, row3, sum3)
