"""QuTiP's coefficients and `QobjEvo`s, taken apart so that their sample times can be used.

QuTiP has no public way to the parts of a coefficient, so they are read from what it pickles.
"""

import itertools
import re
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch

from qecnet.errors import InputError
from qecnet.solvers.varying import samples
from qecnet.solvers.varying.samples import Samples


class Product(NamedTuple):
    """Of sampled coefficients and of functions. A coefficient is a sum of these."""

    samples: tuple[Samples, ...] = ()
    calls: tuple[Callable[[float], Any], ...] = ()

    def conj(self) -> "Product":
        calls = [lambda t, call=call: _conjugate(call(t)) for call in self.calls]
        return Product(tuple(each.conj() for each in self.samples), tuple(calls))


def _conjugate(value: Any) -> Any:
    return value.conj() if isinstance(value, torch.Tensor) else np.conj(value)


def is_a(value: Any, *names: str) -> bool:
    """By the name of its class, so that neither QuTiP nor SciPy need be imported."""
    return any(base.__name__ in names for base in type(value).__mro__)


def refuse_feedback(args: Mapping[str, Any]) -> None:
    if keys := [key for key, value in args.items() if is_a(value, "_Feedback")]:
        raise _feedback_error(keys[0])


def _feedback_error(key: str) -> InputError:
    return InputError(
        f"the argument {key!r} is feedback from the state, which makes the equation nonlinear; "
        "evolve solves only linear ones. Give it a value, or use QuTiP's own solver"
    )


def elements(operator: Any, args: Mapping[str, Any], name: str) -> list[tuple[Any, list[Product]]]:
    """Each term of a `QobjEvo`: a `Qobj` or a function that gives one, and its coefficient."""
    operator = type(operator)(operator, args=dict(args), compress=False)
    if keys := [*operator._feedback_functions, *operator._solver_only_feedback]:
        raise _feedback_error(keys[0])
    return [
        (e.qobj(0) if is_a(e, "_ConstantElement", "_EvoElement") else e.qobj, _of_element(e, name))
        for e in operator._getstate()["elements"]
    ]


def _of_element(element: Any, name: str) -> list[Product]:
    if is_a(element, "_EvoElement"):
        return products(element._coefficient, name)
    if is_a(element, "_ProdElement"):
        both = multiplied(_of_element(element._left, name), _of_element(element._right, name))
        return [each.conj() for each in both] if element._conj else both
    if is_a(element, "_ConstantElement", "_FuncElement"):
        return [Product()]
    return [_number(element.coeff(0))]


def to_coefficient(given: Any, args: Mapping[str, Any], end: float, name: str) -> Any:
    """A string, a SciPy spline or a coefficient, as QuTiP reads it for times up to `end`."""
    import qutip

    if is_a(given, "Coefficient"):
        return given.replace_arguments(dict(args))
    if isinstance(given, str):
        _refuse_trained_names(given, args, name)
    try:
        coefficient = qutip.coefficient(given, args=dict(args))
        coefficient(0)
    except Exception as error:  # QuTiP raises a bare Exception for a string that it cannot run
        cause = error.__cause__ or error
        raise InputError(f"{name}, {given!r}, cannot be evaluated with `args`: {cause}") from error
    if is_a(given, "PPoly") and end > given.x[-1] * (1 + 1e-12):
        _note_held_value(given, coefficient(end), name)
    return coefficient


def _note_held_value(spline: Any, held: complex, name: str) -> None:
    """QuTiP holds the start of the last piece, where a user may expect its end, or a repeat."""
    if spline.extrapolate == "periodic" or not np.isclose(held, spline(spline.x[-1])):
        warnings.warn(
            f"{name} is a spline that ends at t = {spline.x[-1]:g}. From there on it is held at "
            f"its value at t = {spline.x[-2]:g}, as in QuTiP. For SciPy's extrapolation, give "
            "`lambda t: spline(t)`",
            stacklevel=2,
        )


def _refuse_trained_names(formula: str, args: Mapping[str, Any], name: str) -> None:
    for key in re.findall(r"\w+", formula):
        if getattr(args.get(key), "requires_grad", False) and torch.is_grad_enabled():
            raise InputError(
                f"{name} is a string, through which no gradient can reach {key!r}. "
                "Write it as a function in torch, or detach that tensor"
            )


def products(coefficient: Any, name: str) -> list[Product]:
    """A QuTiP coefficient, multiplied out."""
    kind = type(coefficient).__name__
    if kind == "InterCoefficient":
        knots, powers, _ = coefficient.__reduce__()[1]
        return [Product((samples.from_pieces(knots, powers, name),))]
    if kind == "ConstantCoefficient":
        return [_number(coefficient(0))]
    if kind == "StrFunctionCoefficient":
        formula, args = coefficient.__reduce__()[1]
        _refuse_trained_names(formula, args, name)
    if kind == "FunctionCoefficient":
        refuse_feedback(coefficient.args)
    if kind not in ("SumCoefficient", "MulCoefficient", "ConjCoefficient", "NormCoefficient"):
        return [Product(calls=(coefficient,))]
    parts = [products(part, name) for part in _state(coefficient) if is_a(part, "Coefficient")]
    if kind == "SumCoefficient":
        return _added(parts[0] + parts[1])
    if kind == "MulCoefficient":
        return multiplied(*parts)
    conjugate = [each.conj() for each in parts[0]]
    return conjugate if kind == "ConjCoefficient" else multiplied(parts[0], conjugate)


def _state(coefficient: Any) -> tuple[Any, ...]:
    _, arguments, *state = coefficient.__reduce__()
    return state[0] if state else arguments[-1]


def _number(value: complex) -> Product:
    return Product((samples.constant(torch.tensor(value, dtype=torch.complex128)),))


def _added(terms: list[Product]) -> list[Product]:
    """Plain functions are joined into one, since only their sum may be periodic or smooth."""
    plain = [term for term in terms if not term.samples]
    if len(plain) < 2:
        return terms
    joined = Product(calls=(lambda t: sum(value_of(term, t) for term in plain),))
    return [joined, *(term for term in terms if term.samples)]


def multiplied(left: list[Product], right: list[Product]) -> list[Product]:
    pairs = itertools.product(left, right)
    return [Product(a.samples + b.samples, a.calls + b.calls) for a, b in pairs]


def value_of(product: Product, time: float) -> Any:
    """The product of its functions."""
    value = product.calls[0](time)
    for call in product.calls[1:]:
        value = value * call(time)
    return value
