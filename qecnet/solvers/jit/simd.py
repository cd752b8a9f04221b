"""The decorators that compile the solvers' inner loops, and the vector (SIMD) operations in them.

Every file with compiled code takes its decorators from here, which is also how `kernel_cache`
recognises it.

- `@kernel` compiles a function that Python may call, and caches it on disk.
- `@helper` and `@inline` compile functions that only compiled code calls.
- `@primitive` defines an operation by the LLVM instructions that it stands for.

None of them offers Numba's `fastmath`. Numba compiles its complex product once in each process,
with the `fastmath` of the first function that needs it. The rounding of every kernel would then
depend on which command happened to fill the cache, and a seeded search could not be repeated.

The vector operations work on four complex matrices at once, in these units:

- A *cell* is the same element of the four matrices: four real parts, then four imaginary parts.
  It fills one cache line. With this order, even a CPU whose vectors are narrower than a cell
  multiplies without shuffling. Each matrix occupies one *lane* of the cell.
- A *strip* is four cells that are held in registers.
- A *packed array* is a C-contiguous float64 array of shape (cells, 8). It is addressed in cells,
  without bounds checks.

The operations emit generic LLVM vector code, which LLVM maps to whatever the CPU has (AVX-512,
AVX2 or NEON). Numba's automatic vectoriser cannot replace them, because it keeps the sums of a
sparse row in memory and not in registers.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, Protocol, TypeAlias

import numba
import numpy as np
from llvmlite import ir
from llvmlite.ir import IRBuilder, Value
from numba import types
from numba.core.base import BaseContext
from numba.core.codegen import get_host_cpu_features
from numba.core.typing import Signature
from numba.extending import models, register_model

from qecnet.solvers.jit.kernel_cache import KernelCache

LANES = 4  # matrices in a cell
TILE = 4  # cells in a strip
CELL_BYTES = 64

Strip: TypeAlias = Value  # four cells in registers, which exist only inside compiled code

_CPU_FEATURES = numba.config.CPU_FEATURES  # type: ignore[attr-defined]
if _CPU_FEATURES is None:
    _CPU_FEATURES = get_host_cpu_features()

# AVX-512 has 32 registers as wide as a cell, so it can keep twice as many sums going at once.
HAS_AVX512 = "+avx512f" in _CPU_FEATURES

_FLOAT_BYTES = 8
_CELL_FLOATS = 2 * LANES
_REAL_PARTS = 0  # the first half of a cell
_IMAGINARY_PARTS = 1  # the second half

# LLVM's types.
CELL = ir.VectorType(ir.DoubleType(), _CELL_FLOATS)
_STRIP = ir.ArrayType(CELL, TILE)
_INT32 = ir.IntType(32)
_COMPLEX = ir.LiteralStructType([ir.DoubleType(), ir.DoubleType()])


# The decorators.


class Kernel(Protocol):
    """A function that Numba compiles when it is first called with each set of argument types."""

    overloads: Mapping[tuple[types.Type, ...], object]  # the machine code that exists so far

    def __call__(self, *arguments: Any, **keywords: Any) -> Any: ...

    def compile(self, signature: tuple[types.Type, ...]) -> object: ...


def _compile_lazily(function: Callable[..., object], **options: Any) -> Any:
    """`numba.njit`, without a separate compilation for each constant that a caller passes."""
    dispatcher: Any = numba.njit(error_model="numpy", **options)(function)
    get_call_template = dispatcher.get_call_template

    def template_for_general_types(argument_types: Sequence[types.Type], keywords: dict) -> object:
        general_types = tuple(_without_literals(each) for each in argument_types)
        return get_call_template(general_types, keywords)

    dispatcher.get_call_template = template_for_general_types
    return dispatcher


def _without_literals(numba_type: types.Type) -> types.Type:
    """Replace a type such as "the integer 3" by "an integer", also inside tuples."""
    if isinstance(numba_type, types.Tuple | types.UniTuple):
        return types.Tuple.from_types([_without_literals(each) for each in numba_type.types])
    return types.unliteral(numba_type)


def kernel(function: Callable[..., object]) -> Kernel:
    """Compile a function, cached on disk wherever a cache folder can be written.

    Write it in plain loops. An expression on whole arrays, or a NumPy function such as `diff`,
    can add seconds of compilation to a user's first run.
    """
    dispatcher = _compile_lazily(function, nogil=True, no_cfunc_wrapper=True)
    # With a read-only install and a read-only home, each process compiles for itself.
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = KernelCache(function)
    return dispatcher


def _compile_subroutine(function: Callable[..., object], **options: object) -> Kernel:
    # Leaving out the wrappers that let Python call the function halves its compile time.
    return _compile_lazily(
        function, _nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, **options
    )


def helper(function: Callable[..., object]) -> Kernel:
    """Compile a function for kernels to call. It counts no references, so it must not allocate."""
    return _compile_subroutine(function)


def inline(function: Callable[..., object]) -> Kernel:
    """Like `helper`, but its code is always copied into the caller."""
    return _compile_subroutine(function, forceinline=True)


# Untyped, because the callers of an intrinsic do not pass its first argument.
intrinsic: Any = numba.extending.intrinsic


def primitive(result: types.Type) -> Callable[[Callable[..., object]], Kernel]:
    """Make `emit(builder, *arguments)`, which writes LLVM code, callable from a kernel.

    `emit` runs once, at compile time. Kernels call it without `builder`. An array reaches it as a
    pointer to its data, and an integer as an `intp`. `result` is the Numba type that it returns.
    """

    def decorate(emit: Callable[..., object]) -> Kernel:
        def generate_code(
            context: BaseContext, builder: IRBuilder, signature: Signature, values: Sequence[Value]
        ) -> object:
            arguments = []
            for numba_type, value in zip(signature.args, values, strict=True):
                if isinstance(numba_type, types.Array):
                    value = context.make_array(numba_type)(context, builder, value).data
                arguments.append(value)
            return emit(builder, *arguments)

        @wraps(emit)
        def infer_signature(typing_context: object, *given_types: types.Type) -> tuple:
            argument_types = [
                types.intp if isinstance(given, types.Integer) else given for given in given_types
            ]
            return result(*argument_types), generate_code

        return intrinsic(infer_signature)

    return decorate


# Packed arrays.


@kernel
def aligned_cells(count: int, cells: int) -> np.ndarray:
    """`count` uninitialised packed arrays, shape (count, cells, 8). Each cell is a cache line."""
    memory = np.empty(_CELL_FLOATS * (count * cells + 1))
    return align(memory, count, cells)


@kernel
def align(memory: np.ndarray, count: int, cells: int) -> np.ndarray:
    """As `aligned_cells`, but inside flat float64 `memory` that has at least one cell to spare."""
    misalignment = np.int64(memory.ctypes.data) % CELL_BYTES
    start = (CELL_BYTES - misalignment) % CELL_BYTES // _FLOAT_BYTES
    stop = start + _CELL_FLOATS * count * cells
    return memory[start:stop].reshape(count, cells, _CELL_FLOATS)


# Cells and strips as Numba types, so that kernels can hold them in variables.


class _Registers(types.Type):
    """The Numba type of a cell or a strip."""

    def __init__(self, name: str) -> None:
        super().__init__(name)


CELL_TYPE = _Registers("qecnet.cell")
_STRIP_TYPE = _Registers("qecnet.strip")


@register_model(_Registers)
class _RegistersModel(models.PrimitiveModel):
    """Tells Numba which LLVM type stands for a cell or a strip."""

    def __init__(self, manager: object, numba_type: types.Type) -> None:
        llvm_type = CELL if numba_type == CELL_TYPE else _STRIP
        super().__init__(manager, numba_type, llvm_type)


# The building blocks of primitives. Each writes LLVM instructions with the `builder`.


def _cells_of(builder: IRBuilder, strip: Strip) -> list[Value]:
    return [builder.extract_value(strip, i) for i in range(TILE)]


def _assemble(builder: IRBuilder, parts: list[Value], llvm_type: ir.Type = _STRIP) -> Value:
    """A strip from its cells, or another compound value from its parts."""
    compound = ir.Constant(llvm_type, ir.Undefined)
    for i, part in enumerate(parts):
        compound = builder.insert_value(compound, part, i)
    return compound


def _shuffle(builder: IRBuilder, cell: Value, order: list[int]) -> Value:
    """The cell whose float i is float `order[i]` of the given one."""
    mask = ir.Constant(ir.VectorType(_INT32, _CELL_FLOATS), order)
    return builder.shuffle_vector(cell, cell, mask)


def broadcast(builder: IRBuilder, scalar: Value) -> Value:
    """A cell whose eight floats all equal `scalar`."""
    cell = builder.insert_element(ir.Constant(CELL, ir.Undefined), scalar, _INT32(0))
    return _shuffle(builder, cell, [0] * _CELL_FLOATS)


def swap_parts(builder: IRBuilder, cell: Value) -> Value:
    """Exchange the real parts of a cell with its imaginary parts."""
    return _shuffle(builder, cell, [(i + LANES) % _CELL_FLOATS for i in range(_CELL_FLOATS)])


def negate(builder: IRBuilder, cell: Value, part: int) -> Value:
    """Negate the real (`part` = 0) or the imaginary (1) parts of a cell.

    It flips their sign bits, which leaves the CPU's multipliers free.
    """
    integers = ir.VectorType(ir.IntType(64), _CELL_FLOATS)
    sign_bit = -(2**63)
    mask = [sign_bit if i // LANES == part else 0 for i in range(_CELL_FLOATS)]
    flipped = builder.xor(builder.bitcast(cell, integers), ir.Constant(integers, mask))
    return builder.bitcast(flipped, CELL)


def fma(builder: IRBuilder, a: Value, b: Value, c: Value) -> Value:
    """a·b + c, float by float. Fusing explicitly makes fresh and cached kernels round alike."""
    function_type = ir.FunctionType(CELL, [CELL, CELL, CELL])
    name = f"llvm.fmuladd.v{_CELL_FLOATS}f64"
    return builder.call(builder.module.declare_intrinsic(name, fnty=function_type), [a, b, c])


def sum_across(builder: IRBuilder, cell: Value) -> Value:
    """The sum of a cell's eight floats, added pairwise in three rounds."""
    for distance in (4, 2, 1):
        partners = _shuffle(builder, cell, [i ^ distance for i in range(_CELL_FLOATS)])
        cell = builder.fadd(cell, partners)
    return builder.extract_element(cell, _INT32(0))


