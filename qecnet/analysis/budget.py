"""The error budget: the fidelity and the lifetime with each source of error removed in turn.

The protection lists its sources of error in `Protection.without_each_error`. The entries need not
add up, because errors compound. Removing a decay channel that does the correcting even lowers the
fidelity. `Results.budget` and the public `error_budget` both go through `begin_budget`.

A scheme's *protection* is its hardware together with the drives, tones or pulses that correct its
errors. A *variant* is the scheme without one source of error. Constant drives may *hold* a qubit,
such as a cat, in three slowly decaying modes of the Liouvillian. Such a scheme has *flip times*: a
bit-flip time and a phase-flip time.
"""

import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qecnet.analysis.flips import held_qubit
from qecnet.analysis.lifetimes import find_lifetime
from qecnet.analysis.trajectory import Trajectory
from qecnet.errors import ResultWarning, Warn, warn_of_result
from qecnet.parallel.interface import Mapper
from qecnet.protection import Protection
from qecnet.protection.drift import drift_parameters
from qecnet.scheme import Scheme
from qecnet.solvers.spectral.slow_qubit import SlowQubit

_MAX_LIFETIMES = 20  # how far an entry is followed, in lifetimes of the unchanged scheme


class BudgetEntry(NamedTuple):
    """The results of a scheme without one source of error.

    Attributes:
        fidelity_without: the fidelity at the scheme's duration.
        lifetime_without_us: the lifetime. It is None if it was not asked for, if it was not
            reached, or if it is shorter than one cycle.
        followed_to_us: if the lifetime was not reached, the time at which the search for it
            stopped. That is a lower bound on it.
        decay_times_without_us: for a scheme with flip times, the decay times of the three axes, the
            shortest first. The list is empty if the slow modes are no longer a qubit.
        flip_times_without_us: the bit-flip time and the phase-flip time. They refer to the axes of
            the unchanged scheme, even if the phase-flip time has become the longer one.
    """

    fidelity_without: float
    lifetime_without_us: float | None = None
    followed_to_us: float | None = None
    decay_times_without_us: list[float | None] | None = None
    flip_times_without_us: list[float | None] | None = None

    def as_data(self) -> dict[str, Any]:
        """The entry as `evaluate` gives it, without the optional fields that are None."""
        always_present = ("fidelity_without", "lifetime_without_us")
        return {
            name: value
            for name, value in self._asdict().items()
            if value is not None or name in always_present
        }


