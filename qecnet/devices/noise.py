"""The decay channels of a device's modes, and the pure dephasing that a measured T₂ implies.

A mode with the loss rate κ, the thermal occupation n̄ and the dephasing rate γ has the dissipators

    κ(1 + n̄) 𝒟[a] + κn̄ 𝒟[a†] + γ 𝒟[a†a],    where 𝒟[L]ρ = LρL† − ½{L†L, ρ}.

If a rate is listed level by level, each element of its operator is a channel of its own.

A measured T₂ is not γ alone. It also includes the mode's loss and heating, and the thermal jumps
of every mode that shifts its frequency. `pure_dephasing` therefore simulates the Ramsey experiment
with those, and finds the γ that brings the contrast down to 1/e at T₂. `Device` is the caller.

An echo time sets γ in the same way. A Ramsey time beside it is shorter by a slow drift of the
frequency, whose size `frequency_noise` finds.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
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

SUSPICIOUS_OCCUPATION = 0.5  # from this n̄ up, the user has probably written a percentage

_ROUNDING = 1e-9  # of the logarithm of a contrast, so that T₂ = 2T₁ is allowed
_TINY = 1e-300  # keeps that logarithm finite
_MAX_PASSES = 4  # over the levels of a mode that has a T₂ for each


class Term(NamedTuple):
    """One dissipator of one mode, rate · 𝒟[op].

    Attributes:
        mode: the index of the mode.
        kind: "loss", "heating" or "dephasing".
        op: the jump operator on that mode alone, shape (levels, levels).
        rate: in 1/µs. It carries gradients if the mode's values do.
    """

    mode: int
    kind: str
    op: np.ndarray
    rate: Tensor


def terms(modes: Sequence[Mode], driven: bool) -> Iterator[Term]:
    """Yield each mode's loss and heating, and then each mode's dephasing. A rate may be zero.

    Args:
        modes: their `t1_measured` and `t2` are ignored, so pass `Device.plain_modes`.
        driven: whether to use the thermal occupations that hold while the drives are on.
    """
    for index, mode in enumerate(modes):
        n_th = mode.thermal_occupation
        if driven and mode.thermal_occupation_driven is not None:
            n_th = mode.thermal_occupation_driven
        loss = mode.loss if mode.t1 is None else 1 / real_tensor(mode.t1)
        for rate, lowering in _rates_and_operators(loss, destroy(mode.levels)):
            yield Term(index, "loss", lowering, rate * (1 + n_th))
            yield Term(index, "heating", lowering.T, rate * n_th)

    for index, mode in enumerate(modes):
        number_operator = np.diag(np.arange(mode.levels, dtype=float))
        for rate, op in _rates_and_operators(mode.dephasing, number_operator):
            yield Term(index, "dephasing", op, rate)


def _rates_and_operators(
    given: PerLevel | Tensor | None, operator: np.ndarray
) -> list[tuple[Tensor, np.ndarray]]:
    """Pair a single rate with the whole operator, or a list of rates with its separate elements.

    The rate of level k gets the operator's element in column k, with the value 1. So a becomes
    the operators |k−1⟩⟨k|, and a†a becomes the |k⟩⟨k|.
    """
    rates = real_tensor(0.0 if given is None else given)
    if rates.ndim == 0:
        return [(rates, operator)]
    pairs = []
    for rate, level in zip(rates, range(1, len(operator)), strict=True):
        element = np.zeros(operator.shape)
        element[:, level] = operator[:, level] != 0
        pairs.append((rate, element))
    return pairs


def channels(modes: Sequence[Mode], driven: bool) -> list[Dissipator]:
    """The `terms` whose rate is not zero, as operators on all the modes together."""
    active_terms = [term for term in terms(modes, driven) if term.rate != 0]
    return [channel_of(term, modes, float(term.rate)) for term in active_terms]


def channel_of(term: Term, modes: Sequence[Mode], rate: float) -> Dissipator:
    """A term as an operator on all the modes together, with that `rate`."""
    operator = embed(term.op, term.mode, [mode.levels for mode in modes])
    return Dissipator(operator, rate, name=f"{modes[term.mode].name}.{term.kind}")


@dataclass(frozen=True)
class _RamseyExperiment:
    """One mode starts in (|0⟩ + |level⟩)/√2, and all the others in level 0.

    Attributes:
        dims: the number of levels of each mode.
        mode: the index of the mode that is measured.
        level: its upper level.
        energies: the Kerr and dispersive energy of each basis state, in rad/µs.
        dephasing: the rate of 𝒟[|k⟩⟨k|] for each level k of that mode, in 1/µs.
    """

    dims: list[int]
    mode: int
    level: int
    energies: np.ndarray
    dephasing: np.ndarray

    def contrast(self, time: float, jumps: Sequence[Dissipator]) -> float:
        """2|⟨0|ρ|level⟩| of the measured mode at that time, under these jump operators.

        The master equation couples only the coherences ⟨lower|ρ|upper⟩ whose two states differ by
        `level` quanta in that mode and in nothing else. So it is solved for those alone.
        """
        levels = mode_levels(self.dims)[self.mode]  # the measured mode's level in each basis state
        # These two lists pair up: upper[k] is lower[k] with `level` more quanta in that mode.
        lower = np.flatnonzero(levels < self.dims[self.mode] - self.level)
        upper = np.flatnonzero(levels >= self.level)

        frequencies = self.energies[upper] - self.energies[lower]
        damping = (self.dephasing[levels[lower]] + self.dephasing[levels[upper]]) / 2
        # A frequency that all coherences share does not change the contrast, and is removed.
        generator = np.diag(1j * (frequencies - frequencies[0]) - damping)
        for channel in jumps:
            jump = channel.rate**0.5 * channel.op.toarray().real
            decay_rates = (jump**2).sum(axis=0)
            generator += jump[np.ix_(lower, lower)] * jump[np.ix_(upper, upper)]  # LρL†
            generator -= np.diag(decay_rates[lower] + decay_rates[upper]) / 2  # ½{L†L, ρ}

        # The initial coherence is the first one, whose value ½ cancels the contrast's factor of 2.
        # The sum traces out the other modes.
        coherences = scipy.linalg.expm(generator * time)[:, 0]
        return float(abs(coherences[levels[lower] == 0].sum()))


def pure_dephasing(modes: Sequence[Mode], index: int, energies: np.ndarray) -> PerLevel:
    """The dephasing rate of one mode, in 1/µs: as it is given, or as its measured T₂ implies.

    Args:
        modes: all modes of the device, as the user gave them.
        index: that of the mode.
        energies: the nonlinear energy of each basis state, in rad/µs.

    Returns:
        One rate; or one for each excited level, if the mode has such a list.
    """
    mode = modes[index]
    measured_t2 = mode.t2 or mode.t2_echo
    if measured_t2 is None:
        return mode.dephasing or 0.0

    dims = [each.levels for each in modes]
    jumps = _jumps_without_dephasing(modes)
    t2_times = np.atleast_1d(measured_t2)
    rates = np.zeros(mode.levels)  # by level; level 0 has none

    # One level's dephasing hardly affects another level's experiment, so a few passes converge.
    for _ in range(min(len(t2_times), _MAX_PASSES)):
        for level, t2 in enumerate(t2_times, start=1):
            other_rates = rates.copy()
            other_rates[level] = 0.0
            experiment = _RamseyExperiment(dims, index, level, energies, other_rates)

            # Let C be the contrast at T₂ without this level's dephasing γ. Then C·exp(−γT₂/2) must
            # be 1/e, so γT₂/2 = 1 + ln C. If that is negative, C is too low even with γ = 0.
            missing_decay = 1 + np.log(max(experiment.contrast(t2, jumps), _TINY))
            if missing_decay < -_ROUNDING:
                raise InputError(
                    f"{given_key(mode, 't2', 't2_echo')} = {t2:g} us is impossible: at most about "
                    f"{_longest_t2(experiment, jumps, t2):.4g} us is allowed by "
                    f"{_what_limits_t2(modes, experiment, jumps, t2)}"
                )
            rates[level] = 2 * max(missing_decay, 0) / t2

    if isinstance(mode.t2, tuple):
        return tuple(rates[1:].tolist())
    return float(rates[1])


def frequency_noise(
    modes: Sequence[Mode], index: int, energies: np.ndarray, dephasing: PerLevel
) -> float | None:
    """The σ of one mode's frequency, in rad/µs: as it is given, or as its Ramsey time implies.

    Args:
        modes, index, energies: as for `pure_dephasing`.
        dephasing: the result of that function.
    """
    mode = modes[index]
    time = mode.t2_ramsey
    if time is None:
        return mode.frequency_noise

    dims = [each.levels for each in modes]
    rates = np.zeros(mode.levels)
    rates[1] = np.ravel(dephasing)[0]
    experiment = _RamseyExperiment(dims, index, 1, energies, rates)
    jumps = _jumps_without_dephasing(modes)
    # The contrast C under white noise alone, times exp(−σ²T²/2), must be 1/e.
    missing_decay = 1 + np.log(max(experiment.contrast(time, jumps), _TINY))
    if missing_decay < -_ROUNDING:
        raise InputError(
            f"modes.{mode.name}.t2_ramsey = {time:g} us is impossible: the white noise alone "
            f"ends the fringes after {_longest_t2(experiment, jumps, time):.4g} us, as in an echo"
        )
    if missing_decay < _ROUNDING:
        return 0.0
    return float(np.sqrt(2 * missing_decay) / time)


def _jumps_without_dephasing(modes: Sequence[Mode]) -> list[Dissipator]:
    # `with_plain_t1` converts a measured T₁ to 1/κ.
    all_channels = channels([with_plain_t1(each) for each in modes], driven=False)
    return [channel for channel in all_channels if not channel.name.endswith(".dephasing")]


def _longest_t2(experiment: _RamseyExperiment, jumps: list[Dissipator], too_long: float) -> float:
    """The time at which the jumps alone bring the contrast to 1/e. It lies below `too_long`."""
    from scipy.optimize import brentq

    def excess_contrast(time: float) -> float:
        return experiment.contrast(time, jumps) - 1 / math.e

    return brentq(excess_contrast, 0, too_long, rtol=1e-6)


def _what_limits_t2(
    modes: Sequence[Mode], experiment: _RamseyExperiment, jumps: list[Dissipator], t2: float
) -> str:
    """Name the values that make this T₂ impossible, and suggest a remedy if one is likely."""
    mode = modes[experiment.mode]

    def contrast_with_jumps_of(other: Mode) -> float:
        """The contrast under the jumps of the measured mode and of one other mode."""
        names = (mode.name, other.name)
        chosen = [jump for jump in jumps if jump.name.rpartition(".")[0] in names]
        return experiment.contrast(t2, chosen)

    # Blame the mode itself if its own jumps alone bring the contrast below 1/e, and otherwise
    # the mode whose jumps lower it most.
    own_jumps_suffice = contrast_with_jumps_of(mode) < np.exp(-1 - _ROUNDING)
    culprit = mode if own_jumps_suffice else min(modes, key=contrast_with_jumps_of)
    n_th = culprit.thermal_occupation
    occupation = f"modes.{culprit.name}.thermal_occupation = {n_th:g}"
    if culprit is mode:
        cause = given_key(mode, "loss", "t1", "t1_measured")
        if n_th:
            cause += f" and {occupation}"
    else:
        cause = f"the thermal jumps of {culprit.name}, which shifts it and has {occupation}"

    if n_th >= SUSPICIOUS_OCCUPATION:
        return f"{cause}. {percent_hint(n_th)}"
    if culprit is mode and n_th and _t2_is_within_twice_t1(mode):
        return (
            f"{cause}. t1 is 1/κ, and a warm qubit relaxes sooner, in t1/(1 + 2n̄). If this T₁ "
            "was measured, give it as t1_measured"
        )
    return cause


def _t2_is_within_twice_t1(mode: Mode) -> bool:
    t2 = mode.t2 or mode.t2_echo
    if mode.t1 is None or t2 is None:
        return False
    return bool(np.min(t2) <= 2 * np.max(mode.t1))


def given_key(mode: Mode, *alternatives: str) -> str:
    """The full key, such as "modes.cavity.t1", of the one alternative that the mode was given."""
    given = [key for key in alternatives if getattr(mode, key) is not None]
    return f"modes.{mode.name}.{given[0]}"


def percent_hint(n_th: float) -> str:
    """Advice for a thermal occupation that was probably meant as a percentage."""
    return f'If {n_th:g}% is meant, write {n_th / 100:g} or "{n_th:g}%"'