def address(builder: IRBuilder, array: Value, at: Value) -> Value:
    """A pointer to cell `at` of a packed array. (`gep` is LLVM's pointer arithmetic.)"""
    return builder.gep(builder.bitcast(array, CELL.as_pointer()), [at])


def _strip_addresses(builder: IRBuilder, array: Value, at: Value, stride: Value) -> list[Value]:
    first = address(builder, array, at)
    return [builder.gep(first, [builder.mul(stride, stride.type(i))]) for i in range(TILE)]


# The operations on strips. Kernels call them without `builder`.


@primitive(_STRIP_TYPE)
def zero(builder: IRBuilder) -> Strip:
    """A strip of zeros."""
    return ir.Constant(_STRIP, None)


@primitive(_STRIP_TYPE)
def load(builder: IRBuilder, array: Value, at: Value, stride: Value) -> Strip:
    """The cells at, at + stride, at + 2·stride and at + 3·stride of a packed array."""
    pointers = _strip_addresses(builder, array, at, stride)
    return _assemble(builder, [builder.load(pointer, align=_FLOAT_BYTES) for pointer in pointers])


@primitive(types.void)
def store(builder: IRBuilder, array: Value, at: Value, stride: Value, strip: Strip) -> None:
    """Write a strip to the cells that `load` reads."""
    pointers = _strip_addresses(builder, array, at, stride)
    for pointer, cell in zip(pointers, _cells_of(builder, strip), strict=True):
        builder.store(cell, pointer, align=_FLOAT_BYTES)


