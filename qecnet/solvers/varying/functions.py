"""A user's function of time: how it is called, and with which of `args`."""

import copy
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays, tensors
from qecnet.solvers.varying.captured import Pairs, Substitution


class Function:
    """Any function of time. Nothing is known of it but the values that it gives when called."""

    def __init__(
        self, call: Callable[[float], Any], name: str, device: torch.device | None
    ) -> None:
        self.call, self.name, self.device = call, name, device
        first = tensors.to_tensor(call(0.0), f"{name} at t = 0", device)
        self.shape, self.size = first.shape, first.numel()

    def at(self, times: np.ndarray) -> Tensor:
        """The flattened values, shape (times, size)."""
        values = [self._value(time) for time in times.tolist()]
        if any(isinstance(value, Tensor) for value in values):
            each = [torch.as_tensor(x, dtype=torch.complex128, device=self.device) for x in values]
            stacked = torch.stack([x.reshape(-1) if x.ndim else x[None] for x in each])
        else:
            stacked = torch.as_tensor(np.array(values, complex), device=self.device)
        stacked = stacked.reshape(len(times), self.size)
        if not (finite := np.isfinite(stacked.numpy(force=True)).all(1)).all():
            raise InputError(f"{self.name} at t = {times[~finite][0]:g} contains NaN or infinity")
        return stacked

    def _value(self, time: float) -> Any:
        """A number or a flat copy, as a function may fill the same array again and again."""
        if isinstance(value := self.call(time), float | complex) and self.size == 1:
            return value
        if isinstance(value, Tensor) and value.numel() == self.size == 1 and _is_plain(value):
            return value.item()
        if isinstance(value, Tensor) and value.layout == torch.strided:
            value = value.to(self.device, torch.complex128, copy=True)
        elif not isinstance(value, numbers.Number):
            name = f"{self.name} at t = {time:g}"
            if next(tensors.tensors_in(value), None) is None:
                value = arrays.to_numpy(value, name)
            else:
                value = tensors.to_tensor(value, name, self.device).clone()
        shape = getattr(value, "shape", ())
        if shape != self.shape and not self.size == np.prod(shape) == 1:
            raise InputError(
                f"{self.name} has shape {tuple(self.shape)} at t = 0, "
                f"but {tuple(shape)} at t = {time:g}"
            )
        return value.reshape(()) if shape and self.size == 1 else value

    def with_tensors(self, pairs: Pairs) -> "Function":
        """The same function, reading the second tensor of each pair in place of the first."""

        def call(time: float) -> Any:
            with Substitution(pairs):
                value = self.call(time)
                return value.clone() if isinstance(value, Tensor) else value

        changed = copy.copy(self)
        changed.call = call
        return changed


def _is_plain(tensor: Tensor) -> bool:
    return not (tensor.requires_grad or tensors.is_transformed(tensor))


def with_args(
    function: Callable[..., Any], args: Mapping[str, Any], name: str, device: torch.device | None
) -> Callable[[float], Any]:
    """It is given a float; or a tensor, if it is a module or cannot take a float."""
    signed = function.forward if isinstance(function, torch.nn.Module) else function
    extra, named = _arguments(signed, args, name)

    def of_time(time: float) -> Any:
        if isinstance(function, torch.nn.Module):
            like = next(function.parameters(), torch.zeros((), dtype=torch.float64))
            return function(like.real.new_tensor([time]), *extra, **named)
        try:
            return function(time, *extra, **named)
        except (TypeError, AttributeError):
            return function(torch.tensor(time, dtype=torch.float64, device=device), *extra, **named)

    def call(time: float) -> Any:
        try:
            return of_time(time)
        except KeyError as error:
            if not (extra or "args" in named):
                raise
            raise InputError(f"{name} reads {error}, which is not in `args`") from error

    return call


def _arguments(
    function: Callable[..., Any], args: Mapping[str, Any], name: str
) -> tuple[list[Any], dict[str, Any]]:
    """As in QuTiP, f(t, args) gets the dictionary, and f(t, a, b) the entries that it names."""
    try:
        every = list(inspect.signature(function).parameters.values())
    except (TypeError, ValueError):  # a compiled function
        return [], {}
    own = {p.name: p for p in every[1:] if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}
    if list(own) == ["args"] and "args" not in args:
        default, is_named = own["args"].default, own["args"].kind is own["args"].KEYWORD_ONLY
        if isinstance(default, Mapping):
            args = {**default, **args} if args else default
        elif not args and default is not None and default is not inspect.Parameter.empty:
            return [], {}
        return ([], {"args": args}) if is_named else ([args], {})
    if missing := [key for key, p in own.items() if p.default is p.empty and key not in args]:
        raise InputError(
            f"{name} takes {missing[0]!r}, which is not in `args`. Add it there, or write the "
            "function as f(t, args) to get the whole dictionary"
        )
    takes_all = any(p.kind is p.VAR_KEYWORD for p in every)
    return [], {key: value for key, value in args.items() if takes_all or key in own}
