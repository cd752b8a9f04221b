"""Reducing a scheme to the couplings that matter, and checking that the circuit can make them."""

from typing import NamedTuple

import numpy as np

from qecnet.analysis import fidelity_curve
from qecnet.circuit.noise import identify
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label

# The line that makes |m, g⟩ → |n, e⟩, for each n − m. The paper has no f5; the sine term has it.
LINES = {1: "f1", -1: "f2", -2: "f3", 2: "f5"}

HORIZON = 4  # in scheme durations; a drive against slow leakage matters only at later times
_FAINT_WEIGHT = 1e-5


class Reduction(NamedTuple):
    scheme: Scheme  # with only the levels and couplings that are kept
    loss: float
    ancilla_loss: float
    dropped: list[dict]  # each coupling that was left out, and whether it could have been made
    fidelity_before: float  # at the scheme's duration
    fidelity_after: float
    notes: list[str]


def can_make(row: int, column: int) -> bool:
    (m, _), (n, _) = sorted((divmod(row, 2), divmod(column, 2)), key=lambda state: state[1])
    return row % 2 != column % 2 and n - m in LINES


def reduce_scheme(scheme: Scheme, budget: float) -> Reduction:
    """Drop a scheme's least useful couplings, and the levels that it then no longer uses.

    Args:
        scheme: a constant memory of an oscillator and a qubit.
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
    if scheme.device:
        raise InputError("this scheme is already the tones of a device: see its tones.csv")
    if scheme.storage != (0,):
        raise InputError(f"the circuit stores its code in the first mode, not in {scheme.storage}")
    if len(scheme.dims) != 2 or scheme.dims[1] != 2:
        raise InputError(f"the circuit takes an oscillator and a qubit, not dims {scheme.dims}")
    if not scheme.is_constant or scheme.target is not None:
        raise InputError("the circuit plays a constant memory: not a schedule, and not a gate")
    loss, ancilla_loss, made, notes = _rates(scheme)

    def fidelity(without: list[tuple[int, int]], durations: int = HORIZON) -> float:
        return fidelity_curve(_without(scheme, without), [durations * scheme.duration])[0]

    whole = fidelity([])
    pairs = [(int(i), int(j)) for i, j in np.argwhere(np.triu(scheme.hamiltonian))]
    costs = {pair: abs(whole - fidelity([pair])) for pair in pairs}
    dropped = [pair for pair in pairs if not can_make(*pair)]
    if dropped and abs(whole - fidelity(dropped)) > budget:
        names = [_label(scheme, pair) for pair in sorted(dropped, key=lambda pair: -costs[pair])]
        more = f" and {len(names) - 8} more" if len(names) > 8 else ""
        raise InputError(
            f"the circuit cannot make the couplings {', '.join(names[:8])}{more}, without which F "
            f"goes from {fidelity([], 1):.4f} to {fidelity(dropped, 1):.4f}. It makes "
            "|m,g⟩⟨n,e| with |m − n| = 1 or 2: train at distance 2."
        )
    for pair in sorted(set(pairs) - set(dropped), key=lambda pair: (costs[pair], pair)):
        if costs[pair] <= 4 * budget and whole - fidelity([*dropped, pair]) <= budget:
            dropped.append(pair)
    reduced = _crop(_without(scheme, dropped).replace(jump_ops=scheme.jump_ops[made]))
    listed = [
        {
            "coupling": _label(scheme, pair),
            "modulus": float(abs(scheme.hamiltonian[pair])),
            "possible": can_make(*pair),
        }
        for pair in dropped
    ]
    if impossible := [item["coupling"] for item in listed if not item["possible"]]:
        shown = ", ".join(map(str, impossible[:8])) + ", …" * (len(impossible) > 8)
        notes.append(f"dropped {len(impossible)} negligible couplings that no tone makes: {shown}")
    after = fidelity_curve(reduced, [scheme.duration])[0]
    return Reduction(reduced, loss, ancilla_loss, listed, fidelity([], 1), after, notes)


def _label(scheme: Scheme, pair: tuple[int, int]) -> str:
    ket, bra = (basis_label(scheme.dims, index) for index in sorted(pair, key=lambda i: i % 2))
    return f"|{ket}⟩⟨{bra}|"


def _without(scheme: Scheme, pairs: list[tuple[int, int]]) -> Scheme:
    hamiltonian = scheme.hamiltonian.copy()
    for i, j in pairs:
        hamiltonian[i, j] = hamiltonian[j, i] = 0
    return scheme.replace(hamiltonian=hamiltonian)


def _crop(scheme: Scheme) -> Scheme:
    used = scheme.hamiltonian.any(0) | (abs(scheme.code).max(0) ** 2 > _FAINT_WEIGHT)
    heated = any(np.tril(jump[::2, ::2], -1).any() for jump in scheme.jump_ops)
    levels = max(3, int(np.flatnonzero(used).max()) // 2 + 1 + heated)
    n = 2 * min(levels, scheme.dims[0])
    left, _, right = np.linalg.svd(scheme.code[:, :n], full_matrices=False)
    hamiltonian, jump_ops = scheme.hamiltonian[:n, :n], scheme.jump_ops[:, :n, :n]
    return Scheme((n // 2, 2), scheme.duration, left @ right, hamiltonian, jump_ops)


def _rates(scheme: Scheme) -> tuple[float, float, list[int], list[str]]:
    """κ, κ_q, the indices of the jump operators that are not engineered, and notes on the rest."""
    rates, made, notes = [0.0, 0.0], [], []
    for index, jump in enumerate(scheme.jump_ops):
        kind, mode, rate = identify(jump)
        if kind == "loss":
            rates[mode] += rate
        elif not any(np.allclose(jump, idle) for idle in scheme.idle_jump_ops):
            notes.append(f"jump_ops[{index}] is engineered, and the circuit cannot make it")
            continue
        made.append(index)
    if not all(rates):
        raise InputError("the scheme needs photon loss and ancilla decay to set the time scale")
    return rates[0], rates[1], made, notes