@primitive(types.void)
def prefetch(builder: IRBuilder, array: Value, at: Value, stride: Value) -> None:
    """Ask for a strip to be brought to the second-level cache, without waiting for it."""
    byte_pointer = ir.IntType(8).as_pointer()
    function_type = ir.FunctionType(ir.VoidType(), [byte_pointer, _INT32, _INT32, _INT32])
    llvm_prefetch = builder.module.declare_intrinsic("llvm.prefetch.p0", fnty=function_type)
    for_reading = _INT32(0)
    second_level = _INT32(2)
    data_cache = _INT32(1)
    for pointer in _strip_addresses(builder, array, at, stride):
        first_byte = builder.bitcast(pointer, byte_pointer)
        builder.call(llvm_prefetch, [first_byte, for_reading, second_level, data_cache])


@primitive(_STRIP_TYPE)
def conjugate(builder: IRBuilder, strip: Strip) -> Strip:
    """The complex conjugate of a strip."""
    cells = _cells_of(builder, strip)
    return _assemble(builder, [negate(builder, cell, _IMAGINARY_PARTS) for cell in cells])


@primitive(_STRIP_TYPE)
def add_scaled(builder: IRBuilder, total: Strip, factor: Value, strip: Strip) -> Strip:
    """total + factor · strip, for a real factor."""
    factors = broadcast(builder, factor)
    sums = []
    for cell, subtotal in zip(_cells_of(builder, strip), _cells_of(builder, total), strict=True):
        sums.append(fma(builder, factors, cell, subtotal))
    return _assemble(builder, sums)


