"""The controls and dissipators that a `System` is made of."""

from collections.abc import Iterable, Sized
from typing import Any

import numpy as np
import scipy.sparse

from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays


class Control:
    """A drive whose amplitude α is trained.

    A Hermitian `op` adds α·op to the Hamiltonian, with real α. Any other adds α·op + h.c.,
    with complex α.

    Args:
        op: shape (n, n), without a unit.
        bound: on |α|, in rad/µs.
        name: for messages and reports.

    Example:
        >>> from qecnet import Control
        >>> Control([[0, 1], [1, 0]], bound=2.0).is_real  # α σx
        True
        >>> Control([[0, 1], [0, 0]], bound=2.0).is_real  # α σ₋ + h.c.
        False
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
        """The same drive on a cropped `op`. Its amplitude stays real or complex."""
        control = Control(op, self.bound, self.name)
        control.is_real = self.is_real
        return control

    def __repr__(self) -> str:
        return f"Control({self.name or self.op.shape}, bound={self.bound:g})"


class Dissipator:
    """The decay channel rate·𝒟[op], where 𝒟[A]ρ = AρA† − ½{A†A, ρ}.

    Args:
        op: shape (n, n), without the rate.
        rate: in 1/µs.
        bounds: (low, high), within which the rate is trained. By default it is fixed.
        name: for the error budget and for messages.
        engineered: whether it is part of the protection, such as a cat's two-photon pump, and so
            is off for break-even.

    Example:
        >>> from qecnet import Dissipator, System
        >>> reset = Dissipator([[0, 1], [0, 0]], rate=4.0, bounds=(1.0, 9.0))
        >>> reset.trainable
        True
        >>> System(2, dissipators=[reset]).jump_ops([reset.rate]).real.tolist()  # √rate · op
        [[[0.0, 2.0], [0.0, 0.0]]]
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
        """Whether its bounds leave the rate any freedom."""
        return self.bounds[0] < self.bounds[1]

    def __repr__(self) -> str:
        return f"Dissipator({self.name or self.op.shape}, rate={self.rate:g})"


class EngineeredDissipator:
    """A jump operator whose complex elements are themselves trained.

    It stands for a lossy ancilla that is too fast to be worth simulating.

    Args:
        allowed: shape (n, n), not zero at each element that may be used.
        max_rate: the bound on each |element|², in 1/µs.
        name: for the error budget.

    Example:
        A jump that may add one photon to any level.

        >>> import numpy as np
        >>> from qecnet import EngineeredDissipator, System
        >>> system = System(3, engineered=[EngineeredDissipator(np.eye(3, k=-1), max_rate=4.0)])
        >>> system.engineered_bounds.tolist()
        [2.0, 2.0]
    """

    def __init__(self, allowed: ArrayLike, max_rate: float, name: str = "") -> None:
        self.op = arrays.to_sparse(allowed, "an engineered dissipator's allowed elements")
        self.max_rate = arrays.to_number(max_rate, "an engineered dissipator's max_rate")
        self.name = name
        self.dims = arrays.qobj_dims(allowed)


def checked_parts(parts: Iterable[Any], kind: type, name: str) -> tuple:
    """The parts, or a single one, as a tuple. Each must be of that `kind`."""
    parts = tuple(parts) if isinstance(parts, Iterable) else (parts,)
    for index, part in enumerate(parts):
        if not isinstance(part, kind):
            raise InputError(
                f"{name}[{index}] must be a qecnet.{kind.__name__}, but is a {type(part).__name__}"
            )
    return parts


def nonzero_entries(parts: Iterable[Any]) -> np.ndarray:
    """A row (part, row, column) for each element of the parts' operators that is not zero."""
    ops = enumerate(part.op for part in parts)
    listed = [(k, i, j) for k, op in ops for i, j in zip(op.row, op.col, strict=True)]
    return np.array(listed, np.int64).reshape(-1, 3)
