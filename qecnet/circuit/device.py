"""The circuit's parameters."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

from qecnet.circuit.dressed import DressedSpectrum
from qecnet.circuit.qubit import GHZ, Fluxonium, Levels
from qecnet.circuit.spectrum import Spectrum
from qecnet.errors import InputError
from qecnet.inputs import arrays

__all__ = ["GHZ", "MODEL_NAMES", "Device", "fluxonium"]

MODEL_NAMES = {"converged": "converged model", "paper": "paper's three-level model"}

_MAY_BE_ZERO = ("qubit_loss", "dephasing", "thermal_occupation")


@dataclass(frozen=True)
class Device:
    """Frequencies and rates in rad/µs. `qecnet.config.load_device` gives the paper's.

    Attributes:
        omega_ge, omega_ef: the transitions of qubit b.
        ratio: r = g₂²/g₁², the squared ratio of their charge matrix elements.
        omega_a, omega_c: the oscillator, and the lossy qubit.
        coupling: g₁, between a and the g–e transition.
        loss: κ, of the oscillator. It sets the time scale.
        qubit_loss: of b.
        reset_ratio: the decay rate of c, over the ancilla decay rate that it has to provide.
        zero_point: φ of a, b and c across the SQUIDs.
        squid_energies: g_ab⁽¹⁾, g_bc⁽¹⁾, g_ab⁽²⁾ and g_bc⁽²⁾, which the flux drives multiply.
        model: "converged" has every coupling term, and every level of `fluxonium`; without one,
            it has the three that are known. "paper" has three levels and the rotating-wave
            coupling, and its tones miss a real fluxonium's transitions by megahertz.
        fluxonium: what b is, if that is known. `changed` keeps its transitions in step.
        dephasing, thermal_occupation: γ and n̄ of a, b and c, as a laboratory's modes have them.
    """

    omega_ge: float
    omega_ef: float
    ratio: float
    omega_a: float
    omega_c: float
    coupling: float
    loss: float
    qubit_loss: float
    reset_ratio: float
    zero_point: tuple[float, float, float]
    squid_energies: tuple[float, float, float, float]
    model: str = "paper"
    fluxonium: Fluxonium | None = None
    dephasing: tuple[float, float, float] = (0.0, 0.0, 0.0)
    thermal_occupation: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if (len(self.zero_point), len(self.squid_energies)) != (3, 4):
            raise InputError("zero_point needs 3 values, and squid_energies 4")
        if (len(self.dephasing), len(self.thermal_occupation)) != (3, 3):
            raise InputError("dephasing and thermal_occupation need 3 values each")
        if self.model not in MODEL_NAMES:
            raise InputError(
                f"model must be one of {', '.join(MODEL_NAMES)}, but is {self.model!r}"
            )
        for name in vars(self).keys() - {"model", "fluxonium"}:
            value = getattr(self, name)
            for number in value if isinstance(value, tuple | list) else [value]:
                arrays.to_number(number, name, allow_zero=name in _MAY_BE_ZERO)

    def changed(self, **changes: Any) -> "Device":
        """A copy with other values of its own fields, or of its fluxonium's."""
        own = {key: value for key, value in changes.items() if key in vars(self)}
        if own == changes:
            return replace(self, **own)
        if not self.fluxonium:
            raise InputError("a qubit given by its transitions has no energies or flux to change")
        qubit = replace(self.fluxonium, **{key: changes[key] for key in changes.keys() - own})
        omega_ge, omega_ef, ratio = qubit.levels().transitions()
        return replace(
            self, omega_ge=omega_ge, omega_ef=omega_ef, ratio=ratio, fluxonium=qubit, **own
        )

    def value(self, name: str) -> float:
        """Of one of the fields that `changed` takes."""
        return getattr(self if name in vars(self) else self.fluxonium, name)

    def qubit(self) -> Levels:
        """The levels of b in the converged model."""
        given = self.omega_ge, self.omega_ef, self.ratio
        if not self.fluxonium:
            return Levels.measured(*given)
        levels = self.fluxonium.levels()
        if any(abs(a - b) > 1e-6 * a for a, b in zip(given, levels.transitions(), strict=True)):
            raise InputError("omega_ge, omega_ef and ratio are not those of the device's fluxonium")
        return levels

    def spectrum(self, levels: int = 8) -> Spectrum | DressedSpectrum:
        """The dressed states of a and b, for this many photon numbers."""
        if self.model == "converged":
            self.qubit()
            source = self.fluxonium or (self.omega_ge, self.omega_ef, self.ratio)
            return _converged(source, self.omega_a, self.coupling, levels)
        first = self.omega_ge - self.omega_a
        second = first + self.omega_ef - self.omega_a
        return Spectrum(first, second, self.coupling, self.ratio, levels)


@lru_cache(maxsize=16)
def _converged(
    qubit: Fluxonium | tuple[float, float, float], omega_a: float, coupling: float, levels: int
) -> DressedSpectrum:
    known = qubit.levels() if isinstance(qubit, Fluxonium) else Levels.measured(*qubit)
    return DressedSpectrum.converged(known, omega_a, coupling, levels)


def fluxonium(e_c: float, e_j: float, e_l: float, flux: float = 0.0) -> tuple[float, float, float]:
    """ω_ge, ω_ef and r of a fluxonium, from its energies in rad/µs and its flux in flux quanta."""
    return Fluxonium(e_c, e_j, e_l, flux).levels().transitions()
