"""`System`: a master equation whose drives and rates can be trained."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse

from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, PathLike, arrays, limits
from qecnet.systems import parts
from qecnet.systems.archive import read_system, save_system
from qecnet.systems.operators import stored_quanta
from qecnet.systems.parts import Control, Dissipator, EngineeredDissipator
from qecnet.systems.recipes import Recipe

_Part = TypeVar("_Part")


class System:
    """Hardware with ideal drives, which obeys dρ/dt = −i[drift + Σ αⱼHⱼ, ρ] + Σ rateₖ 𝒟[Aₖ]ρ.

    Args:
        dims: the number of levels of each mode.
        drift: the Hamiltonian with every drive off, shape (n, n) with n = prod(dims), in rad/µs.
        controls: the drives that may be used.
        dissipators: the decay channels, wanted or not.
        reference: the unprotected states whose fidelity is break-even, shape (d, n). By default
            the lowest levels of the best storage mode, with every other mode in level 0.
        engineered: jump operators that are trained.
        storage: the indices of the modes that hold the code.
        oscillators: the indices of the modes that are truncated oscillators, whose cutoff is to
            be checked. By default, all that may be.
        rebuild: makes the same system for other `dims`, so that the cutoffs can be checked.

    Example:
        A lossy qubit with a drive α σ₋ + h.c.

        >>> import numpy as np
        >>> from qecnet import Control, Dissipator, System
        >>> lower = np.array([[0, 1], [0, 0]])
        >>> system = System(2, np.diag([0, 5]), [Control(lower, 2.0)], [Dissipator(lower, 0.1)])
        >>> system.hamiltonian(np.array([1.5])).real.tolist()
        [[0.0, 1.5], [1.5, 5.0]]
    """

    def __init__(
        self,
        dims: Iterable[int] | int,
        drift: ArrayLike | None = None,
        controls: Iterable[Control] = (),
        dissipators: Iterable[Dissipator] = (),
        reference: ArrayLike | None = None,
        engineered: Iterable[EngineeredDissipator] = (),
        *,
        storage: Iterable[int] | int = (0,),
        oscillators: Iterable[int] | None = None,
        rebuild: Callable[[tuple[int, ...]], "System"] | None = None,
    ) -> None:
        self.dims = arrays.to_dims(dims)
        self.storage = arrays.to_storage(storage, self.dims)
        self.oscillators = arrays.to_modes(oscillators, "oscillators", self.dims)
        if not (rebuild is None or callable(rebuild)):
            raise InputError(f"rebuild must be a function of the dims, but is {rebuild!r}")
        self.rebuild = rebuild
        self.size = math.prod(self.dims)
        self.drift = np.zeros((self.size, self.size), complex)
        if drift is not None:
            self.drift = arrays.to_hamiltonian(drift, "drift", self.dims)
        self.controls = self._checked(controls, Control, "controls")
        self.dissipators = self._checked(dissipators, Dissipator, "dissipators")
        self.engineered = self._checked(engineered, EngineeredDissipator, "engineered")
        channels = len(self.dissipators) + len(self.engineered)
        limits.check_array_size(channels * self.size**2, "the dissipators")
        self.reference = None
        if reference is not None:
            kets = arrays.to_kets(reference, "reference", self.dims, self.storage)
            self.reference = arrays.orthonormalise(kets, "the reference states")

    def _checked(self, given: Iterable[_Part], kind: type, name: str) -> tuple[_Part, ...]:
        checked = parts.checked_parts(given, kind, name)
        for index, part in enumerate(checked):
            arrays.check_square(part.op.shape, f"{name}[{index}]", self.size)
            arrays.check_qobj_dims(part.dims, self.dims, f"{name}[{index}]")
        return checked

    @cached_property
    def quanta(self) -> np.ndarray:
        """The number of quanta that the storage modes hold in each basis state."""
        return stored_quanta(self.dims, self.storage).astype(float)

    @cached_property
    def bounds(self) -> np.ndarray:
        """The bound of each control, in rad/µs."""
        return np.array([control.bound for control in self.controls], float)

    @cached_property
    def is_real(self) -> np.ndarray:
        """Whether each control's amplitude is real."""
        return np.array([control.is_real for control in self.controls], bool)

    @cached_property
    def engineered_elements(self) -> np.ndarray:
        """A row (channel, row, column) for each trainable element of a jump operator."""
        return parts.nonzero_entries(self.engineered)

    @cached_property
    def engineered_bounds(self) -> np.ndarray:
        """The bound on the modulus of each of those elements."""
        rates = np.array([channel.max_rate for channel in self.engineered], float)
        return np.sqrt(rates)[self.engineered_elements[:, 0]]

    @cached_property
    def couplings(self) -> scipy.sparse.coo_array:
        """The matrix C, shape (n², controls), for which H = drift + unflatten(Cα) + h.c."""
        shape = (self.size**2, len(self.controls))
        if not self.controls:
            return scipy.sparse.coo_array(shape, dtype=complex)
        ops = [control.op for control in self.controls]
        columns = np.repeat(np.arange(len(ops)), [op.nnz for op in ops])
        rows = np.concatenate([op.row.astype(np.int64) * self.size + op.col for op in ops])
        values = np.concatenate([c.op.data / (2 if c.is_real else 1) for c in self.controls])
        return scipy.sparse.coo_array((values, (rows, columns)), shape=shape)

    @cached_property
    def decay_ops(self) -> np.ndarray:
        """The dissipators' operators without their rates, shape (k, n, n)."""
        ops = [dissipator.op.toarray() for dissipator in self.dissipators]
        return np.array(ops, complex).reshape(-1, self.size, self.size)

    def hamiltonian(self, amplitudes: np.ndarray) -> np.ndarray:
        """The drift and the drives together.

        Args:
            amplitudes: of each control, shape (m,), in rad/µs.

        Returns:
            Shape (n, n), in rad/µs.
        """
        drive = (self.couplings.tocsr() @ amplitudes).reshape(self.size, self.size)
        return self.drift + drive + drive.conj().T

    def jump_ops(self, rates: Sequence[float] | np.ndarray) -> np.ndarray:
        """The dissipators' operators, each times √rate.

        Args:
            rates: of each dissipator, shape (k,), in 1/µs.

        Returns:
            Shape (k, n, n).
        """
        return np.sqrt(np.asarray(rates, float))[:, None, None] * self.decay_ops

    def idle_jump_ops(self) -> np.ndarray:
        """`jump_ops` with engineered rates at zero, and trainable ones at their lowest."""
        return self.jump_ops([0 if d.engineered else d.bounds[0] for d in self.dissipators])

    def reference_code(self, words: int) -> np.ndarray:
        """The unprotected states that define break-even.

        Args:
            words: the number of code words.

        Returns:
            Kets as rows, shape (words, n).
        """
        if self.reference is None:
            return bare_codes(self.dims, words, self.storage)[0]
        if len(self.reference) != words:
            raise InputError(
                f"the system has {len(self.reference)} reference states, but the code has {words}"
            )
        return self.reference

    def with_controls(self, indices: Iterable[int]) -> "System":
        """The same system with only the controls at these `indices`."""
        controls = [self.controls[index] for index in indices]
        fields = self.drift, controls, self.dissipators, self.reference, self.engineered
        return System(self.dims, *fields, **self.mode_roles())

    def jump_names(self) -> list[str] | None:
        """The user's own names of the dissipators, if there are any."""
        names = [d.name for d in self.dissipators] + [e.name for e in self.engineered]
        return names if any(names) and not isinstance(self.rebuild, Recipe) else None

    def mode_roles(self) -> dict[str, Any]:
        """The keywords that say what the modes are, for a copy or for a `Scheme`."""
        return {"storage": self.storage, "oscillators": self.oscillators, "rebuild": self.rebuild}

    def save(self, path: PathLike) -> None:
        """Write a `.npz` file at `path`, which a config can name as `system.file`."""
        save_system(self, path)

    @staticmethod
    def load(path: PathLike) -> "System":
        """Open the file at `path`, which `save` wrote."""
        return read_system(path, System)

    def __repr__(self) -> str:
        return (
            f"System(dims={self.dims}, {len(self.controls)} controls, "
            f"{len(self.dissipators)} dissipators)"
        )


def lowest_levels(dims: Sequence[int], count: int, first: Sequence[int] = ()) -> np.ndarray:
    """The first `count` basis states, counting up one mode before exciting the next.

    The modes go in their order, after those that are listed as `first`.
    """
    order = [*first, *(mode for mode in range(len(dims)) if mode not in first)]
    levels = np.unravel_index(np.arange(count), [dims[mode] for mode in order], order="F")
    states = np.zeros((count, math.prod(dims)), complex)
    states[np.arange(count), np.ravel_multi_index(np.array(levels)[np.argsort(order)], dims)] = 1
    return states


def bare_codes(dims: Sequence[int], count: int, storage: Sequence[int]) -> list[np.ndarray]:
    """The lowest levels of each storage mode that has enough; or else of all of them together."""
    single = [lowest_levels(dims, count, [mode]) for mode in storage if dims[mode] >= count]
    return single or [lowest_levels(dims, count, storage)]
