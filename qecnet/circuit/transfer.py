"""An independent check of the compiler: what the tones of a file do to the bare circuit.

It has its own fluxonium, on a grid of phases, and its own diagonalisation and labels. It steps the
lab-frame Schrödinger equation at the true amplitudes, without decay. A single tone is periodic, so
its propagator over one period is raised to a power. The other tones enter through the level shifts
that each causes when it is played alone.
"""

import csv
import itertools
import math
import re
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qecnet.circuit.parameters import Circuit
from qecnet.errors import InputError
from qecnet.inputs.files import PathLike
from qecnet.inputs.text import decode
from qecnet.units import HZ, parse_number

_QUBIT_LEVELS, _DRIVEN_LEVELS = 24, 8  # in the static circuit, and in the driven one
_STEP = 4e-6  # µs
_WATCH = 2.0  # µs, over which a tone's level shifts are read
_MOST_MISS = 100  # rad over the pulse: more than any Stark shift that a tone should follow
_STATE = re.compile(r"(\d+)([ge])(\+c)?")
_NUMBERS = ("flux", "frequency_hz", "amplitude", "phase_rad", "coupling_hz")


class Transfer(NamedTuple):
    transition: str
    miss: float  # the tone's frequency, less that of its transition with no tone on
    time: float
    found: float  # the population that has arrived by then
    expected: float  # from the coupling that the file states, on resonance
    phase: float  # of the matrix element that the tone is seen to make, at t = 0

    @property
    def passed(self) -> bool:
        """A loose test, since tones are detuned on purpose and the others disturb a weak one."""
        return self.found > self.expected / 3 - 0.01 and abs(self.miss) * self.time < _MOST_MISS


class _Row(NamedTuple):
    transition: str
    states: list[tuple[int, int, int]]
    flux: int
    frequency: float
    amplitude: float
    phase: float
    coupling: float


def check_transfer(device: Circuit, tones: PathLike) -> list[Transfer]:
    """Play each tone of a file on the bare circuit, in the lab frame. This takes seconds.

    A tone is played for its π pulse, or for that of the strongest drive if that is shorter.

    Args:
        device: the circuit.
        tones: a `tones.csv`, as `Program.save_tones` writes it or a spreadsheet saves it again.

    Returns:
        A row for each tone: the population `found` and `expected` after `time` in µs, its detuning
        `miss` from the idle transition in rad/µs, and whether it `passed`.
    """
    rows = _read(Path(tones))
    if not rows:
        return []
    shape, energies, drives = _bare_circuit(device, max(s[0] for r in rows for s in r.states) + 3)
    kicks = [np.linalg.eigh(drive) for drive in drives]
    periods = [2 * math.pi / row.frequency for row in rows]
    cycles, shifts, elements = [], [], []
    for row, period in zip(rows, periods, strict=True):
        cycles.append(_one_period(energies, *kicks[row.flux - 1], row.amplitude, period))
        count = round(_WATCH / period)
        turns = np.exp(1j * energies * count * period)[:, None]
        later = turns * np.linalg.matrix_power(cycles[-1], count)
        shifts.append(-np.angle(later.diagonal()) / (count * period))
        source, target = (np.ravel_multi_index(state, shape) for state in row.states)
        delay = np.exp(-1j * row.phase * np.sign(energies[target] - energies[source]))
        elements.append(1j * later[target, source] * delay)
    drive_rates = [row.coupling for row in rows if not row.states[0][2]]
    results = []
    for i, (row, period) in enumerate(zip(rows, periods, strict=True)):
        source, target = (np.ravel_multi_index(state, shape) for state in row.states)
        count = round(math.pi / 2 / max([row.coupling, *drive_rates]) / period)
        shifted = np.exp(-1j * period * (sum(shifts) - shifts[i]))[:, None] * cycles[i]
        found = abs(np.linalg.matrix_power(shifted, count)[target, source]) ** 2
        miss, time = row.frequency - abs(energies[target] - energies[source]), count * period
        expected = math.sin(row.coupling * time) ** 2
        values = float(miss), time, float(found), expected, float(np.angle(elements[i]))
        results.append(Transfer(row.transition, *values))
    return results


def _read(path: Path) -> list[_Row]:
    cells = _cells(path)
    has_points = any("." in row.get(key, "") for row in cells.values() for key in _NUMBERS)
    rows = []
    for number, row in cells.items():
        try:
            start, end = _STATE.findall(row["transition"].lower())
            states = [(int(n), "ge".index(b), int(bool(c))) for n, b, c in (start, end)]
            texts = [row[key] if has_points else row[key].replace(",", ".") for key in _NUMBERS]
            flux, frequency, amplitude, phase, coupling = values = list(map(parse_number, texts))
            if flux not in (1, 2) or min(frequency, coupling) <= 0 or not np.isfinite(values).all():
                raise ValueError(row)
        except (KeyError, ValueError):
            raise InputError(
                f"{path}, line {number}: not a tone of a circuit, which has a transition such as "
                f"0g -> 1e, and plain numbers for {', '.join(_NUMBERS)}"
            ) from None
        tone = int(flux), HZ * frequency, amplitude, phase, HZ * coupling
        rows.append(_Row(row["transition"], states, *tone))
    return rows


