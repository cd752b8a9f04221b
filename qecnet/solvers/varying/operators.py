"""An operator that may depend on time, from any of the forms in which users write one."""

import inspect
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays, limits, tensors

Function = Callable[[float], Tensor]


class Varying(NamedTuple):
    """constant + Σ coefficient(t) · operator; without `operators`, constant + a matrix function."""

    constant: Tensor  # (..., n, n)
    operators: Tensor | None = None  # (..., k, n, n)
    function: Function | None = None  # flat: the k coefficients, or the n² elements
    knots: tuple[float, ...] = ()  # of sampled coefficients

    def of_batch(self, shape: tuple[int, ...], index: tuple[int, ...]) -> "Varying":
        constant = self.constant.expand(*shape, -1, -1)[index]
        each = None if self.operators is None else self.operators.expand(*shape, -1, -1, -1)[index]
        return self._replace(constant=constant, operators=each)


def is_function(value: Any) -> bool:
    return callable(value) and not arrays.is_qobj(value)


def _is_term(value: Any) -> bool:
    """[operator, coefficient]"""
    if not (isinstance(value, list | tuple) and len(value) == 2):
        return False
    is_operator = [len(getattr(part, "shape", ())) > 1 for part in value]
    return is_operator[0] and not is_operator[1] and not _is_term(value[1])


def to_varying(value: Any, name: str, times: np.ndarray, device: torch.device | None) -> Varying:
    if is_function(value):
        function = _checked(value, name, device)
        arrays.check_square((first := function(0.0)).shape, f"{name}(t)")
        return Varying(torch.zeros_like(first), None, lambda t: function(t).reshape(first.numel()))
    listed = isinstance(value, list | tuple)
    if not (_is_term(value) or (listed and any(map(_is_term, value)))):
        if listed and any(map(arrays.is_qobj, value)):
            raise InputError(
                f"{name} is a list of operators: add them up, or stack them for a batch"
            )
        return Varying(_operator(value, name, device))
    terms = [value] if _is_term(value) else value
    operators = [_operator(term[0] if _is_term(term) else term, name, device) for term in terms]
    try:
        operators = list(torch.broadcast_tensors(*operators))
    except RuntimeError:
        raise InputError(f"the operators in {name} must have one shape") from None
    varies = [_is_term(term) for term in terms]
    given = [term[1] for term in terms if _is_term(term)]
    each = [_coefficient(c, f"a coefficient of {name}", times, device) for c in given]
    pairs = list(zip(operators, varies, strict=True))
    return Varying(
        sum((op for op, moves in pairs if not moves), torch.zeros_like(operators[0])),
        torch.stack([op for op, moves in pairs if moves], dim=-3),
        lambda t: torch.stack([coefficient(t) for coefficient in each]),
        tuple(times.tolist()) if any(map(_is_sampled, given)) else (),
    )


def _operator(value: Any, name: str, device: torch.device | None) -> Tensor:
    if len(shape := getattr(value, "shape", ())) > 1:
        arrays.check_square(shape[-2:], name)
    operator = tensors.to_tensor(value, name, device)
    arrays.check_square(operator.shape[-2:], name)
    return operator


def _is_sampled(coefficient: Any) -> bool:
    return isinstance(coefficient, list | tuple) or getattr(coefficient, "ndim", 0) > 0


def _coefficient(given: Any, name: str, times: np.ndarray, device: torch.device | None) -> Function:
    if isinstance(given, str):
        import qutip

        given = qutip.coefficient(given)
    if _is_sampled(given):
        return _spline(tensors.to_tensor(given, name, device), name, times)
    if isinstance(given, numbers.Number | Tensor):
        value = tensors.to_tensor(given, name, device)
        return lambda t: value
    if not callable(given):
        raise InputError(f"{name} must be a function, samples or a number, but is {given!r}")
    function = _checked(given, name, device)
    if function(0.0).numel() != 1:
        raise InputError(
            f"{name} must give one number, but gives shape {tuple(function(0.0).shape)}"
        )
    return lambda t: function(t).reshape(())


def _spline(samples: Tensor, name: str, times: np.ndarray) -> Function:
    """QuTiP's reading: a cubic spline through the samples at `times`, constant outside them."""
    from scipy.interpolate import make_interp_spline

    if samples.shape != times.shape or not np.diff(times).all():
        raise InputError(
            f"{name} must have a sample for each of the {len(times)} times, which must differ; "
            f"but has shape {tuple(samples.shape)}"
        )
    limits.check_array_size(len(times) ** 2 * samples.requires_grad, f"the gradient of {name}")
    data = np.eye(len(times)) if samples.requires_grad else samples.numpy(force=True)
    spline = make_interp_spline(times, data, min(3, len(times) - 1))

    def at(time: float) -> Tensor:
        value = torch.as_tensor(spline(np.clip(time, times[0], times[-1]))).to(samples)
        return value @ samples if samples.requires_grad else value

    return at


def _checked(function: Callable[..., Any], name: str, device: torch.device | None) -> Function:
    """It is given a float; or a tensor, if it is a module or cannot take a float."""
    extra: list[dict] = [{}] if inspect.isfunction(function) and _wants_args(function) else []

    def call(time: float) -> Any:
        if isinstance(function, torch.nn.Module):
            like = next(function.parameters(), torch.zeros((), dtype=torch.float64))
            return function(like.real.new_tensor([time]))
        try:
            return function(time, *extra)
        except (TypeError, AttributeError):
            return function(torch.tensor(time, dtype=torch.float64, device=device), *extra)

    return lambda time: tensors.to_tensor(call(time), f"{name} at t = {time:g}", device)


def _wants_args(function: Callable[..., Any]) -> bool:
    """As QuTiP's older f(t, args) does."""
    return list(inspect.signature(function).parameters)[1:] == ["args"]
