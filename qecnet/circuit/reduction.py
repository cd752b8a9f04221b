"""Reducing a scheme to the couplings that matter, and checking that the circuit can make them.

Training leaves many small matrix elements in a Hamiltonian, and each would need a tone of its own.
They are dropped greedily, the least useful first, as long as the fidelity stays within a budget.
This is the first step of compiling a scheme for the circuit.

The scheme has an oscillator and a two-level qubit. Its basis state |n, g⟩ has the index 2n, and
|n, e⟩ has 2n + 1. A "coupling" is a matrix element of its Hamiltonian, together with its conjugate.

The *budget* is the fidelity that all the dropped couplings together may cost. A jump operator is
*engineered* if it exists only while the drives are on.
"""

from typing import NamedTuple, TypedDict

import numpy as np

from qecnet.analysis import fidelity_curve
from qecnet.circuit.flux_tones import LINES
from qecnet.circuit.noise import classify_jump
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label, nearest_orthonormal

# Circuits are judged by their fidelity at this multiple of the scheme's duration. A drive against
# slow leakage shows its use only at such later times.
HORIZON = 4

# A coupling is always kept if dropping it alone changes the fidelity by over this many budgets.
_MAX_COST_IN_BUDGETS = 4
# A level is unused if no coupling touches it, and no word has more than this population in it.
_MIN_POPULATION = 1e-5
# The compiler extrapolates from the three highest levels.
_MIN_CUTOFF = 3
_MAX_COUPLINGS_SHOWN = 8

# The row and the column of a coupling, in the upper triangle of the Hamiltonian.
_Element = tuple[int, int]


class DroppedCoupling(TypedDict):
    """A coupling that was left out: its name, its size in rad/µs, and if a tone could make it."""

    coupling: str
    modulus: float
    possible: bool


class Reduction(NamedTuple):
    """A scheme that is ready for the compiler, from `reduce_scheme`.

    Attributes:
        scheme: the scheme with only the levels and couplings that are kept.
        loss: its photon loss rate, in 1/µs.
        ancilla_loss: the decay rate of its qubit, in 1/µs.
        dropped: the couplings that were left out.
        fidelity_before: the original scheme's fidelity at its duration.
        fidelity_after: the same for the reduced scheme.
        notes: warnings about parts of the scheme that the circuit cannot make.
    """

    scheme: Scheme
    loss: float
    ancilla_loss: float
    dropped: list[DroppedCoupling]
    fidelity_before: float
    fidelity_after: float
    notes: list[str]


def can_make(row: int, column: int) -> bool:
    """Whether a tone can make this element of a scheme's Hamiltonian."""
    row_photons, row_level = divmod(row, 2)
    column_photons, column_level = divmod(column, 2)
    if row_level == column_level:
        return False  # Every tone flips the qubit.
    photons_gained = row_photons - column_photons
    if column_level == 1:
        photons_gained = -photons_gained  # The change is counted on the way from g to e.
    return photons_gained in LINES  # Its keys are the changes that a tone can make: ±1 and ±2.


def reduce_scheme(scheme: Scheme, budget: float) -> Reduction:
    """Drop a scheme's least useful couplings, and the levels that it then no longer uses.

    Args:
        scheme: of an oscillator and a qubit, with constant drives and no target gate.
        budget: the fidelity that this may cost, at four times the scheme's duration.

    Returns:
        The smaller `scheme`, its `loss` and `ancilla_loss` in 1/µs, the `dropped` couplings, and
        the fidelity at its duration before and after.

    Raises:
        InputError: the circuit cannot play this kind of scheme, or a coupling that it needs.

    Example:
        >>> from qecnet import Scheme, circuit
        >>> reduction = circuit.reduce_scheme(Scheme.load("distance1"), 2e-4)
        >>> reduction.scheme.dims, round(float(reduction.fidelity_after), 3)
        ((4, 2), 0.942)
    """
    _check_kind_of_scheme(scheme)
    loss, ancilla_loss = _loss_rates(scheme)
    engineered = _engineered_jumps(scheme)
    dropped = _choose_dropped(scheme, budget)

    natural_jump_ops = np.delete(scheme.jump_ops, engineered, axis=0)
    reduced = _lower_cutoff(_without(scheme, dropped).replace(jump_ops=natural_jump_ops))

    notes = [
        f"jump_ops[{index}] is engineered, and the circuit cannot make it" for index in engineered
    ]
    impossible = [_label(scheme, element) for element in dropped if not can_make(*element)]
    if impossible:
        shown = ", ".join(impossible[:_MAX_COUPLINGS_SHOWN])
        if len(impossible) > _MAX_COUPLINGS_SHOWN:
            shown += ", …"
        notes.append(f"dropped {len(impossible)} negligible couplings that no tone makes: {shown}")

    return Reduction(
        scheme=reduced,
        loss=loss,
        ancilla_loss=ancilla_loss,
        dropped=[_describe(scheme, element) for element in dropped],
        fidelity_before=_fidelity_without(scheme, [], durations=1),
        fidelity_after=fidelity_curve(reduced, [scheme.duration])[0],
        notes=notes,
    )


def _check_kind_of_scheme(scheme: Scheme) -> None:
    if scheme.device:
        raise InputError("this scheme is already the tones of a device: see its tones.csv")
    if scheme.storage != (0,):
        raise InputError(f"the circuit stores its code in the first mode, not in {scheme.storage}")
    if len(scheme.dims) != 2 or scheme.dims[1] != 2:
        raise InputError(f"the circuit takes an oscillator and a qubit, not dims {scheme.dims}")
    if not scheme.is_constant or scheme.target is not None:
        raise InputError("the circuit plays a constant memory: not a schedule, and not a gate")


