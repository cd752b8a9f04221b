"""Reducing a scheme to the couplings that matter, and checking that the circuit can make them."""

import math
from typing import NamedTuple

import numpy as np

from qecnet.analysis import fidelity_curve
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label, destroy

# The line that makes |m, g⟩ → |n, e⟩, for each n − m. The paper has no f5; the sine term has it.
LINES = {1: "f1", -1: "f2", -2: "f3", 2: "f5"}

HORIZON = 4  # durations; a drive against slow leakage shows its worth only later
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
    """Drop couplings, least useful first, while F at four durations loses at most `budget`."""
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


def _as_decay(jump: np.ndarray) -> tuple[int, float] | None:
    """0 for photon loss or 1 for ancilla decay, and its rate; None for any other jump operator."""
    cutoff = len(jump) // 2
    for which, kind in enumerate(
        [np.kron(destroy(cutoff), np.eye(2)), np.kron(np.eye(cutoff), destroy(2))]
    ):
        root = np.vdot(kind, jump) / np.vdot(kind, kind)
        if np.linalg.norm(jump - root * kind) <= 1e-6 * np.linalg.norm(jump):
            return which, abs(root) ** 2
    return None


def other_noise(scheme: Scheme) -> list[np.ndarray]:
    """Dephasing, heating and the like, which the circuit suffers as the scheme does."""
    return [jump for jump in scheme.jump_ops if not _as_decay(jump)]


def _rates(scheme: Scheme) -> tuple[float, float, list[int], list[str]]:
    """κ and κ_q; and the jump operators that the circuit has, which are all but the engineered."""
    rates, made, notes = [0.0, 0.0], [], []
    for index, jump in enumerate(scheme.jump_ops):
        if decay := _as_decay(jump):
            rates[decay[0]] += decay[1]
        elif not any(np.allclose(jump, idle) for idle in scheme.idle_jump_ops):
            notes.append(f"jump_ops[{index}] is engineered, and the circuit cannot make it")
            continue
        made.append(index)
    if not math.prod(rates):
        raise InputError("the scheme needs photon loss and ancilla decay to set the time scale")
    return rates[0], rates[1], made, notes
