"""The circuit's parameters, and the oscillator frequency at which its Kerr term cancels."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.optimize

from qecnet.circuit.dressed import DressedSpectrum
from qecnet.circuit.qubit import Fluxonium, Levels
from qecnet.circuit.spectrum import Spectrum, transmon_advice
from qecnet.errors import InputError
from qecnet.inputs import arrays

MODEL_NAMES = {"converged": "converged model", "paper": "paper's three-level model"}

_MAY_BE_ZERO = ("qubit_loss", "dephasing", "thermal_occupation")


@dataclass(frozen=True)
class Circuit:
    """An oscillator a, a qubit b that is coupled to it, and a lossy qubit c, joined by SQUIDs.

    Frequencies, energies and rates are in rad/µs. `qecnet.config.load_circuit` gives the paper's.

    Attributes:
        omega_ge: the g–e transition of b.
        omega_ef: its e–f transition.
        ratio: r = g₂²/g₁², the squared ratio of the charge matrix elements of e–f and g–e.
        omega_a: the oscillator's frequency.
        omega_c: the lossy qubit's frequency.
        coupling: g₁, between a and the g–e transition.
        loss: κ, of the oscillator. It sets the time scale.
        qubit_loss: the decay rate of b.
        reset_ratio: the decay rate of c, over the ancilla decay rate that it has to provide.
        zero_point: the zero-point phases of a, b and c across the SQUIDs, in rad.
        squid_energies: g_ab⁽¹⁾, g_bc⁽¹⁾, g_ab⁽²⁾ and g_bc⁽²⁾, which the flux drives multiply.
        model: "converged" has every coupling term, and every level of `fluxonium`; without one,
            it has the three that are known. "paper" has three levels and the rotating-wave
            coupling, and its tones miss a real fluxonium's transitions by megahertz.
        fluxonium: the energies and flux of b, if they are known.
        dephasing: γ of a, b and c, in γ𝒟[a†a].
        thermal_occupation: n̄ of a, b and c.

    Example:
        >>> from qecnet.config import load_circuit
        >>> from qecnet.units import MHZ
        >>> weaker = load_circuit().changed(coupling=20 * MHZ)
        >>> round(weaker.value("coupling") / MHZ), round(weaker.value("e_j") / MHZ)
        (20, 4750)
        >>> (weaker.spectrum(3).chi / MHZ).round(2).tolist()
        [-0.86, -0.85]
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

    def changed(self, **changes: Any) -> "Circuit":
        """Copy the circuit with other values.

        Args:
            **changes: any of its attributes, or `e_c`, `e_j`, `e_l` or `flux` of its fluxonium.

        Returns:
            The copy. If one of those four changed, its transitions and `ratio` are computed anew.
        """
        own = {key: value for key, value in changes.items() if key in vars(self)}
        if own == changes:
            return replace(self, **own)
        if not self.fluxonium:
            raise InputError("a qubit given by its transitions has no energies or flux to change")
        qubit = replace(self.fluxonium, **{key: changes[key] for key in changes.keys() - own})
        ge, ef, ratio = qubit.levels().transitions()
        return replace(self, omega_ge=ge, omega_ef=ef, ratio=ratio, fluxonium=qubit, **own)

    def value(self, name: str) -> float:
        """Look up a parameter.

        Args:
            name: any that `changed` takes.

        Returns:
            Its value, from the circuit or from its fluxonium.
        """
        return getattr(self if name in vars(self) else self.fluxonium, name)

    def qubit(self) -> Levels:
        """The energies (in rad/µs) and operators of b alone, as the converged model uses them."""
        given = self.omega_ge, self.omega_ef, self.ratio
        if not self.fluxonium:
            return Levels.measured(*given)
        levels = self.fluxonium.levels()
        if any(abs(a - b) > 1e-6 * a for a, b in zip(given, levels.transitions(), strict=True)):
            raise InputError("omega_ge, omega_ef and ratio are not those of the device's fluxonium")
        return levels

    def spectrum(self, levels: int = 8) -> Spectrum | DressedSpectrum:
        """Find the dressed states of a and b.

        Args:
            levels: the number of photon numbers, from 0.

        Returns:
            A `Spectrum` in the paper's model, and a `DressedSpectrum` in the converged one.
        """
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
    """Find the two lowest transitions of a fluxonium. This needs scqubits.

    Args:
        e_c: the charging energy, in rad/µs.
        e_j: the Josephson energy, in rad/µs.
        e_l: the inductive energy, in rad/µs.
        flux: the external flux, in flux quanta.

    Returns:
        ω_ge and ω_ef in rad/µs, and r: the first three arguments of `Circuit`.

    Example:
        >>> from qecnet.circuit import fluxonium
        >>> from qecnet.units import MHZ
        >>> omega_ge, omega_ef, ratio = fluxonium(950 * MHZ, 4750 * MHZ, 650 * MHZ)
        >>> round(omega_ge / MHZ), round(omega_ef / MHZ), round(ratio, 3)
        (5426, 3875, 1.194)
    """
    return Fluxonium(e_c, e_j, e_l, flux).levels().transitions()


def tune_oscillator(device: Circuit, levels: int = 8) -> Circuit:
    """Put the oscillator where the bandwidth 𝓑 is least, which is near Δ₂/Δ₁ = r.

    Args:
        device: the circuit.
        levels: the number of photon numbers over which 𝓑 is taken.

    Returns:
        The circuit with that `omega_a`.

    Raises:
        InputError: r is near a transmon's 2, or no positive frequency gives Δ₂/Δ₁ = r.

    Example:
        >>> from qecnet.circuit import tune_oscillator
        >>> from qecnet.config import load_circuit
        >>> from qecnet.units import MHZ
        >>> round(tune_oscillator(load_circuit()).omega_a / MHZ)
        3527
    """
    r = device.ratio
    if abs(r - 2) < 0.1:
        raise InputError(transmon_advice(r))
    guess = (device.omega_ef + (1 - r) * device.omega_ge) / (2 - r)
    if guess <= 0:
        raise InputError(f"no oscillator frequency gives Δ₂/Δ₁ = r = {r:.3g} with this qubit")

    def bandwidth(omega_a: float) -> float:
        return replace(device, omega_a=omega_a).spectrum(levels).bandwidth

    reach = 0.1 * min(guess, abs(device.omega_ge - guess))
    grid = np.linspace(guess - reach, guess + reach, 201)
    best = int(np.clip(np.argmin([bandwidth(omega) for omega in grid]), 1, len(grid) - 2))
    found = scipy.optimize.minimize_scalar(bandwidth, bounds=grid[[best - 1, best + 1]])
    return replace(device, omega_a=float(found.x))
