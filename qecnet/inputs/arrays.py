"""Validation of users' numbers: QuTiP, SciPy, NumPy or torch in, checked NumPy out."""

import math
import numbers
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from qecnet.errors import InputError
from qecnet.inputs import limits

ArrayLike = Any  # a Qobj, a NumPy or SciPy array, a tensor, or nested lists

_HERMITIAN_TOLERANCE = 5e-7  # relative to the largest element; admits single-precision rounding


def is_qobj(value: object) -> bool:
    return hasattr(value, "full") and hasattr(value, "dims")


def is_nested(value: object) -> bool:
    """A list, a tuple, or an array of objects, such as QuTiP's `eigenstates` returns."""
    of_objects = isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0
    return of_objects or isinstance(value, list | tuple)


def qobj_dims(value: ArrayLike, name: str = "an operator") -> tuple[int, ...] | None:
    """The tensor structure that QuTiP kets or operators declare; None for plain arrays."""
    if is_nested(value):
        declared = [qobj_dims(item, name) for item in value if not isinstance(item, numbers.Number)]
        dims = max(filter(None, declared), key=len, default=None)
        for each in declared:
            check_qobj_dims(each, dims, name)
        return dims
    if not is_qobj(value) and type(value).__name__ != "QobjEvo":
        return None
    if value.type in ("super", "operator-ket", "operator-bra"):
        raise InputError(
            f"{name} is a QuTiP object of type {value.type!r}. Give the Hamiltonian, the jump "
            "operators and the states themselves, not a Liouvillian or a vectorised operator"
        )
    rows, columns = map(tuple, value.dims)
    if value.isoper:
        check_qobj_dims(columns, rows, name)
    return columns if value.isbra else rows


def _note_gradient(value: Any, name: str) -> None:
    if getattr(value, "requires_grad", False) and sys.modules["torch"].is_grad_enabled():
        warnings.warn(
            f"{name} requires a gradient, but is copied as plain numbers and will get none. Detach "
            "it; or to train it, use a Control, a Dissipator with bounds, or qecnet.evolve",
            stacklevel=4,
        )


def check_qobj_dims(
    declared: tuple[int, ...] | None, dims: Sequence[int] | None, name: str
) -> None:
    """Catch swapped tensor factors, which no shape can show. A single factor always passes."""
    if declared and dims and min(len(declared), len(dims)) > 1 and declared != tuple(dims):
        raise InputError(f"{name} has QuTiP dims {list(declared)}, but {list(dims)} are expected")


def to_numpy(value: ArrayLike, name: str) -> np.ndarray:
    """A finite complex128 copy."""
    shape = getattr(value, "shape", ())
    qobj_dims(value if is_qobj(value) else None, name)
    _note_gradient(value, name)
    if is_qobj(value) or scipy.sparse.issparse(value):
        limits.check_dimension(max(shape), name)
        value = value.full() if is_qobj(value) else value.toarray()
    elif hasattr(value, "detach"):
        limits.check_array_size(math.prod(shape), name)
        value = value.detach().to_dense().cpu().resolve_conj().resolve_neg().numpy()
    elif is_nested(value) and not all(isinstance(x, numbers.Number) for x in value):
        value = [to_numpy(item, name) for item in value]
    else:
        limits.check_array_size(math.prod(shape), name)
    try:
        if value is None or isinstance(value, str):
            raise TypeError(f"got {value!r}")
        array = np.array(value, dtype=np.complex128, order="C")
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers with one shape ({error})") from None
    check_finite(array, name)
    return array


def check_finite(array: np.ndarray, name: str) -> None:
    if not np.isfinite(array).all():
        raise InputError(f"{name} contains NaN or infinity")


def check_square(shape: Sequence[int], name: str, size: int | None = None) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or size not in (None, shape[0]) or not shape[0]:
        wanted = "(n, n)" if size is None else f"({size}, {size})"
        raise InputError(f"{name} must have shape {wanted}, but has shape {tuple(shape)}")
    limits.check_dimension(shape[0], name)


def to_operator(value: ArrayLike, name: str, dims: Sequence[int] | None = None) -> np.ndarray:
    """A dense square matrix, on the space `dims` if that is given."""
    check_qobj_dims(qobj_dims(value, name), dims, name)
    size = math.prod(dims) if dims else None
    if hasattr(value, "shape"):
        check_square(value.shape, name, size)
    matrix = to_numpy(value, name)
    check_square(matrix.shape, name, size)
    return matrix


