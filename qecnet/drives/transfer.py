"""The amplitudes and rates with which a system comes nearest to the drives of another."""

import numpy as np

from qecnet.protection import Protection
from qecnet.systems import System
from qecnet.systems.cropping import resized
from qecnet.systems.projection import fit_amplitudes

_NEGLIGIBLE = 1e-9


def knobs_from(old: Protection, system: System, count: int) -> tuple[list[np.ndarray], list[str]]:
    """The amplitudes, rates and any engineered elements in each of `count` slices; and notes."""
    slices, notes = old.slices(), list[str]()
    chosen = [slices[int((index + 0.5) * len(slices) / count)] for index in range(count)]
    if count % len(slices):
        notes.append(f"resampled the scheme's {len(slices)} slices of time to {count}")
    drives = np.array([hamiltonian - old.drift for hamiltonian, _ in chosen])
    kept, jumps, shared = (
        resized(operators, old.dims, system.dims, 2)
        for operators in (drives, np.array([j for _, j in chosen]), np.ones(old.drift.shape))
    )
    above = drives - resized(kept, system.dims, old.dims, 2)
    _note_dropped(notes, above, "above the cutoff", drives)
    values = [_amplitudes(system, kept, notes)]
    values.append(np.array([_rates(system, each, shared != 0, notes) for each in jumps]))
    if system.engineered:
        values.append(_engineered(system, old, jumps, notes))
    elif jumps.shape[1] > len(old.idle_jump_ops):
        notes.append("dropped the scheme's engineered dissipators")
    return values, list(dict.fromkeys(notes))


def _note_dropped(notes: list[str], dropped: np.ndarray, why: str, drives: np.ndarray) -> None:
    sizes = np.triu(abs(dropped).max(0))
    if count := np.count_nonzero(sizes > _NEGLIGIBLE * (1 + abs(drives).max())):
        notes.append(f"dropped {count} couplings {why} (the largest was {sizes.max():.3g} rad/µs)")


def _note_clipped(notes: list[str], excess: np.ndarray, what: str) -> None:
    if count := np.count_nonzero(excess.max(0) > 1 + _NEGLIGIBLE):
        notes.append(f"clipped {count} {what} to the bound (from up to {excess.max():.3g} × it)")


def _amplitudes(system: System, drives: np.ndarray, notes: list[str]) -> np.ndarray:
    amplitudes = np.array([fit_amplitudes(system, drive) for drive in drives])
    made = np.array([system.hamiltonian(each) - system.drift for each in amplitudes])
    _note_dropped(notes, drives - made, "that no control can make", drives)
    _note_clipped(notes, abs(amplitudes) / system.bounds, "amplitudes")
    return amplitudes


def _rates(system: System, jumps: np.ndarray, shared: np.ndarray, notes: list[str]) -> np.ndarray:
    rates = np.array([dissipator.rate for dissipator in system.dissipators])
    for index, dissipator in enumerate(system.dissipators):
        if not dissipator.trainable:
            continue
        name = dissipator.name or f"dissipators[{index}]"
        rate = _matching_rate(system.decay_ops[index] * shared, jumps)
        if rate is None:
            notes.append(f"the scheme has no rate for {name}; it starts at {rates[index]:.3g}")
            continue
        rates[index] = np.clip(rate, *dissipator.bounds)
        if not np.isclose(rates[index], rate):
            notes.append(f"clipped the rate of {name} from {rate:.3g} to {rates[index]:.3g}")
    return rates


def _matching_rate(op: np.ndarray, jump_ops: np.ndarray) -> float | None:
    """The rate of the last jump operator that is a multiple of `op`."""
    for jump in jump_ops[::-1]:
        root = np.vdot(op, jump) / (np.vdot(op, op) or 1)
        if root and np.allclose(jump, root * op):
            return float(abs(root) ** 2)
    return None


def _engineered(system: System, old: Protection, jumps: np.ndarray, notes: list[str]) -> np.ndarray:
    """A scheme lists its engineered jump operators after those that it has when idle."""
    offered = jumps[:, len(old.idle_jump_ops) :].copy()
    ours, theirs = (
        [e.name for e in system.engineered],
        (old.jump_names or [])[len(old.idle_jump_ops) :],
    )
    if len(set(ours)) == len(ours) and sorted(ours) == sorted(theirs):
        offered = offered[:, [theirs.index(name) for name in ours]]
    channels, rows, columns = system.engineered_elements.T
    # A jump operator that is exactly zero has no gradient.
    elements = np.tile(1e-3 * system.engineered_bounds + 0j, (len(jumps), 1))
    found = channels < offered.shape[1]
    where = slice(None), channels[found], rows[found], columns[found]
    elements[:, found], offered[where] = offered[where], 0
    if count := np.count_nonzero(abs(offered).max(0) > _NEGLIGIBLE):
        notes.append(f"dropped {count} elements of engineered dissipators that are not allowed")
    _note_clipped(notes, abs(elements) / system.engineered_bounds, "engineered elements")
    return elements
