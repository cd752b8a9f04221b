"""Products of small complex matrices, for use inside kernels.

At a dimension of some tens, BLAS spends half of its time on copying the factors into its own
layout. Here each *tile* of the result is summed in registers, straight from the factors. It is the
innermost kernel of Goto and van de Geijn, ACM Trans. Math. Softw. 34, 12 (2008).

A vector register holds four neighbouring complex numbers, each with its real part first. For a
scalar a + ib and a row r, the sums Σ a·r and Σ b·r are kept apart, and are joined only at the end.
"""

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from qecnet.solvers.jit import simd
from qecnet.solvers.jit.simd import CELL, HAS_AVX512, LANES, helper, primitive

# The two sums of a tile must fit in the registers, of which AVX-512 has four times the capacity.
_TILE_ROWS = 3
_TILE_VECTORS = 4 if HAS_AVX512 else 1
_TILE_COLUMNS = LANES * _TILE_VECTORS

_INT32 = ir.IntType(32)


@helper
def multiply(left: np.ndarray, right: np.ndarray, out: np.ndarray) -> None:
    """out = left @ right, for contiguous square matrices. `out` must not be one of the others."""
    size = len(out)
    if size < _TILE_COLUMNS:
        for row in range(size):
            for column in range(size):
                total = 0j
                for inner in range(size):
                    total += left[row, inner] * right[inner, column]
                out[row, column] = total
        return
    # The last tile in each direction is moved back to fit, and so repeats some of the work.
    for column in range(0, size, _TILE_COLUMNS):
        first_column = min(column, size - _TILE_COLUMNS)
        for row in range(0, size, _TILE_ROWS):
            _multiply_tile(left, right, out, size, min(row, size - _TILE_ROWS), first_column)


@helper
def write_adjoint(matrix: np.ndarray, out: np.ndarray) -> None:
    """out = matrix†."""
    for row in range(len(out)):
        for column in range(len(out)):
            out[row, column] = matrix[column, row].conjugate()


@primitive(types.void)
def _multiply_tile(
    builder: ir.IRBuilder,
    left: ir.Value,
    right: ir.Value,
    out: ir.Value,
    size: ir.Value,
    first_row: ir.Value,
    first_column: ir.Value,
) -> None:
    """Write the tile of left @ right that begins at this row and column to `out`."""

    def address(matrix: ir.Value, row: ir.Value, column: ir.Value, pointee: ir.Type) -> ir.Value:
        index = builder.add(builder.mul(row, size), column)
        return builder.bitcast(builder.gep(matrix, [index]), pointee.as_pointer())

    rows = [builder.add(first_row, size.type(offset)) for offset in range(_TILE_ROWS)]
    offsets = range(0, _TILE_COLUMNS, LANES)
    columns = [builder.add(first_column, size.type(offset)) for offset in offsets]
    # sums[row][part][vector] are variables, which LLVM then keeps in registers.
    sums = [[[_new_sum(builder) for _ in columns] for _ in range(2)] for _ in rows]

    with cgutils.for_range(builder, size) as loop:
        vectors = [
            builder.load(address(right, loop.index, each, CELL), align=8) for each in columns
        ]
        for row, row_sums in zip(rows, sums, strict=True):
            scalar = address(left, row, loop.index, ir.DoubleType())
            for part, part_sums in enumerate(row_sums):
                factor = simd.broadcast(builder, builder.load(builder.gep(scalar, [_INT32(part)])))
                for vector, total in zip(vectors, part_sums, strict=True):
                    builder.store(simd.fma(builder, factor, vector, builder.load(total)), total)

    for row, (real_sums, imaginary_sums) in zip(rows, sums, strict=True):
        for column, real_sum, imaginary_sum in zip(columns, real_sums, imaginary_sums, strict=True):
            result = _add_times_i(builder, builder.load(real_sum), builder.load(imaginary_sum))
            builder.store(result, address(out, row, column, CELL), align=8)


def _new_sum(builder: ir.IRBuilder) -> ir.Value:
    """A pointer to a new variable, which holds a vector of zeros."""
    return cgutils.alloca_once_value(builder, ir.Constant(CELL, None))


def _add_times_i(builder: ir.IRBuilder, first: ir.Value, second: ir.Value) -> ir.Value:
    """first + i·second, where i·(x + iy) = −y + ix."""
    partners = ir.Constant(ir.VectorType(_INT32, 2 * LANES), [at ^ 1 for at in range(2 * LANES)])
    swapped = builder.shuffle_vector(second, second, partners)
    return simd.fma(builder, ir.Constant(CELL, [-1.0, 1.0] * LANES), swapped, first)
