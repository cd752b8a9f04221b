"""An operator that may depend on time, from any of the forms in which users write one."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays, tensors
from qecnet.solvers.varying import qutip_forms, samples
from qecnet.solvers.varying.factors import Factor, Factors
from qecnet.solvers.varying.functions import Function, with_args
from qecnet.solvers.varying.qutip_forms import Product, is_a

ONLY_FIRST = "with operators that vary in time there are first derivatives only, by backward()"


class Varying(NamedTuple):
    """constant + Σ coefficient(t) · operator + Σ matrix(t).

    `function` gives a flat tensor: a coefficient for each of the k `operators`, and then the n²
    elements of each matrix. `knots` are times at which it is known not to be smooth.
    """

    constant: Tensor  # (..., n, n)
    operators: Tensor | None = None  # (..., k, n, n)
    function: Callable[[float], Tensor] | None = None
    knots: tuple[float, ...] = ()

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
    """The operator `value` on a `device`. Samples belong to `times`, and errors give its `name`."""
    return Reader(times, device).read(value, name)


class Reader:
    """Reads the operators of one equation, which share their `args` and their QuTiP `dims`."""

    def __init__(
        self,
        times: np.ndarray,
        device: torch.device | None,
        args: Mapping[str, Any] | None = None,
        dims: tuple[int, ...] | None = None,
    ) -> None:
        if not isinstance(args, Mapping | None):
            raise InputError(f"args must be a dictionary, but is {args!r}")
        self.times, self.device, self.args, self.dims = times, device, dict(args or {}), dims
        qutip_forms.refuse_feedback(self.args)

    def read(self, value: Any, name: str) -> Varying:
        listed = isinstance(value, list | tuple) and not _is_term(value)
        items = value if listed else [value]
        if not any(_is_term(item) or is_function(item) for item in items):
            if listed and any(map(arrays.is_qobj, value)):
                raise InputError(
                    f"{name} is a list of operators: add them up, or stack them for a batch"
                )
            return Varying(self._operator(value, name))
        fixed, scaled, matrices = list[Tensor](), list[tuple[Tensor, Factor]](), list[Factor]()
        for item in items:
            for operator, products in self._terms(item, name):
                if is_function(operator):
                    matrices += [self._matrix(operator, each, name) for each in products]
                elif products == [Product()]:
                    fixed.append(self._operator(operator, name))
                else:
                    matrix = self._operator(operator, name)
                    scaled += [(matrix, self._scalar(each, name)) for each in products]
        shapes = [x.shape for x in fixed] + [x.shape for x, _ in scaled]
        shapes += [factor.function.shape for factor in matrices if factor.function]
        zero = torch.zeros(_common_shape(shapes, name), dtype=torch.complex128, device=self.device)
        factors = [factor for _, factor in scaled] + matrices
        return Varying(
            sum(fixed, zero),
            torch.stack([x.expand_as(zero) for x, _ in scaled], dim=-3) if scaled else None,
            Factors(factors, self.device) if factors else None,
        )

    def _terms(self, item: Any, name: str) -> list[tuple[Any, list[Product]]]:
        """Operators or functions that give one, each with its coefficient."""
        if _is_term(item):
            own = self._coefficient(item[1], f"a coefficient of {name}")
            terms = self._terms(item[0], name)
            return [(operator, qutip_forms.multiplied(its, own)) for operator, its in terms]
        if is_a(item, "QobjEvo"):
            return qutip_forms.elements(item, self.args, name)
        operator = with_args(item, self.args, name, self.device) if is_function(item) else item
        return [(operator, [Product()])]

    def _coefficient(self, given: Any, name: str) -> list[Product]:
        if is_a(given, "str", "Coefficient", "PPoly", "BSpline") and _is_one_curve(given):
            coefficient = qutip_forms.to_coefficient(given, self.args, self.times[-1], name)
            return qutip_forms.products(coefficient, name)
        if is_a(given, "interp1d") and given.y.ndim == 1:
            return [Product((samples.from_interp1d(given, name),))]
        if isinstance(given, list | tuple) or getattr(given, "ndim", 0) > 0:
            values = tensors.to_tensor(given, name, self.device)
            if tensors.is_transformed(values):
                raise InputError(ONLY_FIRST)
            return [Product((samples.from_values(values, self.times, name),))]
        if isinstance(given, numbers.Number | Tensor | np.ndarray):
            return [Product((samples.constant(tensors.to_tensor(given, name, self.device)),))]
        if not callable(given):
            raise InputError(f"{name} must be a function, samples or a number, but is {given!r}")
        return [Product(calls=(with_args(given, self.args, name, self.device),))]

    def _scalar(self, product: Product, name: str) -> Factor:
        if not product.calls:
            return Factor(product.samples)
        name = f"a coefficient of {name}"
        function = Function(partial(qutip_forms.value_of, product), name, self.device)
        if function.size != 1:
            raise InputError(
                f"{name} must give one number, but gives shape {tuple(function.shape)}"
            )
        return Factor(product.samples, function)

    def _matrix(self, operator: Callable[[float], Any], product: Product, name: str) -> Factor:
        def call(time: float) -> Any:
            value = operator(time)
            if is_a(value, "QobjEvo"):
                raise InputError(f"{name}(t) must give an operator, but gives a QobjEvo")
            if arrays.is_qobj(value):
                self._check_dims(value, f"{name}(t)")
            if not product.calls:
                return value
            factor = qutip_forms.value_of(product, time)
            return tensors.to_tensor(value, name, self.device) * factor

        function = Function(call, name, self.device)
        arrays.check_square(function.shape, f"{name}(t)")
        return Factor(product.samples, function)

    def _check_dims(self, value: Any, name: str) -> None:
        declared = arrays.qobj_dims(value, name)
        arrays.check_qobj_dims(declared, self.dims, name)
        self.dims = max(self.dims or (), declared or (), key=len)

    def _operator(self, value: Any, name: str) -> Tensor:
        if len(shape := getattr(value, "shape", ())) > 1:
            arrays.check_square(shape[-2:], name)
        operator = tensors.to_tensor(value, name, self.device)
        arrays.check_square(operator.shape[-2:], name)
        return operator


def _is_one_curve(coefficient: Any) -> bool:
    """A SciPy spline may hold several."""
    curves = getattr(coefficient, "c", None)
    return curves is None or curves.ndim == 1 + is_a(coefficient, "PPoly")


def _common_shape(shapes: list[torch.Size], name: str) -> torch.Size:
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError:
        raise InputError(f"the operators in {name} must have one shape") from None