def _loss_rates(scheme: Scheme) -> tuple[float, float]:
    """The scheme's photon loss rate and its qubit's decay rate."""
    rates = [0.0, 0.0]
    for jump in scheme.jump_ops:
        channel = classify_jump(jump)
        if channel.kind == "loss":
            rates[channel.mode] += channel.rate
    loss, ancilla_loss = rates
    if loss == 0 or ancilla_loss == 0:
        raise InputError("the scheme needs photon loss and ancilla decay to set the time scale")
    return loss, ancilla_loss


def _engineered_jumps(scheme: Scheme) -> list[int]:
    """The indices of the jump operators that are neither loss nor noise of the idle hardware."""
    indices = []
    for index, jump in enumerate(scheme.jump_ops):
        if classify_jump(jump).kind == "loss":
            continue
        if not any(np.allclose(jump, idle_jump) for idle_jump in scheme.idle_jump_ops):
            indices.append(index)
    return indices


def _choose_dropped(scheme: Scheme, budget: float) -> list[_Element]:
    """All couplings that no tone can make, and then as many others as the `budget` allows."""
    full_fidelity = _fidelity_without(scheme, [])
    elements = [(row, column) for row, column in np.argwhere(np.triu(scheme.hamiltonian)).tolist()]
    costs = {
        element: abs(full_fidelity - _fidelity_without(scheme, [element])) for element in elements
    }

    impossible = [element for element in elements if not can_make(*element)]
    if impossible and abs(full_fidelity - _fidelity_without(scheme, impossible)) > budget:
        raise InputError(_explain_impossible(scheme, impossible, costs))

    dropped = list(impossible)
    possible = [element for element in elements if can_make(*element)]
    for element in sorted(possible, key=lambda element: costs[element]):
        if costs[element] > _MAX_COST_IN_BUDGETS * budget:
            break
        if full_fidelity - _fidelity_without(scheme, [*dropped, element]) <= budget:
            dropped.append(element)
    return dropped


def _explain_impossible(
    scheme: Scheme, impossible: list[_Element], costs: dict[_Element, float]
) -> str:
    """The message for a scheme that needs couplings which no tone can make."""
    costliest_first = sorted(impossible, key=lambda element: -costs[element])
    shown = ", ".join(_label(scheme, element) for element in costliest_first[:_MAX_COUPLINGS_SHOWN])
    if len(impossible) > _MAX_COUPLINGS_SHOWN:
        shown += f" and {len(impossible) - _MAX_COUPLINGS_SHOWN} more"
    fidelity_with = _fidelity_without(scheme, [], durations=1)
    fidelity_without = _fidelity_without(scheme, impossible, durations=1)
    return (
        f"the circuit cannot make the couplings {shown}, without which F goes from "
        f"{fidelity_with:.4f} to {fidelity_without:.4f}. It makes |m,g⟩⟨n,e| with "
        "|m − n| = 1 or 2: train at distance 2."
    )


def _fidelity_without(scheme: Scheme, elements: list[_Element], durations: int = HORIZON) -> float:
    return fidelity_curve(_without(scheme, elements), [durations * scheme.duration])[0]


def _without(scheme: Scheme, elements: list[_Element]) -> Scheme:
    hamiltonian = scheme.hamiltonian.copy()
    for row, column in elements:
        hamiltonian[row, column] = 0
        hamiltonian[column, row] = 0
    return scheme.replace(hamiltonian=hamiltonian)


def _describe(scheme: Scheme, element: _Element) -> DroppedCoupling:
    return DroppedCoupling(
        coupling=_label(scheme, element),
        modulus=float(abs(scheme.hamiltonian[element])),
        possible=can_make(*element),
    )


def _label(scheme: Scheme, element: _Element) -> str:
    """A name such as "|3,g⟩⟨0,e|". A state with the qubit in g comes first."""
    ket, bra = sorted(element, key=lambda index: index % 2)
    return f"|{basis_label(scheme.dims, ket)}⟩⟨{basis_label(scheme.dims, bra)}|"


def _lower_cutoff(scheme: Scheme) -> Scheme:
    """Lower the oscillator's cutoff to just above the highest level that the scheme uses."""
    is_coupled = scheme.hamiltonian.any(axis=0)
    is_populated = abs(scheme.code).max(axis=0) ** 2 > _MIN_POPULATION
    highest_index = int(np.flatnonzero(is_coupled | is_populated).max())
    cutoff = highest_index // 2 + 1
    if any(_adds_photons(jump) for jump in scheme.jump_ops):
        cutoff += 1  # heating needs a level to lead to
    cutoff = min(max(cutoff, _MIN_CUTOFF), scheme.dims[0])

    size = 2 * cutoff
    code = nearest_orthonormal(scheme.code[:, :size])
    hamiltonian = scheme.hamiltonian[:size, :size]
    jump_ops = scheme.jump_ops[:, :size, :size]
    return Scheme((cutoff, 2), scheme.duration, code, hamiltonian, jump_ops)


def _adds_photons(jump: np.ndarray) -> bool:
    with_qubit_in_g = jump[::2, ::2]
    # An element below the diagonal leads to a higher photon number.
    return bool(np.tril(with_qubit_in_g, -1).any())