def to_sparse(value: ArrayLike, name: str) -> scipy.sparse.coo_array:
    """A sparse square matrix without stored zeros. Sparse input is never made dense."""
    if is_qobj(value):
        qobj_dims(value, name)
        value = value.to("csr").data_as("csr_matrix")
    if not scipy.sparse.issparse(value):
        value = to_operator(value, name)
    check_square(value.shape, name)
    matrix = scipy.sparse.coo_array(value, dtype=np.complex128, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    check_finite(matrix.data, name)
    return matrix


def is_hermitian(matrix: Any) -> bool:
    """For a dense or sparse matrix, or a dense stack of matrices."""
    adjoint = matrix.conj().T if matrix.ndim == 2 else matrix.conj().swapaxes(-1, -2)
    return bool(abs(matrix - adjoint).max() <= _HERMITIAN_TOLERANCE * abs(matrix).max())


def _is_only_rounding(matrix: np.ndarray, skew: np.ndarray) -> bool:
    """Large energies must not hide a small decay rate, or a weak drive that lacks its h.c."""
    if abs(skew).max() <= 1e-13 * abs(matrix).max():
        return True
    couplings = abs(matrix * (1 - np.eye(matrix.shape[-1]))).max()
    if abs(skew).max() > _HERMITIAN_TOLERANCE * couplings + 1e-13 * abs(matrix).max():
        return False
    if (matrix.astype(np.complex64) == matrix).all():
        return True
    trace = abs(np.einsum("...ii", skew)).max()
    one_signed = trace > 0.9 * np.linalg.norm(skew, axis=(-2, -1)).max()
    one_sided = abs(matrix[matrix.swapaxes(-1, -2) == 0]).max(initial=0) > 1e-13 * couplings
    return not (one_signed or one_sided)


def check_hermitian(matrix: np.ndarray, name: str) -> None:
    if not _is_only_rounding(matrix, skew := matrix - matrix.conj().swapaxes(-1, -2)):
        gap = abs(skew)
        *_, i, j = np.unravel_index(gap.argmax(), gap.shape)
        raise InputError(
            f"{name} must be Hermitian, but element ({i}, {j}) differs from the conjugate of "
            f"({j}, {i}) by {gap.max():.3g}. Is an h.c. missing? Decay belongs in a jump operator."
        )


def to_hamiltonian(value: ArrayLike, name: str, dims: Sequence[int] | None = None) -> np.ndarray:
    matrix = to_operator(value, name, dims)
    check_hermitian(matrix, name)
    return (matrix + matrix.conj().T) / 2


def to_operators(operators: ArrayLike, name: str, dims: Sequence[int]) -> np.ndarray:
    """A stack of dense operators, shape (k, n, n)."""
    size = math.prod(dims)
    if getattr(operators, "ndim", 3) != 3 and np.size(operators):
        shape = np.shape(operators)
        raise InputError(f"{name} must have shape (k, {size}, {size}), but has shape {shape}")
    stack = [to_operator(op, f"{name}[{i}]", dims) for i, op in enumerate(operators)]
    return np.array(stack, complex).reshape(-1, size, size)


def to_generators(
    hamiltonian: ArrayLike, jump_ops: ArrayLike, dims: Sequence[int]
) -> tuple[np.ndarray, np.ndarray]:
    """H and the jump operators, which may both have a first axis of slices of time."""
    if getattr(hamiltonian, "ndim", 2) != 3:
        checked = to_hamiltonian(hamiltonian, "hamiltonian", dims)
        return checked, to_operators(jump_ops, "jump_ops", dims)
    if np.ndim(jump_ops) != 4 or not 0 < len(hamiltonian) == len(jump_ops):
        raise InputError(
            f"with {len(hamiltonian)} slices of hamiltonian, jump_ops must have shape "
            f"({len(hamiltonian)}, k, n, n), but has shape {np.shape(jump_ops)}"
        )
    each = [to_generators(*pair, dims) for pair in zip(hamiltonian, jump_ops, strict=True)]
    return np.array([h for h, _ in each]), np.array([jumps for _, jumps in each])


def to_unitary(value: ArrayLike, name: str, size: int | None = None) -> np.ndarray:
    matrix = to_operator(value, name, [size] if size else None)
    if abs(matrix @ matrix.conj().T - np.eye(len(matrix))).max() > 1e-6:
        raise InputError(f"{name} must be unitary")
    return matrix


def to_kets(
    states: ArrayLike, name: str, dims: Sequence[int], storage: Sequence[int] = (0,)
) -> np.ndarray:
    """States as rows, shape (d, n). Kets of the `storage` modes get the others in level 0."""
    stored = [dims[mode] for mode in storage]
    if is_qobj(states):
        states = [states]
    if is_nested(states):
        for state in states:
            if qobj_dims(state) != tuple(stored):
                check_qobj_dims(qobj_dims(state), dims, name)
    kets = to_numpy(states, name)
    if kets.ndim == 3 and kets.shape[2] == 1:
        kets = kets[:, :, 0]
    kets = np.atleast_2d(kets)
    size = math.prod(dims)
    if kets.ndim != 2 or kets.shape[1] not in (size, math.prod(stored)):
        raise InputError(f"{name} must have shape (d, {size}), but has shape {kets.shape}")
    if kets.shape[1] == size:
        return kets
    whole = np.zeros((len(kets), size), complex)
    whole[:, storage_states(dims, storage)] = kets
    return whole


def storage_states(dims: Sequence[int], storage: Sequence[int]) -> np.ndarray:
    """The basis states in which only the `storage` modes are excited."""
    chosen = tuple(slice(None) if mode in storage else 0 for mode in range(len(dims)))
    return np.arange(math.prod(dims)).reshape(dims)[chosen].ravel()


def to_modes(modes: Iterable[int] | int | None, name: str, dims: Sequence[int]) -> Any:
    """Distinct indices of modes, in increasing order. None stays None."""
    if modes is None:
        return None
    listed = list(modes) if isinstance(modes, Iterable) else [modes]
    found = sorted(to_count(mode, f"each of {name}", least=0) for mode in listed)
    if max(found, default=0) >= len(dims) or len(set(found)) < len(found):
        raise InputError(
            f"{name} must list different modes, from 0 to {len(dims) - 1}, but is {tuple(listed)}"
        )
    return tuple(found)


def to_storage(storage: Iterable[int] | int, dims: Sequence[int]) -> tuple[int, ...]:
    if not (modes := to_modes(storage, "storage", dims)):
        raise InputError("storage must list at least one mode")
    return modes


def orthonormalise(kets: np.ndarray, name: str) -> np.ndarray:
    """Gram–Schmidt on the rows, refusing rows that are linearly dependent."""
    q, r = np.linalg.qr(kets.T)
    lengths = np.diagonal(r)
    if len(lengths) < len(kets) or (abs(lengths) <= 1e-7 * np.linalg.norm(kets, axis=1)).any():
        raise InputError(f"{name} must be linearly independent, and none may be zero")
    return np.ascontiguousarray((q * lengths / abs(lengths)).T)


def to_real(value: Any, name: str) -> float:
    """A finite real number."""
    _note_gradient(value, name)
    value = value.detach() if hasattr(value, "detach") else value
    try:
        if isinstance(value, str | bool | complex | np.complexfloating):
            raise TypeError
        number = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"{name} must be a real number, but is {value!r}") from None
    if not math.isfinite(number):
        raise InputError(f"{name} must be finite, not NaN or infinity, but is {number}")
    return number


