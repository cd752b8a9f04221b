"""Vector primitives on single cells (see `qecnet.solvers.simd`), for sparse rows of any length."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import models, register_model

from qecnet.solvers import simd
from qecnet.solvers.simd import CELL, intrinsic


class _CellType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="qecnet.cell")


_cell = _CellType()


@register_model(_CellType)
class _CellModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, CELL)


def _address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    at = context.cast(builder, args[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, CELL.as_pointer()), [at])


@intrinsic
def zero(typing_context: Any) -> Any:
    return _cell(), lambda *_: ir.Constant(CELL, None)


@intrinsic
def load(typing_context: Any, array: Any, at: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, signature, args), align=8)

    return _cell(array, at), generate


@intrinsic
def store(typing_context: Any, array: Any, at: Any, cell: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args), align=8)

    return types.void(array, at, cell), generate


@intrinsic
def add_scaled(typing_context: Any, total: Any, factor: Any, cell: Any) -> Any:
    """total + factor * cell, for a real factor."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return simd.fma(builder, simd.broadcast(builder, args[1]), args[2], args[0])

    return _cell(total, types.float64, cell), generate


@intrinsic
def times_i(typing_context: Any, cell: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return simd.negate(builder, simd.swap_parts(builder, args[0]), 0)

    return _cell(cell), generate


@intrinsic
def real_overlap(typing_context: Any, left: Any, right: Any) -> Any:
    """Re Σ conj(left) * right."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return simd.sum_across(builder, builder.fmul(args[0], args[1]))

    return types.float64(left, right), generate
