"""Vector primitives on single cells (see `qecnet.solvers.simd`), for sparse rows of any length."""

from typing import Any

from llvmlite import ir
from numba import types

from qecnet.solvers import simd
from qecnet.solvers.simd import CELL, CELL_TYPE, primitive


@primitive(CELL_TYPE)
def zero(builder: Any) -> Any:
    return ir.Constant(CELL, None)


@primitive(CELL_TYPE)
def load(builder: Any, array: Any, at: Any) -> Any:
    return builder.load(simd.address(builder, array, at), align=8)


@primitive(types.void)
def store(builder: Any, array: Any, at: Any, cell: Any) -> None:
    builder.store(cell, simd.address(builder, array, at), align=8)


@primitive(CELL_TYPE)
def add_scaled(builder: Any, total: Any, factor: Any, cell: Any) -> Any:
    """total + factor * cell, for a real factor."""
    return simd.fma(builder, simd.broadcast(builder, factor), cell, total)


@primitive(CELL_TYPE)
def times_i(builder: Any, cell: Any) -> Any:
    return simd.negate(builder, simd.swap_parts(builder, cell), 0)


@primitive(types.float64)
def real_overlap(builder: Any, left: Any, right: Any) -> Any:
    """Re Σ conj(left) * right."""
    return simd.sum_across(builder, builder.fmul(left, right))
