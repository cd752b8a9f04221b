"""The value of an objective for a finished scheme, and for the same hardware unprotected."""

from collections.abc import Iterator

import torch
from torch import Tensor

from qecnet.inputs import arrays
from qecnet.inputs.arrays import ArrayLike
from qecnet.objectives.interface import Objective, needs_of
from qecnet.objectives.registry import get_objective
from qecnet.protection import Dynamics
from qecnet.protection.evolution import Evolution
from qecnet.scheme import Scheme


def evolve_scheme(scheme: Scheme, times: ArrayLike) -> Iterator[Evolution]:
    """What has become of a finished scheme's code at each of the sorted `times`."""
    code, instants = torch.from_numpy(scheme.code), arrays.to_times(times).tolist()
    return scheme.dynamics().follow(code, scheme.dims, instants)


def scheme_fidelity(
    scheme: Scheme,
    objective: str | Objective | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
) -> float:
    """The value of an objective, by default the scheme's own `measure`, at its duration."""
    return float(value_under(scheme.dynamics(solver, tolerance), scheme, objective))


def value_under(
    dynamics: Dynamics,
    scheme: Scheme,
    objective: str | Objective | None,
    until: float | None = None,
) -> Tensor:
    """The objective for a scheme's words, after one period of these dynamics or `until` then."""
    measure, code = get_objective(objective or scheme.measure), torch.from_numpy(scheme.code)
    return measure(dynamics.evolution_for(measure, code, scheme.dims, until))


def break_even(
    scheme: Scheme, objective: str | Objective | None = None, solver: str = "auto"
) -> float:
    """The objective for the same hardware's best unprotected storage."""
    measure = needs_of(get_objective(objective or scheme.measure)).baseline
    return scheme_fidelity(best_unprotected(scheme, measure), measure, solver)


def best_unprotected(scheme: Scheme, objective: str | Objective | None = None) -> Scheme:
    """The storage mode that does best with every drive off, at the scheme's duration."""
    bare = [scheme.unprotected(reference) for reference in scheme.references()]
    return max(bare, key=lambda each: scheme_fidelity(each, objective)) if bare[1:] else bare[0]
