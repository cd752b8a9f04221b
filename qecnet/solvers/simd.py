"""Vector primitives for the Numba kernels.

A *cell* is one matrix element of four matrices at once, in one cache line: four real parts, then
four imaginary parts, so that vectors narrower than a cell multiply without shuffles. A *strip* is
four cells, held in registers. The operations emit generic LLVM vector code, which LLVM maps to
whatever the CPU has (AVX-512, AVX2, NEON). Numba's auto-vectoriser cannot do this: it keeps the
sums of a sparse row in memory, not in registers.

Arrays are C-contiguous float64 and are addressed in cells, without bounds checks.
Numba's disk cache does not notice edits to this file: delete `__pycache__` after one.
"""

import contextlib
import pickle
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba import types
from numba.core.codegen import get_host_cpu_features
from numba.extending import models, register_model

LANES = 4  # matrices in a cell
TILE = 4  # cells in a strip

Strip = Any  # exists only inside compiled code

# With 32 registers as wide as a cell, twice as many sums can be kept going at once.
_FEATURES = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
ROOMY = "+avx512f" in (get_host_cpu_features() if _FEATURES is None else _FEATURES)

_WIDTH = 2 * LANES
CELL = ir.VectorType(ir.DoubleType(), _WIDTH)
_STRIP = ir.ArrayType(CELL, TILE)
_INDEX = ir.IntType(32)


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function, cached on disk wherever a cache folder can be written."""
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        compiled: Any = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # read-only install and read-only home: compile in each process
        return numba.njit(**options)(function)
    if cache := getattr(compiled, "_cache", None):
        cache.load_overload, cache.save_overload = map(
            _forgiving, (cache.load_overload, cache.save_overload)
        )
    return compiled


def _forgiving(access: Callable[..., Any]) -> Callable[..., Any]:
    """A full disk, or a cache file that one cut short, costs a compilation and no more."""

    def attempt(*arguments: Any) -> Any:
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            return access(*arguments)

    return attempt


@kernel
def aligned_cells(count: int, cells: int) -> np.ndarray:
    """Uninitialised packed arrays, with each cell on one cache line and not across two."""
    return align(np.empty(2 * LANES * (count * cells + 1)), count, cells)


@kernel
def align(memory: np.ndarray, count: int, cells: int) -> np.ndarray:
    """Packed arrays inside float64 memory that has at least one cell to spare."""
    skip = (64 - np.int64(memory.ctypes.data) % 64) % 64 // 8
    return memory[skip : skip + 2 * LANES * count * cells].reshape(count, cells, 2 * LANES)


def _helpers(**options: Any) -> Any:
    """They allocate nothing, so need no reference counts, which would cost more than their work.

    Only compiled code may call a private one: an entry from Python doubles its compile time.
    """
    options |= {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
    return lambda f: numba.njit(**options | {"no_cpython_wrapper": f.__name__.startswith("_")})(f)


inline: Any = _helpers(forceinline=True)
helper: Any = _helpers()
vectorised: Any = _helpers(fastmath={"reassoc", "contract"})  # sums in any order
intrinsic: Any = numba.extending.intrinsic  # callers do not pass the typing context


class _StripType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="qecnet.strip")


_strip = _StripType()


@register_model(_StripType)
class _StripModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _STRIP)


def _cells(builder: Any, strip: Any) -> list[Any]:
    return [builder.extract_value(strip, i) for i in range(TILE)]


def _join(builder: Any, cells: list[Any]) -> Any:
    strip = ir.Constant(_STRIP, ir.Undefined)
    for i, cell in enumerate(cells):
        strip = builder.insert_value(strip, cell, i)
    return strip


def _shuffle(builder: Any, cell: Any, order: list[int]) -> Any:
    mask = ir.Constant(ir.VectorType(_INDEX, _WIDTH), order)
    return builder.shuffle_vector(cell, cell, mask)


def broadcast(builder: Any, scalar: Any) -> Any:
    first = builder.insert_element(ir.Constant(CELL, ir.Undefined), scalar, _INDEX(0))
    return _shuffle(builder, first, [0] * _WIDTH)


def swap_parts(builder: Any, cell: Any) -> Any:
    return _shuffle(builder, cell, [i ^ LANES for i in range(_WIDTH)])


def negate(builder: Any, cell: Any, part: int) -> Any:
    """Flip the sign of the real (0) or imaginary (1) parts, sparing the multiplier units."""
    bits = ir.VectorType(ir.IntType(64), _WIDTH)
    signs = ir.Constant(bits, [-(2**63) if i // LANES == part else 0 for i in range(_WIDTH)])
    return builder.bitcast(builder.xor(builder.bitcast(cell, bits), signs), CELL)


def fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c. Were LLVM to choose what to fuse, fresh and cached kernels would round apart."""
    kind = ir.FunctionType(CELL, [CELL] * 3)
    fused = builder.module.declare_intrinsic(f"llvm.fmuladd.v{_WIDTH}f64", fnty=kind)
    return builder.call(fused, [a, b, c])


def sum_across(builder: Any, cell: Any) -> Any:
    for distance in (4, 2, 1):
        partner = _shuffle(builder, cell, [i ^ distance for i in range(_WIDTH)])
        cell = builder.fadd(cell, partner)
    return builder.extract_element(cell, _INDEX(0))


def _addresses(context: Any, builder: Any, signature: Any, args: Any) -> list[Any]:
    """Pointers to the cells named by the leading arguments (array, at, stride)."""
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    at, stride = (context.cast(builder, args[i], signature.args[i], types.intp) for i in (1, 2))
    first = builder.gep(builder.bitcast(data, CELL.as_pointer()), [at])
    return [builder.gep(first, [builder.mul(stride, stride.type(i))]) for i in range(TILE)]