def begin_budget(
    scheme: Scheme,
    lifetime: float | None,
    held: SlowQubit | None = None,
    mapper: Mapper = map,
    warn: Warn = warn_of_result,
) -> Callable[[], dict[str, BudgetEntry]]:
    """Hand the entries of the budget to a `mapper`, which may compute them in other processes.

    Args:
        scheme: the unchanged scheme.
        lifetime: its lifetime in µs, or None to compute no lifetimes.
        held: the qubit that its drives hold, if it has flip times.
        mapper: a function like the built-in `map`.
        warn: is given a sentence for each source of error that is left out.

    Returns:
        A function that waits for the entries, and returns them by name with the worst source first.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ResultWarning)
        protections = dict(scheme.protection.without_each_error())
    omissions = [str(warning.message) for warning in caught]
    variants = {name: _with_protection(scheme, each) for name, each in protections.items()}
    variants |= _without_each_drift(scheme)
    held_words = held.words if held else None
    compute_entry = partial(_compute_entry, lifetime=lifetime, held_words=held_words)
    entries = mapper(compute_entry, list(variants.values()))

    def wait() -> dict[str, BudgetEntry]:
        for omission in omissions:
            warn(omission)
        by_name = dict(zip(variants, entries, strict=True))
        names = sorted(by_name, key=lambda name: _importance(by_name[name]), reverse=True)
        return {name: by_name[name] for name in names}

    return wait


def _with_protection(scheme: Scheme, protection: Protection) -> Scheme:
    """The scheme under a `protection` that lacks one error. Any drift of that error goes too."""
    if not scheme.drifts:
        return scheme.replace(protection=protection)
    before = scheme.protection.parameters()
    after = protection.parameters()

    def is_removed(key: str) -> bool:
        if key not in before or not before[key].error_source:
            return False
        return key not in after or not np.array_equal(before[key].value, after[key].value)

    kept = [drift for drift in scheme.drifts if not is_removed(drift.of)]
    return scheme.replace(protection=protection, drifts=kept)


def _without_each_drift(scheme: Scheme) -> dict[str, Scheme]:
    """The scheme without each of its drifts, by the name of its row."""
    parameters = drift_parameters(scheme.drifts, {})
    return {
        parameter.error_source: scheme.with_values({key: 0.0})
        for key, parameter in parameters.items()
        if parameter.error_source
    }


def _compute_entry(
    variant: Scheme, lifetime: float | None, held_words: np.ndarray | None
) -> BudgetEntry:
    """The entry of one variant.

    Args:
        variant: the scheme without one source of error.
        lifetime: that of the unchanged scheme. With None or 0, no lifetime is computed.
        held_words: the two kets that the unchanged scheme's drives hold. With None, no flip times
            are computed.
    """
    path = Trajectory(variant)
    new_lifetime = None
    if lifetime:
        new_lifetime = find_lifetime(path.for_lifetime(), _MAX_LIFETIMES * lifetime)
    # This comes second, since it can then go on from the states that the search has left.
    entry = BudgetEntry(path.fidelity(variant.duration))
    if new_lifetime and new_lifetime.reached:
        entry = entry._replace(lifetime_without_us=new_lifetime.value)
    elif new_lifetime:
        entry = entry._replace(followed_to_us=new_lifetime.time)

    if held_words is None:
        return entry
    qubit = held_qubit(variant.replace(code=held_words))
    if not qubit:
        return entry._replace(decay_times_without_us=[], flip_times_without_us=[])

    # The held words are the even and the odd cat, so their X axis joins |α⟩ and |−α⟩. A bit flip,
    # which exchanges those two, shrinks X. A phase flip, which changes the parity, shrinks Z.
    # `carried` says how much of X, Y and Z (its columns) decays with each slow mode (its rows).
    bit_flip_mode, _, phase_flip_mode = abs(qubit.carried).argmax(axis=0)
    times = qubit.times
    flip_times = [times[bit_flip_mode], times[phase_flip_mode]]
    return entry._replace(decay_times_without_us=times, flip_times_without_us=flip_times)


def _importance(entry: BudgetEntry) -> tuple[float, float]:
    """The key that ranks the sources: by the bit-flip time if it is known, and then by fidelity."""
    bit_flip_time = 0.0
    if entry.flip_times_without_us:
        bit_flip_time = entry.flip_times_without_us[0] or math.inf  # None is too long to resolve
    return bit_flip_time, entry.fidelity_without


def error_budget(scheme: Scheme, lifetime: float | None = None) -> dict[str, dict[str, Any]]:
    """The fidelity and the lifetime with each source of error removed in turn.

    Args:
        scheme: the scheme.
        lifetime: the scheme's own, in µs, if it is known already. With 0, no lifetimes are
            computed.

    Returns:
        For each name, such as "cavity.dephasing", the `fidelity_without` it and the
        `lifetime_without_us`. The worst source comes first. A lifetime is None if it was followed
        to `followed_to_us`, 20 times the scheme's own, without ending. A source that cannot be
        removed is left out, with a warning.

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> budget = analysis.error_budget(qubit, lifetime=0)
        >>> round(budget["storage.loss"]["fidelity_without"], 6)
        1.0
    """
    if lifetime is None and len(scheme.code) > 1 and scheme.target is None:
        lifetime = find_lifetime(Trajectory(scheme).for_lifetime()).time
    wait_for_entries = begin_budget(scheme, lifetime)
    return {name: entry.as_data() for name, entry in wait_for_entries().items()}
