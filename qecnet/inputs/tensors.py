"""Validation of users' tensors, which keeps their gradients and works under `torch.func`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

from qecnet.errors import InputError
from qecnet.inputs import arrays, limits


def tensors_in(value: Any) -> Iterator[Tensor]:
    if isinstance(value, Tensor):
        yield value
    elif arrays.is_nested(value):
        for item in value:
            yield from tensors_in(item)


def is_wrapped(tensor: Tensor) -> bool:
    """Whether a `torch.func` transform holds it, so that it has no data of its own."""
    return torch.func.debug_unwrap(tensor, recurse=False) is not tensor


def is_transformed(*tensors: Tensor) -> bool:
    """Whether `torch.func` or forward-mode differentiation is at work on any of them."""
    return any(is_wrapped(x) or forward_ad.unpack_dual(x).tangent is not None for x in tensors)


def largest(tensor: Tensor) -> float:
    """The largest element, also over the batch of a `vmap`."""
    return float(torch.func.debug_unwrap(tensor.detach().max()).detach().max().item())


def values_of(tensor: Tensor, what: str) -> np.ndarray:
    """The values as a NumPy array, for an inner optimisation that needs no gradient."""
    if is_wrapped(tensor):
        raise InputError(
            f"{what} works with backward() and torch.autograd, but not under torch.func"
        )
    return tensor.numpy(force=True)


def to_tensor(value: Any, name: str, device: torch.device | None) -> Tensor:
    """A finite complex128 tensor, whose gradient reaches every tensor within `value`."""
    if isinstance(value, Tensor):
        limits.check_array_size(value.numel(), name)
        dense = value if value.layout == torch.strided else value.to_dense()
        tensor = dense.to(device, torch.complex128)
        if tensor.numel() and largest((~torch.isfinite(tensor)).double()):
            raise InputError(f"{name} contains NaN or infinity")
        return tensor
    if next(tensors_in(value), None) is None:
        return torch.as_tensor(arrays.to_numpy(value, name), device=device)
    items = [to_tensor(item, name, device) for item in value]
    if len({item.shape for item in items}) > 1:
        raise InputError(f"{name} must be an array of numbers with one shape")
    return torch.stack(items)


def check_hermitian(matrices: Tensor, name: str) -> None:
    if not is_wrapped(matrices):
        arrays.check_hermitian(matrices.numpy(force=True), name)
    elif largest((matrices - matrices.mH).abs()) > 1e-12 * largest(matrices.abs()):
        raise InputError(f"{name} must be Hermitian; under torch.func, to double precision")