@intrinsic
def zero(typing_context: Any) -> Any:
    """A strip of zeros."""
    return _strip(), lambda *_: ir.Constant(_STRIP, None)


@intrinsic
def load(typing_context: Any, array: Any, at: Any, stride: Any) -> Any:
    """The cells at, at + stride, ... of an array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        addresses = _addresses(context, builder, signature, args)
        return _join(builder, [builder.load(address, align=8) for address in addresses])

    return _strip(array, at, stride), generate


@intrinsic
def store(typing_context: Any, array: Any, at: Any, stride: Any, strip: Any) -> Any:
    """Write a strip to the cells at, at + stride, ... of an array."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        addresses = _addresses(context, builder, signature, args)
        for address, cell in zip(addresses, _cells(builder, args[3]), strict=True):
            builder.store(cell, address, align=8)

    return types.void(array, at, stride, strip), generate


@intrinsic
def conjugate(typing_context: Any, strip: Any) -> Any:
    """The complex conjugate of a strip."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _join(builder, [negate(builder, cell, 1) for cell in _cells(builder, args[0])])

    return _strip(strip), generate


@intrinsic
def add_product(typing_context: Any, total: Any, real: Any, imag: Any, strip: Any) -> Any:
    """total + (real + i imag) * strip."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        same, crossed = broadcast(builder, args[1]), broadcast(builder, args[2])
        crossed, sums = negate(builder, crossed, 0), []
        for cell, partial in zip(_cells(builder, args[3]), _cells(builder, args[0]), strict=True):
            partial = fma(builder, same, cell, partial)
            sums.append(fma(builder, crossed, swap_parts(builder, cell), partial))
        return _join(builder, sums)

    return _strip(total, types.float64, types.float64, strip), generate


@intrinsic
def add_turned(typing_context: Any, total: Any, factor: Any, strip: Any) -> Any:
    """total + i * factor * strip, for a real factor."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        signs = negate(builder, broadcast(builder, args[1]), 0)
        pairs = zip(_cells(builder, args[2]), _cells(builder, args[0]), strict=True)
        return _join(builder, [fma(builder, signs, swap_parts(builder, a), b) for a, b in pairs])

    return _strip(total, types.float64, strip), generate


@intrinsic
def add_scaled(typing_context: Any, total: Any, factor: Any, strip: Any) -> Any:
    """total + factor * strip, for a real factor."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        scale = broadcast(builder, args[1])
        pairs = zip(_cells(builder, args[2]), _cells(builder, args[0]), strict=True)
        return _join(builder, [fma(builder, scale, cell, partial) for cell, partial in pairs])

    return _strip(total, types.float64, strip), generate


@intrinsic
def add_gathered(
    typing_context: Any, total: Any, array: Any, cells: Any, weights: Any, at: Any
) -> Any:
    """Add weights[at + i] * array[cells[at + i]] to each cell i of a strip. Weights are real."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, indices, factors = (
            context.make_array(signature.args[i])(context, builder, args[i]).data for i in (1, 2, 3)
        )
        data, sums = builder.bitcast(data, CELL.as_pointer()), []
        for i, partial in enumerate(_cells(builder, args[0])):
            where = [builder.add(args[4], args[4].type(i))]
            address = builder.gep(data, [builder.load(builder.gep(indices, where))])
            factor = broadcast(builder, builder.load(builder.gep(factors, where)))
            sums.append(fma(builder, factor, builder.load(address, align=8), partial))
        return _join(builder, sums)

    return _strip(total, array, cells, weights, types.int64), generate


@intrinsic
def prefetch(typing_context: Any, array: Any, at: Any, stride: Any) -> Any:
    """Ask for a strip to be brought to the second-level cache, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INDEX, _INDEX, _INDEX])
        hint = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        for address in _addresses(context, builder, signature, args):
            builder.call(hint, [builder.bitcast(address, pointer), _INDEX(0), _INDEX(2), _INDEX(1)])

    return types.void(array, at, stride), generate


@intrinsic
def add_overlap(typing_context: Any, total: Any, left: Any, right: Any) -> Any:
    """Add Σ conj(left) * right to partial sums, which only `overlap` can read."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = _cells(builder, args[0])
        pairs = zip(_cells(builder, args[1]), _cells(builder, args[2]), strict=True)
        for i, (a, b) in enumerate(pairs):
            at = 2 * (i % 2 if ROOMY else 0)  # elsewhere, two overlaps must fit in the registers
            sums[at] = fma(builder, a, b, sums[at])
            sums[at + 1] = fma(builder, swap_parts(builder, a), b, sums[at + 1])
        return _join(builder, sums)

    return _strip(total, left, right), generate


@intrinsic
def conjugate_overlap(typing_context: Any, total: Any) -> Any:
    """The partial sums of the conjugate overlap."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = _cells(builder, args[0])
        return _join(builder, [builder.fneg(s) if i % 2 else s for i, s in enumerate(sums)])

    return _strip(total), generate


@intrinsic
def overlap(typing_context: Any, total: Any) -> Any:
    """The complex number that `add_overlap` has summed."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        sums = _cells(builder, args[0])
        sums = [builder.fadd(sums[i], sums[i + 2]) for i in (0, 1)]
        result = context.make_complex(builder, types.complex128)
        result.real = sum_across(builder, sums[0])
        result.imag = sum_across(builder, negate(builder, sums[1], 0))
        return result._getvalue()

    return types.complex128(total), generate