@primitive(_STRIP_TYPE)
def add_imaginary(builder: IRBuilder, total: Strip, factor: Value, strip: Strip) -> Strip:
    """total + i · factor · strip, for a real factor."""
    # i·(x + iy) = −y + ix, so the parts are swapped and the new real part is negated.
    factors = negate(builder, broadcast(builder, factor), _REAL_PARTS)
    sums = []
    for cell, subtotal in zip(_cells_of(builder, strip), _cells_of(builder, total), strict=True):
        sums.append(fma(builder, factors, swap_parts(builder, cell), subtotal))
    return _assemble(builder, sums)


@primitive(_STRIP_TYPE)
def add_product(builder: IRBuilder, total: Strip, real: Value, imag: Value, strip: Strip) -> Strip:
    """total + (real + i · imag) · strip."""
    real_factors = broadcast(builder, real)
    imaginary_factors = negate(builder, broadcast(builder, imag), _REAL_PARTS)
    sums = []
    for cell, subtotal in zip(_cells_of(builder, strip), _cells_of(builder, total), strict=True):
        subtotal = fma(builder, real_factors, cell, subtotal)
        sums.append(fma(builder, imaginary_factors, swap_parts(builder, cell), subtotal))
    return _assemble(builder, sums)


@primitive(_STRIP_TYPE)
def add_gathered(
    builder: IRBuilder, total: Strip, array: Value, cells: Value, weights: Value, at: Value
) -> Strip:
    """Add weights[at + i] · array[cells[at + i]] to each cell i of `total`. Weights are real."""
    sums = []
    for i, subtotal in enumerate(_cells_of(builder, total)):
        entry = builder.add(at, at.type(i))
        source = address(builder, array, builder.load(builder.gep(cells, [entry])))
        weight = broadcast(builder, builder.load(builder.gep(weights, [entry])))
        sums.append(fma(builder, weight, builder.load(source, align=_FLOAT_BYTES), subtotal))
    return _assemble(builder, sums)


# An *overlap* is the inner product Σ conj(left) · right, over all cells and lanes. While it is
# being summed, a strip holds its partial sums. Cells 0 and 2 collect the products Re·Re and Im·Im,
# which make its real part. Cells 1 and 3 collect Im·Re and Re·Im, which make its imaginary part.


@primitive(_STRIP_TYPE)
def add_overlap(builder: IRBuilder, total: Strip, left: Strip, right: Strip) -> Strip:
    """Add the overlap of two strips to the partial sums in `total`."""
    sums = _cells_of(builder, total)
    pairs = zip(_cells_of(builder, left), _cells_of(builder, right), strict=True)
    for i, (left_cell, right_cell) in enumerate(pairs):
        # Without AVX-512 only cells 0 and 1 are used, so that two overlaps fit in the registers.
        real = 2 * (i % 2) if HAS_AVX512 else 0
        imaginary = real + 1
        sums[real] = fma(builder, left_cell, right_cell, sums[real])
        sums[imaginary] = fma(builder, swap_parts(builder, left_cell), right_cell, sums[imaginary])
    return _assemble(builder, sums)


@primitive(_STRIP_TYPE)
def conjugate_overlap(builder: IRBuilder, total: Strip) -> Strip:
    """The partial sums of the overlap's complex conjugate."""
    sums = _cells_of(builder, total)
    for imaginary in (1, 3):
        sums[imaginary] = builder.fneg(sums[imaginary])
    return _assemble(builder, sums)


@primitive(types.complex128)
def overlap(builder: IRBuilder, total: Strip) -> Value:
    """The complex number whose partial sums `add_overlap` has collected."""
    sums = _cells_of(builder, total)
    real_terms = builder.fadd(sums[0], sums[2])
    imaginary_terms = builder.fadd(sums[1], sums[3])
    real = sum_across(builder, real_terms)
    imaginary = sum_across(builder, negate(builder, imaginary_terms, _REAL_PARTS))
    return _assemble(builder, [real, imaginary], _COMPLEX)
