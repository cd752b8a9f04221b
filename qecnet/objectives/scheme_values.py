"""The value of an objective for a finished scheme, and for the same hardware unprotected."""

import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from qecnet.devices import Device
from qecnet.errors import ResultWarning
from qecnet.inputs import ArrayLike, arrays
from qecnet.objectives.interface import Objective, needs_of
from qecnet.objectives.registry import get_objective
from qecnet.protection import Dynamics, Protection
from qecnet.protection.evolution import Evolution
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme


def evolve_scheme(scheme: Scheme, times: ArrayLike) -> Iterator[Evolution]:
    """Evolve a scheme's code.

    Args:
        scheme: the scheme.
        times: sorted times in µs, shape (m,).

    Returns:
        An iterator over the `Evolution` at each time.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, objectives
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> (evolution,) = objectives.evolve_scheme(qubit, [1.0])
        >>> round(evolution.channel[1, 1, 1, 1].real.item(), 4)  # |1⟩ survives with exp(-t)
        0.3679
    """
    for text in scheme.protection.caveats(scheme.duration):
        warnings.warn(text, ResultWarning, stacklevel=2)
    code, instants = torch.from_numpy(scheme.code), arrays.to_times(times).tolist()
    return scheme.dynamics().follow(code, scheme.dims, instants)


def scheme_fidelity(
    scheme: Scheme,
    objective: str | Objective | None = None,
    solver: str = "auto",
    tolerance: float | None = None,
) -> float:
    """The value of an objective at the scheme's duration.

    Args:
        scheme: the scheme.
        objective: the name of a fidelity, or an objective; by default the scheme's `measure`.
        solver: as for `evolve`.
        tolerance: of the solver; by default the protection's.

    Returns:
        That value.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, objectives
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> round(objectives.scheme_fidelity(qubit), 5)  # (3 + exp(-t) + 2 exp(-t/2))/6
        0.96788
    """
    for text in scheme.protection.caveats(scheme.duration):
        warnings.warn(text, ResultWarning, stacklevel=2)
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
    """The value to beat: the objective for the same hardware's best unprotected storage.

    Args:
        scheme: the scheme.
        objective: the name of a fidelity, or an objective; by default the scheme's `measure`.
        solver: as for `evolve`.

    Returns:
        That value, at the scheme's duration.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, codes, objectives
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> round(objectives.break_even(qubit), 5)
        0.96788
    """
    measure = needs_of(get_objective(objective or scheme.measure)).baseline
    return scheme_fidelity(best_unprotected(scheme, measure), measure, solver)


def best_unprotected(scheme: Scheme, objective: str | Objective | None = None) -> Scheme:
    """The same hardware with the protection off, storing the states that define break-even.

    Args:
        scheme: the scheme.
        objective: the name of a fidelity, or an objective; by default the scheme's `measure`.

    Returns:
        A scheme in whichever storage mode does best at the scheme's duration.

    Example:
        >>> from qecnet import Scheme, objectives
        >>> bare = objectives.best_unprotected(Scheme.load("distance2"))
        >>> abs(bare.code).argmax(axis=1).tolist()  # |0, g⟩ and |1, g⟩
        [0, 2]
    """
    bare = [scheme.unprotected(reference) for reference in scheme.references()]
    return max(bare, key=lambda each: scheme_fidelity(each, objective)) if bare[1:] else bare[0]


def default_tolerance(device: Device | None) -> float:
    """The solver's tolerance where none is given. A scheme has it as `protection.tolerance`.

    Args:
        device: the scheme's, or None for ideal drives.

    Returns:
        The tolerance, which is looser for a device.
    """
    return (kind_of(device).protection if device else Protection).tolerance
