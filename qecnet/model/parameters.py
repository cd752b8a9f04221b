"""Free, dimensionless parameters for quantities that are constrained.

Each module holds one real `nn.Parameter`, and every value of it is allowed. Bounded quantities go
through a sine, which reaches the bound (as good schemes do) where tanh would only approach it.
Given a schedule's `basis`, the parameter has an axis of coefficients after its first, and the
value has an axis of slices before its first.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn

from qecnet.errors import InputError
from qecnet.systems import Dissipator

# The sine is flat on the bound. A value set there starts just inside, so that it can leave again.
_JUST_INSIDE = 1 - 1e-12
_WEAK = 0.01  # of the bound


def _assign(parameter: Tensor, values: np.ndarray) -> None:
    tensor = torch.from_numpy(np.ascontiguousarray(values))
    with torch.no_grad():
        parameter.copy_(torch.view_as_real(tensor) if tensor.is_complex() else tensor)


def bounded(free: Tensor, bounds: Tensor | float) -> Tensor:
    """bound · sin|u| · u/|u|, of complex `free` values u."""
    return free * (bounds * torch.sinc(free.abs() / math.pi))


def unbounded(values: np.ndarray, bounds: np.ndarray | float) -> np.ndarray:
    """The inverse of `bounded`. Values past the bound are clipped to it."""
    return np.arcsin(np.minimum(abs(values) / bounds, _JUST_INSIDE)) * np.exp(1j * np.angle(values))


class Constants(nn.Module):
    """Arrays as tensors that move with the model, and are no part of its `state_dict`."""

    def __init__(self, **arrays: np.ndarray | None) -> None:
        super().__init__()
        self.add(**arrays)

    def add(self, **arrays: np.ndarray | None) -> None:
        for name, value in arrays.items():
            tensor = None if value is None else torch.from_numpy(value)
            self.register_buffer(name, tensor, persistent=False)


class CodeWords(nn.Module):
    """Orthonormal rows, made from free ones by Gram–Schmidt; if given, on `states` alone."""

    def __init__(self, words: int, size: int, states: np.ndarray | None = None) -> None:
        super().__init__()
        self.size, self.states = size, states
        free = size if states is None else len(states)
        self.raw = nn.Parameter(torch.zeros(words, free, 2, dtype=torch.float64))

    def forward(self) -> Tensor:
        rows = torch.view_as_complex(self.raw)
        factor = torch.linalg.cholesky_ex(rows @ rows.mH).L
        code = torch.linalg.solve_triangular(factor, rows, upper=False)
        if self.states is None:
            return code
        states = torch.as_tensor(self.states, device=code.device)
        return code.new_zeros((len(code), self.size)).index_copy(1, states, code)

    def set(self, code: np.ndarray) -> None:
        if self.states is not None:
            if abs(np.delete(code, self.states, axis=1)).max(initial=0) > 1e-7:
                raise InputError("on a device, the code words must leave other modes in level 0")
            code = code[:, self.states]
        _assign(self.raw, code.astype(complex))


class _Scheduled(Constants):
    basis: Tensor | None

    def __init__(self, shape: tuple[int, ...], basis: np.ndarray | None, trainable: bool) -> None:
        super().__init__()
        if basis is not None:
            shape = (shape[0], basis.shape[1], *shape[1:])
        if trainable:
            self.raw: Tensor = nn.Parameter(torch.zeros(shape, dtype=torch.float64))
        else:  # so that every parameter of a model gets a gradient
            self.add(raw=np.zeros(shape))
        self.add(basis=basis)

    def _free(self) -> Tensor:
        return self.raw if self.basis is None else torch.tensordot(self.basis, self.raw, ([1], [1]))

    def _set_free(self, free: np.ndarray) -> None:
        if self.basis is not None:
            basis = self.basis.numpy(force=True)
            free = (np.linalg.pinv(basis) @ np.broadcast_to(free, (len(basis), len(self.raw)))).T
        _assign(self.raw, free)


class Amplitudes(_Scheduled):
    """α = bound · sin|u| · u/|u|, so that the modulus is bounded and the phase is free.

    Calling it gives α, shape (m,); with a schedule, (slices, m).

    Args:
        bounds: of each modulus, shape (m,), in rad/µs.
        is_real: whether each amplitude is real, shape (m,).
        basis: of a schedule, shape (slices, coefficients); or None.

    Example:
        A value past its bound is clipped, and keeps its phase.

        >>> import numpy as np
        >>> from qecnet.model import Amplitudes
        >>> amplitudes = Amplitudes(np.array([2.0, 2.0]), np.array([False, False]), None)
        >>> amplitudes.set(np.array([1.0, 5.0j]))
        >>> np.allclose(amplitudes().detach().numpy(), [1.0, 2.0j])
        True
    """

    bounds: Tensor
    in_use: Tensor

    def __init__(self, bounds: np.ndarray, is_real: np.ndarray, basis: np.ndarray | None) -> None:
        super().__init__((len(bounds), 2), basis, trainable=len(bounds) > 0)
        in_use = np.column_stack([np.ones(len(bounds)), ~is_real])  # real and imaginary parts
        self.add(bounds=np.array(bounds, float), in_use=in_use)

    def forward(self) -> Tensor:
        """α in rad/µs, shape (m,); with a schedule, (slices, m)."""
        u = torch.view_as_complex((self._free() * self.in_use).contiguous())
        return bounded(u, self.bounds)

    def set(self, amplitudes: np.ndarray) -> None:
        """Set α. Values past the bound are clipped to it.

        Args:
            amplitudes: shape (m,), in rad/µs; with a schedule, also (slices, m).
        """
        self._set_free(unbounded(amplitudes, self.bounds.numpy(force=True)))

    def randomise(self, rng: np.random.Generator) -> None:
        """Weak amplitudes, with phases drawn from `rng`."""
        bounds = self.bounds.numpy()
        self.set(_WEAK * bounds * np.exp(2j * np.pi * rng.random(len(bounds))))


class Rates(_Scheduled):
    """√rate of each dissipator. A trainable one swings with sin(u) between its bounds.

    The root is what enters a jump operator, and unlike the rate it stays smooth at zero.
    """

    middle: Tensor
    swing: Tensor

    def __init__(self, dissipators: tuple[Dissipator, ...], basis: np.ndarray | None) -> None:
        low, high = np.sqrt([d.bounds for d in dissipators]).reshape(-1, 2).T
        super().__init__((len(low),), basis, trainable=bool((high > low).any()))
        self.add(middle=(high + low) / 2, swing=(high - low) / 2)
        self.set(np.array([dissipator.rate for dissipator in dissipators]))

    def forward(self) -> Tensor:
        return self.middle + self.swing * torch.sin(self._free())

    def set(self, rates: np.ndarray) -> None:
        """Values past the bounds are clipped to them."""
        middle, swing = self.middle.numpy(force=True), self.swing.numpy(force=True)
        fraction = (np.sqrt(rates) - middle) / np.where(swing > 0, swing, np.inf)
        self._set_free(np.arcsin(np.clip(fraction, -_JUST_INSIDE, _JUST_INSIDE)))
