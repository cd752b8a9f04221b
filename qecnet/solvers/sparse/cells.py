"""Vector instructions on single cells, for kernels whose sparse rows have any length.

A *cell* is eight floats that the processor handles at once. In this package it holds one element of
four complex vectors: the four real parts, and then the four imaginary parts. `jit.simd` has the
same operations for groups of four cells, which it calls strips.

A function that is marked `@primitive` does not compute anything itself. It runs while a kernel is
compiled, and emits LLVM instructions through its `builder`. Kernels call it without that argument,
as in `load(array, at)`. Arrays are C-contiguous, are indexed in cells, and have no bounds checks.
In LLVM's terms, `gep` adds an index to a pointer, and `align=8` promises only a float's alignment.
"""

from typing import TypeAlias

import numpy as np
from llvmlite import ir
from numba import types

from qecnet.solvers.jit import simd
from qecnet.solvers.jit.simd import CELL, CELL_TYPE, helper, primitive

Cell: TypeAlias = ir.Value  # a cell in a register; it exists only inside compiled code

CELLS_PER_PASS = 4  # `combine` needs arrays whose length is a multiple of this
TILE_SIZE = 4  # rows and columns in a tile of `add_transposes`

_REAL_PARTS = 0  # the first half of a cell
_INT32 = ir.IntType(32)
_TILE_ROW = ir.VectorType(ir.DoubleType(), TILE_SIZE)


@primitive(CELL_TYPE)
def zero(builder: ir.IRBuilder) -> Cell:
    """A cell of zeros."""
    return ir.Constant(CELL, None)


@primitive(CELL_TYPE)
def load(builder: ir.IRBuilder, array: ir.Value, at: ir.Value) -> Cell:
    """The cell with index `at` in an array."""
    return builder.load(simd.address(builder, array, at), align=8)


@primitive(types.void)
def store(builder: ir.IRBuilder, array: ir.Value, at: ir.Value, cell: Cell) -> None:
    """Write a cell to index `at` of an array."""
    builder.store(cell, simd.address(builder, array, at), align=8)


@primitive(CELL_TYPE)
def add_scaled(builder: ir.IRBuilder, total: Cell, factor: ir.Value, cell: Cell) -> Cell:
    """total + factor·cell, for a real factor."""
    return simd.fma(builder, simd.broadcast(builder, factor), cell, total)


@primitive(CELL_TYPE)
def times_i(builder: ir.IRBuilder, cell: Cell) -> Cell:
    """i·cell, which takes a + ib to −b + ia."""
    return simd.negate(builder, simd.swap_parts(builder, cell), _REAL_PARTS)


@primitive(CELL_TYPE)
def add_elementwise(builder: ir.IRBuilder, total: Cell, left: Cell, right: Cell) -> Cell:
    """total + left·right, float by float. This is not a product of complex numbers."""
    return simd.fma(builder, left, right, total)


@primitive(types.float64)
def sum_of(builder: ir.IRBuilder, cell: Cell) -> ir.Value:
    """The sum of the eight floats of a cell."""
    return simd.sum_across(builder, cell)


@primitive(types.float64)
def real_overlap(builder: ir.IRBuilder, left: Cell, right: Cell) -> ir.Value:
    """Re Σ conj(left)·right, summed over the four vectors."""
    return simd.sum_across(builder, builder.fmul(left, right))


@helper
def add_product(total: Cell, factor: complex, cell: Cell, i_cell: Cell) -> Cell:
    """total + factor·cell, for a real or complex factor.

    The caller passes `i_cell` = times_i(cell), since it often serves several products. Numba
    settles the type of the factor while it compiles, so a real one costs no more than it must.
    """
    total = add_scaled(total, factor.real, cell)
    if isinstance(factor, complex):
        return add_scaled(total, factor.imag, i_cell)
    return total


@helper
def combine(
    base: np.ndarray, weights: np.ndarray, stages: np.ndarray, scale: float, out: np.ndarray
) -> None:
    """out = scale·base + Σ weights[s]·stages[s], the linear combination of a Runge–Kutta stage.

    `base` and `out` have shape (cells, 8), and `stages` has shape (s, cells, 8). Four sums are kept
    going at once, so that the processor need not wait for each multiplication to finish.
    """
    size = len(base)
    for at in range(0, size, CELLS_PER_PASS):
        sum0 = add_scaled(zero(), scale, load(base, at))
        sum1 = add_scaled(zero(), scale, load(base, at + 1))
        sum2 = add_scaled(zero(), scale, load(base, at + 2))
        sum3 = add_scaled(zero(), scale, load(base, at + 3))
        for stage in range(len(weights)):
            weight = weights[stage]
            source = stage * size + at  # `load` counts cells through the whole of `stages`
            if weight != 0:
                sum0 = add_scaled(sum0, weight, load(stages, source))
                sum1 = add_scaled(sum1, weight, load(stages, source + 1))
                sum2 = add_scaled(sum2, weight, load(stages, source + 2))
                sum3 = add_scaled(sum3, weight, load(stages, source + 3))
        store(out, at, sum0)
        store(out, at + 1, sum1)
        store(out, at + 2, sum2)
        store(out, at + 3, sum3)


