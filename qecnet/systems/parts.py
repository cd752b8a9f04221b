"""The controls and dissipators that a `System` is made of."""

from collections.abc import Sized

import scipy.sparse

from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.inputs.arrays import ArrayLike


class Control:
    """A drive whose amplitude α is trained, with |α| ≤ `bound` (rad/µs).

    A Hermitian `op` adds α·op to the Hamiltonian, with real α. Any other adds α·op + h.c.,
    with complex α.
    """

    def __init__(self, op: ArrayLike, bound: float, name: str = "") -> None:
        self.op = arrays.to_sparse(op, "a control's op")
        self.bound = arrays.to_number(bound, "a control's bound")
        self.name = name
        self.dims = arrays.qobj_dims(op)
        if not self.op.nnz:
            raise InputError("a control's op must not be zero")
        rows, columns = self.op.row, self.op.col
        triangular = (rows < columns).all() or (rows > columns).all()  # the common, quick case
        self.is_real = not triangular and arrays.is_hermitian(self.op)

    def on(self, op: scipy.sparse.coo_array) -> "Control":
        """The same drive with fewer elements. Its amplitude stays real or complex."""
        control = Control(op, self.bound, self.name)
        control.is_real = self.is_real
        return control

    def __repr__(self) -> str:
        return f"Control({self.name or self.op.shape}, bound={self.bound:g})"


class Dissipator:
    """The decay channel rate·𝒟[op], with the rate in 1/µs.

    With `bounds=(low, high)` the rate is trained within them, starting from `rate`. One that
    is `engineered` is part of the protection, such as a cat's two-photon pump, and is off for
    break-even.
    """

    def __init__(
        self,
        op: ArrayLike,
        rate: float,
        bounds: tuple[float, float] | None = None,
        name: str = "",
        *,
        engineered: bool = False,
    ) -> None:
        self.engineered = bool(engineered)
        self.op = arrays.to_sparse(op, "a dissipator's op")
        self.rate = arrays.to_number(rate, "a dissipator's rate", allow_zero=True)
        self.name = name
        self.dims = arrays.qobj_dims(op)
        if bounds is not None and not (isinstance(bounds, Sized) and len(bounds) == 2):
            raise InputError(f"a dissipator's bounds must be (low, high), but are {bounds!r}")
        low, high = (
            arrays.to_number(limit, "a dissipator's bounds", allow_zero=True)
            for limit in (bounds if bounds is not None else (self.rate, self.rate))
        )
        if not low <= self.rate <= high:
            raise InputError(f"the rate {self.rate:g} lies outside its bounds ({low:g}, {high:g})")
        self.bounds = (low, high)

    @property
    def trainable(self) -> bool:
        return self.bounds[0] < self.bounds[1]

    def __repr__(self) -> str:
        return f"Dissipator({self.name or self.op.shape}, rate={self.rate:g})"


class EngineeredDissipator:
    """A jump operator that is itself trained: any of the elements that `allowed` marks.

    Each of them is complex, with |element|² ≤ `max_rate`. It stands for a lossy ancilla that is
    too fast to be worth simulating.
    """

    def __init__(self, allowed: ArrayLike, max_rate: float, name: str = "") -> None:
        self.op = arrays.to_sparse(allowed, "an engineered dissipator's allowed elements")
        self.max_rate = arrays.to_number(max_rate, "an engineered dissipator's max_rate")
        self.name = name
        self.dims = arrays.qobj_dims(allowed)
