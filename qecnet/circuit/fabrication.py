"""How exact the fabrication must be, and how much fidelity a change of the flux can recover.

The tones are taken to be calibrated on the circuit as it was made: each keeps its coupling, and
is retuned to its transition. Nothing is trained again. Each circuit is simulated at level 3.
"""

import itertools
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qecnet.circuit.compiler import Program, follow_levels, frame_for, play
from qecnet.circuit.designer import estimator
from qecnet.circuit.hardware import Hardware
from qecnet.circuit.parameters import Circuit
from qecnet.circuit.simulation import fidelity_at
from qecnet.errors import InputError

_ERRORS = (0.03, 0.01, 0.003, 0.001)
_NOTICEABLE = 0.002  # a loss of fidelity below which smaller errors are not tried
_FLUX_STEPS = np.array([0.01, 0.02, 0.03, 0.045, 0.06, 0.08, 0.11, 0.15])


class Tolerance(NamedTuple):
    parameter: str
    error: float  # a fraction of its value; for the flux, of a flux quantum
    fidelity: float
    retuned_flux: float | None  # None where nothing was lost, or no other flux helps
    retuned_fidelity: float | None


def tolerances(program: Program, duration: float) -> list[Tolerance]:
    """Try errors of ±3%, 1%, 0.3% and 0.1% in each value, until one costs under 0.002 of fidelity.

    This takes seconds. The values are ω_a, g₁, and the fluxonium's energies and flux.

    Args:
        program: the compiled scheme.
        duration: the time at which the fidelity is taken, in µs.

    Returns:
        A row for each error tried: its `parameter`, `error` and `fidelity`, and `retuned_flux` and
        `retuned_fidelity` where another flux helps. The flux's errors are in flux quanta.
    """
    device, cost = program.device, estimator(program.reduction)
    nominal = fidelity_at(recalibrated(program, device), duration)
    names = ["omega_a", "coupling", *(["e_c", "e_j", "e_l", "flux"] if device.fluxonium else [])]
    found = []
    for name, sign in itertools.product(names, (-1, 1)):
        for error in (sign * size for size in _ERRORS):
            value = device.value(name) + error * (1 if name == "flux" else device.value(name))
            made = device.changed(**{name: float(value)})
            fidelity = fidelity_at(recalibrated(program, made), duration)
            found.append(Tolerance(name, error, fidelity, None, None))
            if fidelity >= nominal - _NOTICEABLE:
                break
            if made.fluxonium:
                flux = device.value("flux") if name == "flux" else _best_flux(made, cost)
                best = fidelity_at(recalibrated(program, made.changed(flux=flux)), duration)
                if best > fidelity:
                    found[-1] = Tolerance(name, error, fidelity, flux, best)
    return sorted(found, key=lambda row: (names.index(row.parameter), row.error))


def recalibrated(program: Program, device: Circuit) -> Program:
    """The same words, couplings and detunings on another circuit."""
    old = program.hardware
    hardware = Hardware.rough(device, old.dims[0])
    detunings, followed = np.zeros((2, len(hardware.energies)))
    before, now = old.numbers[1] < 2, hardware.numbers[1] < 2  # the states with b in g or e
    detunings[now] = (program.frame - frame_for(program, old.energies))[before]
    followed[now] = program.stark_shifts()[before]
    moved = replace(program, device=device, hardware=hardware)
    frame = frame_for(moved, hardware.energies) + detunings
    return follow_levels(play(moved, frame, program.couplings), followed)


def _best_flux(device: Circuit, cost: Callable[[Circuit, float], float]) -> float:
    def estimate(flux: float) -> float:
        with suppress(InputError):
            return cost(device.changed(flux=flux), 0.0)
        return np.inf

    centre = device.value("flux")
    steps = np.union1d(_FLUX_STEPS, [] if (2.0 * centre).is_integer() else -_FLUX_STEPS)
    return min((centre + steps).round(4).tolist(), key=estimate)
