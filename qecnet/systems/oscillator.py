"""The paper's device: a lossy oscillator, driven together with a lossier ancilla."""

import itertools
import math
from typing import Literal

import scipy.sparse

from qecnet import arrays, limits
from qecnet.errors import InputError
from qecnet.systems.system import Control, Dissipator, System
from qecnet.units import MHZ

Level = tuple[int, int]  # photons, ancilla level


def oscillator_with_ancilla(
    cutoff: int = 20,
    distance: int | Literal["all"] = 2,
    *,
    loss: float = 0.1 * MHZ,
    ancilla_loss: float = 20 * MHZ,
    max_drive: float = 10 * MHZ,
    ancilla_loss_bounds: tuple[float, float] | None = None,
) -> System:
    """An oscillator a with loss κ𝒟[a], and an ancilla b with loss κ_q𝒟[b]. Rates are in rad/µs.

    Args:
        cutoff: the number of Fock levels.
        distance: d allows the drives |m, g⟩⟨n, e| with 0 < |m − n| ≤ d. "all" allows a drive
            between any two basis states, and a detuning of each.
        loss: κ.
        ancilla_loss: κ_q.
        max_drive: the bound on the modulus of each amplitude.
        ancilla_loss_bounds: if given, κ_q is trained within them.
    """
    import qutip

    dims = arrays.to_dims((arrays.to_count(cutoff, "cutoff", 2), 2))
    a = qutip.tensor(qutip.destroy(dims[0]), qutip.qeye(dims[1]))
    b = qutip.tensor(qutip.qeye(dims[0]), qutip.destroy(dims[1]))
    return System(
        dims,
        controls=[_transition(dims, *pair, max_drive) for pair in _pairs(dims, distance)],
        dissipators=[
            Dissipator(a, loss, name="loss"),
            Dissipator(b, ancilla_loss, ancilla_loss_bounds, name="ancilla_loss"),
        ],
    )


def _pairs(dims: tuple[int, ...], distance: int | str) -> list[tuple[Level, Level]]:
    cutoff = dims[0]
    if distance == "all":
        _check_count(2 * cutoff**2 + cutoff)
        levels = itertools.product(range(cutoff), range(2))
        return list(itertools.combinations_with_replacement(levels, 2))
    reach = min(arrays.to_count(distance, 'distance (unless it is "all")'), cutoff - 1)
    _check_count(reach * (2 * cutoff - reach - 1))
    return [
        ((m, 0), (n, 1))
        for m in range(cutoff)
        for n in range(max(0, m - reach), min(cutoff, m + reach + 1))
        if n != m
    ]


def _check_count(controls: int) -> None:
    if controls > limits.MAX_CONTROLS:
        raise InputError(
            f"this cutoff and distance give {controls} controls; the limit is {limits.MAX_CONTROLS}"
        )


def _transition(dims: tuple[int, ...], ket: Level, bra: Level, bound: float) -> Control:
    row, column = ([photons * dims[1] + level] for photons, level in (ket, bra))
    op = scipy.sparse.coo_array(([1.0], (row, column)), shape=(math.prod(dims),) * 2)
    return Control(op, bound, name=f"|{ket[0]},{'ge'[ket[1]]}><{bra[0]},{'ge'[bra[1]]}|")
