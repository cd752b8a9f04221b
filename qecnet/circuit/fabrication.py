"""How exact the fabrication must be, and how much the flux can win back.

The tones are taken to be calibrated on the circuit as it was made: each keeps its coupling, and
follows its levels. Nothing is trained again. Each figure is that circuit's own, at level 3.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qecnet.circuit.compiler import Program, follow_levels, frame_for, play
from qecnet.circuit.designing import estimator
from qecnet.circuit.device import Device
from qecnet.circuit.hardware import Hardware
from qecnet.circuit.simulation import simulate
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
    """The fidelity at `duration` with each value off, by ever less until that costs nothing."""
    device, cost = program.device, estimator(program.reduction)
    nominal = _fidelity(program, device, duration)
    names = ["omega_a", "coupling", *(["e_c", "e_j", "e_l", "flux"] if device.fluxonium else [])]
    found = []
    for name in names:
        for sign in (-1, 1):
            for error in sign * np.array(_ERRORS):
                value = device.value(name) + error * (1 if name == "flux" else device.value(name))
                made = device.changed(**{name: float(value)})
                row = Tolerance(name, float(error), _fidelity(program, made, duration), None, None)
                if (lost := row.fidelity < nominal - _NOTICEABLE) and made.fluxonium:
                    flux = device.value("flux") if name == "flux" else _best_flux(made, cost)
                    best = _fidelity(program, made.changed(flux=flux), duration)
                    if best > row.fidelity:
                        row = row._replace(retuned_flux=flux, retuned_fidelity=best)
                found.append(row)
                if not lost:
                    break
    return sorted(found, key=lambda row: (names.index(row.parameter), row.error))


def recalibrated(program: Program, device: Device) -> Program:
    """The same words, couplings and detunings on another circuit."""
    hardware = Hardware.rough(device, program.hardware.dims[0])
    detunings, followed = (np.zeros(hardware.dims) for _ in range(2))
    detunings[:, :2] = (program.frame - frame_for(program, program.hardware.energies)).reshape(
        program.hardware.dims
    )[:, :2]
    followed[:, :2] = program.stark_shifts().reshape(program.hardware.dims)[:, :2]
    moved = replace(program, device=device, hardware=hardware)
    frame = frame_for(moved, hardware.energies) + detunings.ravel()
    return follow_levels(play(moved, frame, program.couplings), followed.ravel())


def _fidelity(program: Program, device: Device, duration: float) -> float:
    return float(simulate(recalibrated(program, device), [duration], 3).fidelity[0])


def _best_flux(device: Device, cost: Callable[[Device, float], float]) -> float:
    def estimate(flux: float) -> float:
        with suppress(InputError):
            return cost(device.changed(flux=flux), 0.0)
        return np.inf

    centre = device.value("flux")
    steps = np.union1d(_FLUX_STEPS, [] if (2.0 * centre).is_integer() else -_FLUX_STEPS)
    return min((centre + steps).round(4).tolist(), key=estimate)
