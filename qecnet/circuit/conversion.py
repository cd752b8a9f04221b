"""Converting a compiled circuit to a laboratory's device, with modes, shifts and tones."""

import numpy as np

from qecnet import devices
from qecnet.circuit.compiler import Program, line_of
from qecnet.circuit.noise import identify, other_noise
from qecnet.devices.full import Couplings
from qecnet.devices.tones import checked_tones, phasors
from qecnet.inputs import arrays
from qecnet.scheme import Scheme

MODES = _A, _B, _C = "oscillator", "qubit", "reset"

_PROCESSES = {
    "f1": ([_A, _B], []),
    "f2": ([_B], [_A]),
    "f3": ([_B], [_A, _A]),
    "f4": ([_B], [_C]),
    "f5": ([_A, _A, _B], []),
}
_ROWS_TO_SPARE = 3  # of the table of levels, for the check of the cutoff


def as_device(program: Program, duration: float, max_rate: float | None = None) -> Scheme:
    """Write a program as a scheme of a `qecnet.devices.Device`, for `evaluate` and training.

    The device's levels are the dressed g and e ladders. They include the Stark shifts that these
    tones cause through terms that the device lacks, so they hold for these tones only.

    Args:
        program: the compiled scheme.
        duration: of the new scheme, in µs.
        max_rate: the bound on the drives, in rad/µs. It is never below the strongest of them.

    Returns:
        The program's words and tones, on a device with an oscillator and two qubits.

    Example:
        >>> from qecnet import Scheme, circuit
        >>> from qecnet.config import load_circuit
        >>> program = circuit.compile_scheme(Scheme.load("distance1"), load_circuit())
        >>> circuit.as_device(program, 2000).dims
        (5, 2, 2)
    """
    frame = program.frame.reshape(program.hardware.dims)
    tones = [
        devices.Tone(line_of(start, end), start, abs(z), frame[end] - frame[start], -np.angle(z))
        for (start, end), z in program.couplings.items()
    ]
    rates = [tone.rate for tone in tones if tone.drive != "f4"]
    bounds = dict.fromkeys(_PROCESSES, max(max_rate or 0, *rates, 0))
    # A faster swap would only move the excitation back and forth between b and c.
    bounds["f4"] = max([program.decay_rates[2] / 2, *(t.rate for t in tones if t.drive == "f4")])
    drives = [
        devices.Drive(line, raises=up, lowers=down, max_rate=bounds[line], max_tones=count)
        for line, (up, down) in _PROCESSES.items()
        if (count := sum(tone.drive == line for tone in tones))
    ]
    shifts = program.stark_shifts().reshape(program.hardware.dims)[:, :2]
    plain = _device(program, shifts, drives)
    device = _device(program, shifts - _crosstalk_shifts(plain, tones), drives)
    code = program.code().reshape(-1, *program.hardware.dims)
    words = arrays.orthonormalise(code[:, :, 0, 0], "the words' parts with b in g")
    return Scheme.of_device(device, duration, words, tones)


def _crosstalk_shifts(device: devices.Device, tones: list[devices.Tone]) -> np.ndarray:
    """The Stark shifts that the device's models include already, and that must not count twice."""
    checked = checked_tones(device, tones)
    couplings = Couplings(device, checked)
    fast = abs(couplings.terms.frequencies) > device.linewidth
    terms, sizes = couplings.terms.where(fast), abs(phasors(device, checked))[couplings.tones[fast]]
    pushes = -(abs(sizes * terms.amplitudes) ** 2) / terms.frequencies
    return np.bincount(terms.columns, pushes, device.size).reshape(device.dims)


def _device(program: Program, shifts: np.ndarray, drives: list[devices.Drive]) -> devices.Device:
    circuit, levels = program.device, program.hardware.dims[0]
    spectrum = circuit.spectrum(levels + _ROWS_TO_SPARE).energies[:, :2]
    # The top level's Stark shifts lack the states above it, so they are extrapolated.
    beyond = np.arange(1, _ROWS_TO_SPARE + 2)[:, None] * (shifts[-2, :, 0] - shifts[-3, :, 0])
    energies = spectrum + np.vstack([shifts[:-1, :, 0], shifts[-2, :, 0] + beyond])
    n, k = np.indices(energies.shape)
    energies += circuit.omega_a * (n + k) - energies[0, 0]
    frequencies = [
        program.frame[program.hardware.index(1)] - program.frame[0],
        energies[0, 1],
        circuit.omega_c + np.mean(shifts[:-1, 0, 1] - shifts[:-1, 0, 0]),
    ]
    table = energies - frequencies[0] * n - frequencies[1] * k
    modes = [
        devices.Mode(name, size, frequency, oscillator=name == _A, **noise)
        for name, size, frequency, noise in zip(
            MODES, (levels, 2, 2), frequencies, mode_noise(program)[0], strict=True
        )
    ]
    return devices.Device(modes, [devices.Shift((_A, _B), table=table.tolist())], drives)


def mode_noise(program: Program) -> tuple[list[dict], int]:
    """Each mode's noise, as keywords of `Mode`, with the scheme's heating and dephasing added.

    The number is how many of the scheme's jump operators a device cannot describe.
    """
    circuit, left_out = program.device, 0
    down = np.array(program.decay_rates) * (1 + np.array(circuit.thermal_occupation))
    up, dephasing = down - program.decay_rates, np.array(circuit.dephasing, float)
    for kind, mode, rate in map(identify, other_noise(program.reduction.scheme)):
        if kind == "dephasing":
            dephasing[mode] += program.speed * rate
        elif kind == "heating" and up[mode] + program.speed * rate < down[mode]:
            up[mode] += program.speed * rate
        else:
            left_out += 1
    return [
        {"loss": loss, "thermal_occupation": heating / loss if loss else 0.0, "dephasing": rate}
        for loss, heating, rate in zip(down - up, up, dephasing, strict=True)
    ], left_out
