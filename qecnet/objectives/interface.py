"""What an objective is: a function of an `Evolution`, and what it `Needs` besides."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeVar

import numpy as np
from torch import Tensor

from qecnet.protection.evolution import Evolution

Objective = Callable[[Evolution], Tensor]
_Objective = TypeVar("_Objective", bound=Objective)


class Needs(NamedTuple):
    """What an objective needs or implies, which it states as attributes of the same names.

    Attributes:
        baseline: the objective that gives its break-even; by default itself.
        reported: the fidelity to report, if it is not one; by default itself.
        earlier_times: fractions of the duration at which it also wants the evolution.
        target: the logical gate that it asks for, if any.
        reads_operators: whether it looks beyond the logical channel. This only saves time.
        lengthens: whether a model takes it at a horizon that grows with the code's lifetime.
        reads_rates: whether it wants the `slow_qubit` of a constant equation, and no evolution.
            The code words are then those that the drives hold.
        symbol: of its value, in progress reports.
    """

    baseline: Objective
    reported: Objective
    earlier_times: tuple[float, ...] = ()
    target: np.ndarray | None = None
    reads_operators: bool = False
    lengthens: bool = False
    reads_rates: bool = False
    symbol: str = "F"


def needs_of(objective: Objective) -> Needs:
    """What an objective needs besides the final `Evolution`.

    Args:
        objective: any function of an `Evolution`.

    Returns:
        The `Needs` that it states as attributes, with defaults for the rest.

    Example:
        >>> from qecnet.objectives import LifetimeEstimate, needs_of
        >>> needs_of(LifetimeEstimate()).earlier_times
        (0.5,)
    """
    return Needs._make(map(partial(getattr, objective), Needs._fields, Needs(objective, objective)))


def needs(**stated: Any) -> Callable[[_Objective], _Objective]:
    """A decorator by which a function states its `Needs`.

    Args:
        **stated: any fields of `Needs`.

    Returns:
        A decorator that sets them as attributes of the function.

    Example:
        >>> from qecnet.objectives import modified_fidelity, needs, needs_of
        >>> @needs(earlier_times=(0.5,))
        ... def halfway(evolution):
        ...     return modified_fidelity(evolution.earlier[0])
        >>> needs_of(halfway).earlier_times
        (0.5,)
    """

    def state(objective: _Objective) -> _Objective:
        needs_of(objective)._replace(**stated)  # refuses an unknown name
        vars(objective).update(stated)
        return objective

    return state
