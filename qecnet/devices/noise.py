"""The decay channels of a device's modes, and the pure dephasing that a measured T₂ implies."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.linalg
from torch import Tensor

from qecnet.devices.parts import Mode, PerLevel
from qecnet.devices.relaxation import with_plain_t1
from qecnet.errors import InputError
from qecnet.protection.parameters import real_tensor
from qecnet.systems import Dissipator
from qecnet.systems.operators import destroy, embed, mode_levels

HOT = 0.5  # a thermal occupation from which on a percentage is likelier

_ROUNDING = 1e-9  # so that T₂ = 2T₁ is allowed


class Term(NamedTuple):
    """rate · 𝒟[op], on one mode."""

    mode: int
    kind: str
    op: np.ndarray
    rate: Tensor


def terms(modes: Sequence[Mode], driven: bool) -> Iterator[Term]:
    """Each mode's loss and heating, and then each one's `dephasing`. A rate may be zero."""
    for index, mode in enumerate(modes):
        n_th = mode.thermal_occupation
        if driven and mode.thermal_occupation_driven is not None:
            n_th = mode.thermal_occupation_driven
        loss = mode.loss if mode.t1 is None else 1 / real_tensor(mode.t1)
        for rate, op in _per_level(loss, destroy(mode.levels)):
            yield Term(index, "loss", op, rate * (1 + n_th))
            yield Term(index, "heating", op.T, rate * n_th)
    for index, mode in enumerate(modes):
        for rate, op in _per_level(mode.dephasing, np.diag(np.arange(mode.levels) + 0.0)):
            yield Term(index, "dephasing", op, rate)


def _per_level(given: PerLevel | Tensor | None, whole: np.ndarray) -> list[tuple]:
    """One rate belongs to the `whole` operator, and a list to its elements, each made 1."""
    if not (rates := real_tensor(0.0 if given is None else given)).ndim:
        return [(rates, whole)]
    return [(r, (whole != 0) * c) for r, c in zip(rates, np.eye(len(whole))[1:], strict=True)]


def channels(modes: Sequence[Mode], driven: bool) -> list[Dissipator]:
    dims = [mode.levels for mode in modes]
    return [
        Dissipator(embed(op, index, dims), float(rate), name=f"{modes[index].name}.{kind}")
        for index, kind, op, rate in terms(modes, driven)
        if rate
    ]


def pure_dephasing(given: Sequence[Mode], index: int, energies: np.ndarray) -> PerLevel:
    """The dephasing rates of one mode: as given, or those that give its measured T₂.

    A measured T₂ already holds the mode's own loss and heating, and the thermal jumps of the
    modes that shift it. So the Ramsey experiment is simulated with those, and γ is what it takes
    to bring the contrast to 1/e at T₂.
    """
    mode = given[index]
    if mode.t2 is None:
        return mode.dephasing or 0.0
    modes, times = [with_plain_t1(each) for each in given], np.atleast_1d(mode.t2)
    jumps = [c for c in channels(modes, driven=False) if not c.name.endswith(".dephasing")]
    rates = np.zeros(len(times))
    # A level's dephasing hardly touches another level's experiment, so a few passes settle it.
    for level in [*range(1, len(times) + 1)] * min(len(times), 4):
        time, others = times[level - 1], rates * (np.arange(len(times)) != level - 1)
        known = np.pad(others, (1, mode.levels - 1 - len(times)))
        contrast = partial(_ramsey_contrast, modes, index, level, energies, known)
        excess = 1 + np.log(max(contrast(time, jumps), 1e-300))
        if excess < -_ROUNDING:
            longest = _time_to_fade(partial(contrast, channels=jumps), time)
            raise InputError(
                f"modes.{mode.name}.t2 = {time:g} us is impossible: at most about {longest:.4g} us "
                f"is allowed by {_cause(given, mode, jumps, partial(contrast, time))}"
            )
        rates[level - 1] = 2 * max(excess, 0) / time
    return tuple(rates.tolist()) if isinstance(mode.t2, tuple) else float(rates[0])


def _time_to_fade(contrast: Callable[[float], float], before: float) -> float:
    from scipy.optimize import brentq

    return brentq(lambda time: contrast(time) - 1 / np.e, 0, before, rtol=1e-6)


def _cause(modes: Sequence[Mode], mode: Mode, jumps: list[Dissipator], contrast: Callable) -> str:
    """Which mode's jumps forbid a T₂, given the Ramsey `contrast` under any of them; and a cure."""

    def with_jumps_of(other: Mode) -> float:
        return contrast([j for j in jumps if j.name.rpartition(".")[0] in (mode.name, other.name)])

    own_suffice = with_jumps_of(mode) < np.exp(-1 - _ROUNDING)
    culprit = mode if own_suffice else min(modes, key=with_jumps_of)
    n_th = culprit.thermal_occupation
    warmth = f"modes.{culprit.name}.thermal_occupation = {n_th:g}"
    if culprit is not mode:
        cause = f"the thermal jumps of {culprit.name}, which shifts it and has {warmth}"
    else:
        key = next(key for key in ("loss", "t1", "t1_measured") if getattr(mode, key) is not None)
        cause = f"modes.{mode.name}.{key}" + f" and {warmth}" * bool(n_th)
    if n_th >= HOT:
        return f"{cause}. {percent_hint(n_th)}"
    if culprit is mode and n_th and mode.t1 and np.min(mode.t2 or 0) <= 2 * np.max(mode.t1):
        return (
            f"{cause}. t1 is 1/κ, and a warm qubit relaxes sooner, in t1/(1 + 2n̄). If this T₁ "
            "was measured, give it as t1_measured"
        )
    return cause


def percent_hint(n_th: float) -> str:
    return f'If {n_th:g}% is meant, write {n_th / 100:g} or "{n_th:g}%"'


def _ramsey_contrast(
    modes: Sequence[Mode],
    index: int,
    level: int,
    energies: np.ndarray,
    dephasing: np.ndarray,
    time: float,
    channels: list[Dissipator],
) -> float:
    """2|⟨0|ρ|level⟩| of one mode at `time`, from their even superposition and the others in 0."""
    dims = [mode.levels for mode in modes]
    own = mode_levels(dims)[index]
    low, high = np.flatnonzero(own < dims[index] - level), np.flatnonzero(own >= level)
    turning = energies[high] - energies[low]
    damping = (dephasing[own[low]] + dephasing[own[high]]) / 2
    generator = np.diag(1j * (turning - turning[0]) - damping)
    for channel in channels:
        jump = channel.rate**0.5 * channel.op.toarray().real
        decay = (jump**2).sum(0)
        generator += jump[np.ix_(low, low)] * jump[np.ix_(high, high)]
        generator -= np.diag(decay[low] + decay[high]) / 2
    return float(abs(scipy.linalg.expm(generator * time)[own[low] == 0, 0].sum()))
