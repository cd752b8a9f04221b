"""The same scheme with more levels."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.special

from qecnet.errors import InputError
from qecnet.inputs import limits
from qecnet.scheme import Scheme
from qecnet.systems import System
from qecnet.systems.cropping import shared_states
from qecnet.systems.fitting import fit_amplitudes

_MAX_POWER = 4  # of a or a† in an operator that can be continued


def with_cutoff(scheme: Scheme, cutoff: int, mode: int = 0) -> Scheme:
    """The same scheme with more levels in one mode, rebuilt from its device or its recipe.

    Without either, polynomials in a and a† are continued and all else stays as it is, with a
    warning: matrices alone do not say how they go on.
    """
    if cutoff < scheme.dims[mode]:
        raise InputError(f"the new cutoff {cutoff} is below the scheme's {scheme.dims[mode]}")
    dims = (*scheme.dims[:mode], cutoff, *scheme.dims[mode + 1 :])
    if larger := rebuilt(scheme, dims):
        return larger
    warnings.warn("this scheme has no recipe, so its new levels are a guess", stacklevel=2)
    return continued(scheme, dims, mode)[0]


def _padded(array: np.ndarray, old: Sequence[int], dims: Sequence[int], axes: int) -> np.ndarray:
    """Kets (one axis) or operators (two), with zeros in the new levels."""
    limits.check_dimension(size := int(np.prod(dims)), f"dims {tuple(dims)}")
    larger = np.zeros((*array.shape[:-axes], *[size] * axes), complex)
    index: Any = (..., *np.ix_(*[shared_states(old, dims)] * axes))
    larger[index] = array
    return larger


def _kets(scheme: Scheme, dims: Sequence[int]) -> dict[str, Any]:
    return {k: _padded(getattr(scheme, k), scheme.dims, dims, 1) for k in ("code", "reference")}


def rebuilt(scheme: Scheme, dims: tuple[int, ...]) -> Scheme | None:
    """None if the scheme has no recipe, or is no longer what its recipe can make."""
    if scheme.device:
        return scheme.replace(device=scheme.device.with_dims(dims), **_kets(scheme, dims))
    if not scheme.rebuild:
        return None
    small, large = scheme.rebuild(scheme.dims), scheme.rebuild(dims)
    for made, wanted in ((small, scheme.dims), (large, dims)):
        if not isinstance(made, System | Scheme) or made.dims != wanted:
            raise InputError(f"rebuild({wanted}) must give a System of those dims, not {made!r}")
    if isinstance(small, Scheme):
        same = small.replace(code=scheme.code, duration=scheme.duration).is_close(scheme)
        return large.replace(duration=scheme.duration, **_kets(scheme, dims)) if same else None
    slices = [_on_larger(h, jumps, small, large) for h, jumps in scheme.slices()]
    if None in slices:
        return None
    hamiltonians, jump_ops = map(np.array, zip(*filter(None, slices), strict=True))
    which = 0 if scheme.is_constant else slice(None)
    return scheme.replace(
        dims=dims,
        hamiltonian=hamiltonians[which],
        jump_ops=jump_ops[which],
        drift=large.drift,
        idle_jump_ops=large.idle_jump_ops(),
        **_kets(scheme, dims),
    )


def _on_larger(
    hamiltonian: np.ndarray, jumps: np.ndarray, small: System, large: System
) -> tuple[np.ndarray, np.ndarray] | None:
    """The larger system with the amplitudes and rates that make these operators on the small."""
    amplitudes, count = fit_amplitudes(small, hamiltonian - small.drift), len(small.dissipators)
    if len(jumps) < count or len(large.dissipators) != count:
        return None
    norms = np.linalg.norm(small.decay_ops, axis=(1, 2))
    rates = (
        np.divide(
            np.linalg.norm(jumps[:count], axis=(1, 2)),
            norms,
            where=norms > 0,
            out=np.sqrt([d.rate for d in small.dissipators]),
        )
        ** 2
    )
    made = np.array([small.hamiltonian(amplitudes), *small.jump_ops(rates)])
    partners = _partners(small, large)
    if partners is None or not np.allclose(made, [hamiltonian, *jumps[:count]], 1e-7, 1e-7):
        return None
    larger = np.zeros(len(large.controls), complex)
    larger[partners] = amplitudes
    engineered = _padded(jumps[count:], small.dims, large.dims, 2)
    return large.hamiltonian(larger), np.concatenate([large.jump_ops(rates), engineered])


def _partners(small: System, large: System) -> np.ndarray | None:
    """Where each control is among those of the larger system: by its place, or by its elements."""
    if len(small.controls) == len(large.controls):
        return np.arange(len(small.controls))
    states = shared_states(small.dims, large.dims)
    inside = np.isin(np.arange(large.size), states)

    def key(rows: np.ndarray, columns: np.ndarray, values: np.ndarray) -> frozenset:
        return frozenset(
            zip(rows.tolist(), columns.tolist(), values.round(9).tolist(), strict=True)
        )

    places = {}
    for index, op in enumerate(control.op for control in large.controls):
        kept = inside[op.row] & inside[op.col]
        places[key(op.row[kept], op.col[kept], op.data[kept])] = index
    wanted = [key(states[c.op.row], states[c.op.col], c.op.data) for c in small.controls]
    return np.array([places[k] for k in wanted], int) if set(wanted) <= places.keys() else None


def continued(scheme: Scheme, dims: tuple[int, ...], mode: int) -> tuple[Scheme, bool]:
    """A guess; and whether each operator is a polynomial, or has ended below the top levels."""
    plain: list[bool] = []

    def extend(ops: np.ndarray) -> np.ndarray:
        larger = _padded(ops, scheme.dims, dims, 2)
        for op in larger.reshape(-1, *dims, *dims):
            view = np.moveaxis(op, (mode, len(dims) + mode), (-2, -1))
            blocks = map(tuple, np.argwhere(view.any((-2, -1))))
            plain.extend([_continue(view[block], scheme.dims[mode]) for block in blocks])
        return larger

    drift = extend(scheme.drift)
    larger = scheme.replace(
        dims=dims,
        drift=drift,
        hamiltonian=drift + extend(scheme.hamiltonian - scheme.drift),
        jump_ops=extend(scheme.jump_ops),
        idle_jump_ops=extend(scheme.idle_jump_ops),
        rebuild=None,
        **_kets(scheme, dims),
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