def _cells(path: Path) -> dict[int, dict[str, str]]:
    """Each row under the header, by its line. Commas, semicolons or tabs separate the cells."""
    try:
        lines = decode(path.read_bytes()).rstrip("\x1a").splitlines()
        for index, delimiter in itertools.product(range(len(lines)), ",;\t"):
            read = partial(csv.reader, delimiter=delimiter, skipinitialspace=True)
            header = [name.strip().lower() for name in next(read([lines[index]]))]
            if "transition" in header:
                return {
                    number: dict(zip(header, map(str.strip, row), strict=False))
                    for number, row in enumerate(read(lines[index + 1 :]), index + 2)
                    if "".join(row).strip()
                }
    except (UnicodeDecodeError, csv.Error):
        raise InputError(f"{path} is not a table in text, such as a CSV file") from None
    raise InputError(f"{path} is not the tones.csv of a circuit: it has no column transition")


def _qubit(device: Circuit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Its energies, n over its g–e element, and exp(iφ) across a SQUID."""
    if qubit := device.fluxonium:
        reach = 4 * math.pi + 11 * (8 * qubit.e_c / qubit.e_l) ** 0.25
        step = 0.25 * min(1.0, (8 * qubit.e_c / (qubit.e_j + qubit.e_l)) ** 0.25)
        phases = np.arange(-reach, reach, step)
        gaps = np.subtract.outer(*[np.arange(len(phases))] * 2)
        # The exact derivatives of functions that the grid resolves.
        slope = np.divide((-1.0) ** gaps, gaps * step, out=np.zeros(gaps.shape), where=gaps != 0)
        curvature = -2 * (-1.0) ** gaps * slope**2 - np.eye(len(phases)) * (math.pi / step) ** 2 / 3
        potential = qubit.e_l * phases**2 / 2 - qubit.e_j * np.cos(phases + 2 * np.pi * qubit.flux)
        energies, waves = np.linalg.eigh(np.diag(potential) - 4 * qubit.e_c * curvature)
        energies, waves = energies[:_QUBIT_LEVELS], waves[:, :_QUBIT_LEVELS]
        waves[:, 1] *= np.sign(waves[:, 0] * phases @ waves[:, 1])
        charge = -1j * waves.T @ slope @ waves
    else:
        energies = np.cumsum([0, device.omega_ge, device.omega_ef])
        down = np.diag([1, device.ratio**0.5], 1)
        links = down / np.array([1, device.omega_ge, device.omega_ef])
        phases, vectors = np.linalg.eigh(links + links.T)
        charge, waves = 1j * (down.T - down), vectors.T
    mean, element = waves[:, 0] * phases @ waves[:, :2]
    angles = device.zero_point[1] * (phases - mean) / abs(element)
    return energies, charge / abs(charge[0, 1]), waves.T * np.exp(1j * angles) @ waves


def _bare_circuit(device: Circuit, photons: int) -> tuple[tuple[int, ...], np.ndarray, list]:
    """The shape of the labels (n, b, c), their energies, and the operators of both fluxes."""
    import qutip

    levels, charge, turn_b = _qubit(device)
    a, c, ones = qutip.destroy(photons + 8), qutip.destroy(2), np.eye(len(levels))
    static = np.kron(device.omega_a * (a.dag() * a).full(), ones)
    static += np.kron(np.eye(a.shape[0]), np.diag(levels))
    static += device.coupling * np.kron(1j * (a.dag() - a).full(), charge)
    values, vectors = np.linalg.eigh(static.real)
    kept, free = min(_DRIVEN_LEVELS, len(levels)), np.ones(len(values))
    chosen = np.zeros((photons, kept), int)
    for level, n in np.ndindex(kept, photons):
        chosen[n, level] = (free * vectors[n * len(levels) + level] ** 2).argmax()
        free[chosen[n, level]] = 0
    basis = vectors[:, chosen.ravel()]
    own = np.add.outer(len(levels) * np.arange(photons), np.arange(kept)).ravel()
    basis *= np.where(basis[own, np.arange(len(own))] < 0, -1, 1)
    turn_a, turn_c = (
        (1j * phi * (op + op.dag())).expm().full()
        for phi, op in zip(device.zero_point[::2], (a, c), strict=True)
    )
    ab = np.kron(basis.T @ np.kron(turn_a, turn_b) @ basis, np.eye(2))
    bc = np.kron(basis.T @ np.kron(np.eye(len(turn_a)), turn_b) @ basis, turn_c)
    g = device.squid_energies
    energies = np.add.outer(values[chosen.ravel()] - values[0], [0, device.omega_c]).ravel()
    drives = [g[0] * ab.real + g[1] * bc.real, g[2] * ab.imag + g[3] * bc.imag]
    return (photons, kept, 2), energies, drives


def _one_period(
    energies: np.ndarray, values: np.ndarray, vectors: np.ndarray, amplitude: float, period: float
) -> np.ndarray:
    """Free evolution and kicks in turn. A cosine is even, so the second half mirrors the first."""
    steps = max(8, math.ceil(period / 2 / _STEP))
    step = period / 2 / steps
    enter = vectors.T * np.exp(-0.5j * step * energies)
    free, half = enter @ enter.T, enter
    for index in range(steps):
        flux = amplitude * math.cos(math.pi * (index + 0.5) / steps)
        half = np.exp(-1j * step * flux * values)[:, None] * (free @ half if index else half)
    half = enter.T @ half
    return half.T @ half