@primitive(types.void)
def add_transposes(
    builder: ir.IRBuilder,
    array: ir.Value,
    offset: ir.Value,
    width: ir.Value,
    i: ir.Value,
    j: ir.Value,
    sign: ir.Value,
) -> None:
    """M += sign·Mᵀ on the 4 × 4 tiles (i, j) and (j, i) of a real matrix M.

    M begins `offset` floats into the array, and has `width` floats in a row. `sign` is 1 or −1.
    """
    # Make a vector of four copies of `sign`: put it in the first place, and pick that four times.
    undefined = ir.Constant(_TILE_ROW, ir.Undefined)
    sign_first = builder.insert_element(undefined, sign, _INT32(0))
    signs = _shuffle(builder, sign_first, sign_first, [0, 0, 0, 0])

    tile_pointers = _tile_pointers(builder, array, offset, width, i, j)
    mirror_pointers = _tile_pointers(builder, array, offset, width, j, i)
    tile = [builder.load(pointer, align=8) for pointer in tile_pointers]
    mirror = [builder.load(pointer, align=8) for pointer in mirror_pointers]

    # The new tile is tile + sign·mirrorᵀ. Since sign² = 1, the new mirror is sign times its
    # transpose.
    new_tile = []
    for row, mirror_row in zip(tile, _transpose_tile(builder, mirror), strict=True):
        new_tile.append(builder.fadd(row, builder.fmul(signs, mirror_row)))
    new_mirror = [builder.fmul(signs, row) for row in _transpose_tile(builder, new_tile)]

    for pointer, row in zip(mirror_pointers, new_mirror, strict=True):
        builder.store(row, pointer, align=8)
    for pointer, row in zip(tile_pointers, new_tile, strict=True):
        builder.store(row, pointer, align=8)


def _tile_pointers(
    builder: ir.IRBuilder,
    array: ir.Value,
    offset: ir.Value,
    width: ir.Value,
    tile_row: ir.Value,
    tile_column: ir.Value,
) -> list[ir.Value]:
    """Pointers to the rows of a tile, whose corner is at 4·(tile_row·width + tile_column)."""
    integer = width.type
    corner = builder.mul(integer(TILE_SIZE), builder.add(builder.mul(tile_row, width), tile_column))
    pointers = []
    for row in range(TILE_SIZE):
        row_start = builder.add(corner, builder.mul(width, integer(row)))
        pointer = builder.gep(array, [builder.add(offset, row_start)])
        pointers.append(builder.bitcast(pointer, _TILE_ROW.as_pointer()))
    return pointers


def _transpose_tile(builder: ir.IRBuilder, rows: list[ir.Value]) -> list[ir.Value]:
    """The columns of the 4 × 4 matrix with the rows a, b, c and d."""
    a, b, c, d = rows
    ab_even = _shuffle(builder, a, b, [0, 4, 2, 6])  # a0 b0 a2 b2
    cd_even = _shuffle(builder, c, d, [0, 4, 2, 6])  # c0 d0 c2 d2
    ab_odd = _shuffle(builder, a, b, [1, 5, 3, 7])  # a1 b1 a3 b3
    cd_odd = _shuffle(builder, c, d, [1, 5, 3, 7])  # c1 d1 c3 d3
    return [
        _shuffle(builder, ab_even, cd_even, [0, 1, 4, 5]),
        _shuffle(builder, ab_odd, cd_odd, [0, 1, 4, 5]),
        _shuffle(builder, ab_even, cd_even, [2, 3, 6, 7]),
        _shuffle(builder, ab_odd, cd_odd, [2, 3, 6, 7]),
    ]


def _shuffle(
    builder: ir.IRBuilder, first: ir.Value, second: ir.Value, picks: list[int]
) -> ir.Value:
    """Pick four floats from two rows. Those of `first` count from 0, and the others from 4."""
    mask = ir.Constant(ir.VectorType(_INT32, TILE_SIZE), picks)
    return builder.shuffle_vector(first, second, mask)
