"""The tensors that a user's function reads: finding them, and putting others in their place.

The graph of its result does not show them all, since `t < τ` leaves no trace there.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode

Pairs = Sequence[tuple[Tensor, Tensor]]

_COMPARISONS = {"lt", "le", "gt", "ge", "__lt__", "__le__", "__gt__", "__ge__"}


class Substitution(TorchFunctionMode):
    """Within it, torch reads the second tensor of each pair in place of the first."""

    def __init__(self, pairs: Pairs = ()) -> None:
        super().__init__()
        self._replacements = {id(old): new for old, new in pairs}
        self.seen: dict[int, Tensor] = {}
        self.compared: list[tuple[Any, ...]] = []  # the operands of each comparison

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict | None = None
    ) -> Any:
        name = getattr(getattr(func, "__self__", None), "__name__", getattr(func, "__name__", ""))
        if name in ("detach", "data"):  # the user wants no gradient through this
            return func(*args, **kwargs or {})
        if name in _COMPARISONS:
            self.compared.append(args)
        return func(*self._swap(args), **{k: self._swap(v) for k, v in (kwargs or {}).items()})

    def _swap(self, value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(self._swap, value))
        if isinstance(value, Tensor):
            value = self._replacements.get(id(value), value)
            self.seen[id(value)] = value
        return value


def tensors_read(call: Callable[[float], Any], times: np.ndarray) -> list[Tensor]:
    """Those that exist before the calls. They turn up again in a second round."""
    first, second = Substitution(), Substitution()
    for watcher in (first, second):
        with watcher:
            for time in times.tolist():
                if isinstance(value := call(time), Tensor):
                    value.clone()
        if not watcher.seen:
            break
    return [tensor for key, tensor in first.seen.items() if key in second.seen]


def thresholds(call: Callable[[float], Any], times: np.ndarray) -> np.ndarray:
    """The trained values with which the time is compared, as τ is in t < τ."""
    found = [np.empty(0)]
    for time in times.tolist():
        with Substitution() as watcher:
            call(time)
        for operands in watcher.compared:
            if any(isinstance(x, float) and x == time for x in operands):
                trained = [x for x in operands if getattr(x, "requires_grad", False)]
                found += [x.double().numpy(force=True).ravel() for x in trained]
    return np.unique(np.concatenate(found))


def trained_tensors(call: Callable[[float], Any], times: np.ndarray) -> list[Tensor]:
    return [
        tensor for tensor in tensors_read(call, times) if tensor.requires_grad and tensor.numel()
    ]
