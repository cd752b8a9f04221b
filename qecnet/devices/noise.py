"""The decay channels of a device's modes, and the pure dephasing that a measured T₂ implies."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from qecnet.devices.parts import Mode, PerLevel
from qecnet.errors import InputError
from qecnet.systems import Dissipator
from qecnet.systems.operators import destroy, embed, mode_levels

_ROUNDING = 1e-9  # so that T₂ = 2T₁ is allowed


def exchange_channels(modes: Sequence[Mode], driven: bool) -> list[Dissipator]:
    """Each mode's loss and heating."""
    channels = []
    for index, mode in enumerate(modes):
        warmth = mode.thermal_occupation
        if driven and mode.thermal_occupation_driven is not None:
            warmth = mode.thermal_occupation_driven
        loss = mode.loss if mode.t1 is None else 1 / np.array(mode.t1)
        for rate, op in _per_level(loss, destroy(mode.levels)):
            channels += _channel(modes, index, op, rate * (1 + warmth), "loss")
            channels += _channel(modes, index, op.T, rate * warmth, "heating")
    return channels


def dephasing_channels(modes: Sequence[Mode], rates: Sequence[PerLevel]) -> list[Dissipator]:
    return [
        channel
        for index, mode in enumerate(modes)
        for rate, op in _per_level(rates[index], np.diag(np.arange(mode.levels) + 0.0))
        for channel in _channel(modes, index, op, rate, "dephasing")
    ]


def _per_level(rates: PerLevel | np.ndarray | None, whole: np.ndarray) -> list[tuple]:
    """One rate belongs to the `whole` operator, and a list to its elements, each made 1."""
    if rates is None or not np.ndim(rates):
        return [(rates or 0.0, whole)]
    columns = np.eye(len(whole))[1:]
    return [(r, (whole != 0) * c) for r, c in zip(np.asarray(rates), columns, strict=True)]


def _channel(
    modes: Sequence[Mode], index: int, op: np.ndarray, rate: float, kind: str
) -> list[Dissipator]:
    whole = embed(op, index, [mode.levels for mode in modes])
    return [Dissipator(whole, rate, name=f"{modes[index].name}.{kind}")] if rate else []


def pure_dephasing(modes: Sequence[Mode], index: int, energies: np.ndarray) -> PerLevel:
    """The dephasing rates of one mode: as given, or those that give its measured T₂.

    A measured T₂ already holds the mode's own loss and heating, and the thermal jumps of the
    modes that shift it. So the Ramsey experiment is simulated with those, and γ is what it takes
    to bring the contrast to 1/e at T₂.
    """
    mode = modes[index]
    if mode.t2 is None:
        return mode.dephasing or 0.0
    times, channels = np.atleast_1d(mode.t2), exchange_channels(modes, driven=False)
    rates = np.zeros(len(times))
    # A level's dephasing hardly touches another level's experiment, so a few passes settle it.
    for level in [*range(1, len(times) + 1)] * min(len(times), 4):
        time, others = times[level - 1], rates * (np.arange(len(times)) != level - 1)
        known = np.pad(others, (1, mode.levels - 1 - len(times)))
        contrast = _ramsey_contrast(modes, index, level, energies, channels, known, time)
        excess = 1 + np.log(max(contrast, 1e-300))
        if excess < -_ROUNDING:
            raise InputError(
                f"modes.{mode.name}.t2 = {time:g} us is impossible: loss and thermal jumps, of "
                f"this mode and of those that shift it, allow about {time / (1 - excess):.4g} us"
            )
        rates[level - 1] = 2 * max(excess, 0) / time
    return tuple(rates.tolist()) if isinstance(mode.t2, tuple) else float(rates[0])


def _ramsey_contrast(
    modes: Sequence[Mode],
    index: int,
    level: int,
    energies: np.ndarray,
    channels: list[Dissipator],
    dephasing: np.ndarray,
    time: float,
) -> float:
    """2|⟨0|ρ|level⟩| of one mode at `time`, from their even superposition and the others in 0."""
    dims = [mode.levels for mode in modes]
    own = mode_levels(dims)[index]
    low, high = np.flatnonzero(own < dims[index] - level), np.flatnonzero(own >= level)
    turning = energies[high] - energies[low]
    generator = np.diag(
        1j * (turning - turning[0]) - (dephasing[own[low]] + dephasing[own[high]]) / 2
    )
    for channel in channels:
        jump = channel.rate**0.5 * channel.op.toarray().real
        decay = (jump**2).sum(0)
        generator += jump[np.ix_(low, low)] * jump[np.ix_(high, high)]
        generator -= np.diag(decay[low] + decay[high]) / 2
    return float(abs(scipy.linalg.expm(generator * time)[own[low] == 0, 0].sum()))