def to_number(value: Any, name: str, *, allow_zero: bool = False) -> float:
    """A finite, positive (or non-negative) real number."""
    number = to_real(value, name)
    if number < 0 or (number == 0 and not allow_zero):
        wanted = "must not be negative" if allow_zero else "must be positive"
        raise InputError(f"{name} {wanted}, but is {number:g}")
    return number


def to_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}, but is {value!r}")
    return int(value)


def to_index(value: Any, name: str, count: int) -> int:
    """A place among `count` things. A negative one counts from the end, as in a list."""
    is_whole = hasattr(value, "__index__") and not isinstance(value, bool)
    if not is_whole or not -count <= value < count:
        raise InputError(f"{name} must be an index from 0 to {count - 1}, but is {value!r}")
    return int(value) % count


def to_dims(dims: Iterable[int] | int) -> tuple[int, ...]:
    sizes = list(dims) if isinstance(dims, Iterable) else [dims]
    if not sizes:
        raise InputError("dims must list at least one mode")
    checked = tuple(to_count(size, "each of dims") for size in sizes)
    limits.check_dimension(math.prod(checked), f"dims {checked}")
    return checked


def to_times(times: ArrayLike) -> np.ndarray:
    """Real, sorted, non-negative times."""
    array = to_numpy(list(times) if isinstance(times, range) else times, "times")
    if array.ndim != 1 or not len(array):
        raise InputError(f"times must have shape (m,) with m ≥ 1, but has shape {array.shape}")
    if array.imag.any() or (array.real < 0).any():
        raise InputError("times must be real and not negative: the initial state is at t = 0")
    if (np.diff(array.real) < 0).any():
        raise InputError("times must be sorted in increasing order")
    return array.real.copy()
