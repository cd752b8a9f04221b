"""The same ideal drives with more levels: from a recipe, or continued as polynomials."""

from typing import Any

import numpy as np
import scipy.special

from qecnet.errors import InputError
from qecnet.protection import Protection
from qecnet.scheme import Scheme
from qecnet.systems import System
from qecnet.systems.cropping import resized, shared_states
from qecnet.systems.projection import fit_amplitudes

_MAX_POWER = 4  # of a or a† in an operator that can be continued


def rebuilt(drives: Protection, rebuild: Any, dims: tuple[int, ...]) -> Any:
    """None if the drives are no longer what their recipe can make."""
    small, large = rebuild(drives.dims), rebuild(dims)
    for made, wanted in ((small, drives.dims), (large, dims)):
        if not isinstance(made, System | Scheme) or made.dims != wanted:
            raise InputError(f"rebuild({wanted}) must give a System of those dims, not {made!r}")
    if isinstance(small, Scheme):
        return large.protection if small.replace(protection=drives).is_close(small) else None
    slices = [_on_larger(h, jumps, small, large) for h, jumps in drives.slices()]
    if None in slices:
        return None
    hamiltonians, jump_ops = map(np.array, zip(*filter(None, slices), strict=True))
    which = 0 if drives.hamiltonian.ndim == 2 else slice(None)
    idle = {"drift": large.drift, "idle_jump_ops": large.idle_jump_ops()}
    return drives.replace(
        dims=dims, hamiltonian=hamiltonians[which], jump_ops=jump_ops[which], **idle
    )


def _on_larger(
    hamiltonian: np.ndarray, jumps: np.ndarray, small: System, large: System
) -> tuple[np.ndarray, np.ndarray] | None:
    """The larger system with the amplitudes and rates that make these operators on the small."""
    amplitudes, count = fit_amplitudes(small, hamiltonian - small.drift), len(small.dissipators)
    if len(jumps) < count or len(large.dissipators) != count:
        return None
    norms = np.linalg.norm(small.decay_ops, axis=(1, 2))
    roots = np.sqrt([d.rate for d in small.dissipators])  # kept where an operator is zero
    np.divide(np.linalg.norm(jumps[:count], axis=(1, 2)), norms, where=norms > 0, out=roots)
    rates = roots**2
    made = np.array([small.hamiltonian(amplitudes), *small.jump_ops(rates)])
    partners = _partners(small, large)
    if partners is None or not np.allclose(made, [hamiltonian, *jumps[:count]], 1e-7, 1e-7):
        return None
    larger = np.zeros(len(large.controls), complex)
    larger[partners] = amplitudes
    engineered = resized(jumps[count:], small.dims, large.dims, 2)
    return large.hamiltonian(larger), np.concatenate([large.jump_ops(rates), engineered])


def _partners(small: System, large: System) -> np.ndarray | None:
    """Where each control is among those of the larger system: by its place, or by its elements."""
    if len(small.controls) == len(large.controls):
        return np.arange(len(small.controls))
    states = shared_states(small.dims, large.dims)
    inside = np.isin(np.arange(large.size), states)

    def key(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> frozenset:
        return frozenset(zip(rows, columns, values.round(9), strict=True))

    places = {}
    for index, op in enumerate(control.op for control in large.controls):
        kept = inside[op.row] & inside[op.col]
        places[key(op.row[kept], op.col[kept], op.data[kept])] = index
    wanted = [key(states[c.op.row], states[c.op.col], c.op.data) for c in small.controls]
    return np.array([places[k] for k in wanted], int) if set(wanted) <= places.keys() else None


def continued(drives: Protection, dims: tuple[int, ...], mode: int) -> tuple[Any, bool]:
    """A guess; and whether each operator is a polynomial, or has ended below the top levels."""
    plain: list[bool] = []

    def extend(ops: np.ndarray) -> np.ndarray:
        larger = resized(ops, drives.dims, dims, 2)
        for op in larger.reshape(-1, *dims, *dims):
            view = np.moveaxis(op, (mode, len(dims) + mode), (-2, -1))
            blocks = map(tuple, np.argwhere(view.any((-2, -1))))
            plain.extend([_continue(view[block], drives.dims[mode]) for block in blocks])
        return larger

    drift = extend(drives.drift)
    larger = drives.replace(
        dims=dims,
        drift=drift,
        hamiltonian=drift + extend(drives.hamiltonian - drives.drift),
        jump_ops=extend(drives.jump_ops),
        idle_jump_ops=extend(drives.idle_jump_ops),
        rebuild=None,
    )
    return larger, all(plain)


def _continue(op: np.ndarray, old: int) -> bool:
    """Along a diagonal k, a polynomial in a and a† is √((m + k)!/m!) times a polynomial in m."""
    plain = True
    for offset in range(1 - old, old):
        m, known = np.arange(len(op) - abs(offset)), old - abs(offset)
        rows, columns = m + max(0, -offset), m + max(0, offset)
        if not (values := op[rows[:known], columns[:known]]).any():
            continue
        powers = np.vander(m / old, max(1, min(_MAX_POWER, known - 1)))
        shapes = np.sqrt(scipy.special.poch(m + 1, abs(offset)))[:, None] * powers
        fitted = shapes @ np.linalg.lstsq(shapes[:known], values, rcond=None)[0]
        fits = abs(fitted[:known] - values).max() <= 1e-7 * abs(values).max()
        if fits and known > 1 and abs(offset) <= _MAX_POWER:
            op[rows[known:], columns[known:]] = fitted[known:]
        else:
            plain = plain and not values[-2:].any()
    return plain
