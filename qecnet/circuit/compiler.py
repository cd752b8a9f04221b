"""From a scheme to the tones of the two flux drives."""

import csv
import io
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qecnet.analysis import break_even_curve
from qecnet.circuit.device import Device
from qecnet.circuit.hardware import Hardware
from qecnet.circuit.reduction import LINES, Reduction, other_noise, reduce_scheme
from qecnet.circuit.spectrum import transmon_advice
from qecnet.devices import frames
from qecnet.errors import InputError
from qecnet.inputs import arrays, files
from qecnet.inputs.arrays import ArrayLike
from qecnet.scheme import Scheme
from qecnet.solvers.terms import Terms, join
from qecnet.units import MHZ

PLACEMENTS = ("even", "paper")

_FLUX_OF_LINE = {"f1": 1, "f2": 1, "f4": 1, "f3": 2, "f5": 2}  # cosine, or sine
_MUCH_LARGER = 10
_HERTZ = MHZ / 1e6


class Tone(NamedTuple):
    """amplitude · cos(frequency·t + phase), added to the flux drive ε₁ or ε₂."""

    line: str
    flux: int
    transition: str
    frequency: float
    amplitude: float
    phase: float
    coupling: float  # the modulus of the matrix element that it makes


@dataclass(frozen=True)
class Program:
    """A compiled scheme: the tones, and all that a simulation of them needs.

    Attributes:
        speed: the device's rates over the scheme's.
        frame: the frequency at which each state of `hardware` is taken to rotate. The code is
            stored in this frame.
        decay_rates: of a, b and c.
    """

    device: Device
    reduction: Reduction
    hardware: Hardware
    speed: float
    frame: np.ndarray
    decay_rates: tuple[float, float, float]
    tones: tuple[Tone, ...] = ()

    @property
    def duration(self) -> float:
        """The scheme's duration on the device's time scale."""
        return self.reduction.scheme.duration / self.speed

    @property
    def linewidth(self) -> float:
        """Frequencies closer than this act as one."""
        return 2 * max([*self.decay_rates, *(tone.coupling for tone in self.tones)])

    def embed(self, states: np.ndarray) -> np.ndarray:
        """Kets of the reduced scheme, as dressed states with c in its ground state."""
        embedded = np.zeros((len(states), *self.hardware.dims), complex)
        embedded[:, : states.shape[1] // 2, :2, 0] = states.reshape(len(states), -1, 2)
        return embedded.reshape(len(states), -1)

    def jump_ops(self) -> list[np.ndarray]:
        """The decay of a, b and c; and the scheme's other noise, slowed down with the rest."""
        own = zip(self.decay_rates, self.hardware.lowering, strict=True)
        scheme = self.reduction.scheme
        ground = self.embed(np.eye(scheme.size))
        places = ground, np.roll(ground, 1, axis=1)  # with c in either state
        others = [sum(p.T @ jump @ p for p in places) for jump in other_noise(scheme)]
        return [rate**0.5 * op for rate, op in own] + [self.speed**0.5 * op for op in others]

    def break_even(self, times: ArrayLike) -> np.ndarray:
        """The fidelity of (|0⟩, |1⟩) in the same oscillator, with no drives and no qubits."""
        return break_even_curve(self.reduction.scheme, self.speed * arrays.to_times(times))

    def waveforms(self, times: ArrayLike) -> np.ndarray:
        """ε₁ and ε₂ at these times, shape (2, m)."""
        times = np.asarray(times, float)
        drives = np.zeros((2, *times.shape))
        for tone in self.tones:
            drives[tone.flux - 1] += tone.amplitude * np.cos(tone.frequency * times + tone.phase)
        return drives

    def hamiltonian(self) -> Terms:
        """The whole circuit Hamiltonian in `frame`: every tone on every matrix element."""
        parts = [frames.in_frame(np.diag(self.hardware.energies - self.frame), self.frame)]
        for tone, sign in itertools.product(self.tones, (1, -1)):
            half = tone.amplitude / 2 * np.exp(1j * sign * tone.phase)
            matrix = half * self.hardware.drives[tone.flux - 1]
            parts.append(frames.in_frame(matrix, self.frame, sign * tone.frequency))
        return join(*parts)

    def stark_shifts(self) -> np.ndarray:
        """How far the tones that miss a state push it."""
        whole = self.hamiltonian()
        shifts = frames.second_order(whole.where(abs(whole.frequencies) > self.linewidth), 1e-7)
        return shifts.mean(len(self.frame), 0, 0).diagonal().real

    def warnings(self) -> list[str]:
        found, device = list(self.reduction.notes), self.device
        spectrum = device.spectrum(self.reduction.scheme.dims[0])
        chi, drives = abs(spectrum.chi).min(), [t.coupling for t in self.tones if t.line != "f4"]
        strongest = max((tone.coupling for tone in self.tones), default=0)
        if chi < _MUCH_LARGER * strongest:
            found.append(
                f"χ ≫ α fails: χ/α is only {chi / strongest:.2g}, so tones hit other levels"
            )
        if max(drives, default=0) < _MUCH_LARGER * device.loss:
            found.append(f"α ≫ κ fails: α/κ is only {max(drives, default=0) / device.loss:.2g}")
        if spectrum.bandwidth > max(drives, default=0) / _MUCH_LARGER:
            found.append(
                f"the bandwidth 𝓑/2π = {spectrum.bandwidth / _HERTZ:.3g} Hz is too large for the "
                "drives to hold off: tune the oscillator's frequency"
            )
        if abs(device.ratio - 2) < 0.1:
            found.append(transmon_advice(device.ratio))
        if spectrum.purity < 0.5:
            found.append("a and b are not dispersive: a dressed state is under half its bare state")
        for one, other in itertools.combinations(self.tones, 2):
            gap = abs(one.frequency - other.frequency)
            if one.flux == other.flux and gap < _MUCH_LARGER * max(one.coupling, other.coupling):
                found.append(
                    f"the tones {one.transition} and {other.transition} collide: "
                    f"they are {gap / _HERTZ:.3g} Hz apart"
                )
        whole = self.hamiltonian()
        near = _MUCH_LARGER * abs(whole.amplitudes) > np.maximum(
            abs(whole.frequencies), device.loss
        )
        hits = np.count_nonzero(near & (whole.rows < whole.columns))
        wanted = sum(_MUCH_LARGER * tone.coupling > device.loss for tone in self.tones)
        if hits > 2 * wanted:  # each drive acts with c in either state
            found.append("some tones collide with transitions that they are not meant for")
        return found

    def save_tones(self, path: files.PathLike) -> None:
        table = io.StringIO()
        writer = csv.writer(table)
        names = (
            "line",
            "transition",
            "frequency_hz",
            "amplitude",
            "phase_rad",
            "flux",
            "coupling_hz",
        )
        writer.writerow(names)
        for line, flux, transition, frequency, amplitude, phase, coupling in self.tones:
            hertz = frequency / _HERTZ, coupling / _HERTZ
            writer.writerow([line, transition, hertz[0], amplitude, phase, flux, hertz[1]])
        files.write_atomically(path, table.getvalue())


def compile_scheme(
    scheme: Scheme | Reduction,
    device: Device,
    *,
    placement: str = "even",
    drop_budget: float = 2e-4,
    compensate_stark: bool = True,
    lossy_qubit: bool = True,
) -> Program:
    """Slow a scheme down to the device's loss rate, and find the tones that play it.

    Args:
        scheme: of an oscillator and a qubit, at distance 2 or less.
        device: the circuit.
        placement: "paper" puts each tone on its exact transition. "even" takes the g ladder as
            evenly spaced, which turns the leftover Kerr from which-way information in the lost
            photon into a small static term that the drives hold off.
        drop_budget: the fidelity that dropping couplings may cost, at four durations.
        compensate_stark: whether tones follow the levels as the other tones shift them.
        lossy_qubit: if False there is no swap to c, and b itself decays. That fails.
    """
    if placement not in PLACEMENTS:
        raise InputError(f"placement must be one of {', '.join(PLACEMENTS)}, but is {placement!r}")
    if isinstance(scheme, Scheme):
        scheme = reduce_scheme(
            scheme, arrays.to_number(drop_budget, "drop_budget", allow_zero=True)
        )
    hardware, speed = Hardware(device, scheme.scheme.dims[0] + 1), device.loss / scheme.loss
    reset = speed * scheme.ancilla_loss
    rates = (device.loss, device.qubit_loss, device.reset_ratio * reset)
    if not lossy_qubit:
        rates = (device.loss, reset, 0.0)
    program = Program(device, scheme, hardware, speed, hardware.energies, rates)
    program = _place_tones(program, hardware.energies, placement)
    if compensate_stark:
        program = _place_tones(program, hardware.energies + program.stark_shifts(), placement)
    return program


def _place_tones(program: Program, energies: np.ndarray, placement: str) -> Program:
    hardware, scheme = program.hardware, program.reduction.scheme
    levels = scheme.dims[0]
    frame: np.ndarray = energies.reshape(hardware.dims).copy()
    reset_frequency = np.mean(frame[:levels, 0, 1] - frame[:levels, 0, 0])
    frame[-1, 0] = 2 * frame[-2, 0] - frame[-3, 0]  # the spare level has no tones to follow
    if placement == "even":
        weights = (abs(scheme.code) ** 2).sum(0).reshape(levels, 2).sum(1) + 1e-3
        slope, offset = np.polyfit(range(levels), frame[:levels, 0, 0], 1, w=np.sqrt(weights))
        frame[:, 0, 0] = offset + slope * np.arange(len(frame))
    frame[:, :, 1] = frame[:, :, 0] + reset_frequency  # c must emit one frequency, whatever n is
    frame = frame.ravel()

    def tone(line: str, start: tuple[int, ...], end: tuple[int, ...], element: complex) -> Tone:
        """The tone that makes element · |end⟩⟨start| + h.c."""
        flux, i, j = _FLUX_OF_LINE[line], hardware.index(*end), hardware.index(*start)
        phasor, gap = 2 * element / hardware.drives[flux - 1][i, j], frame[i] - frame[j]
        name = " -> ".join(f"{n}{'ge'[b]}{'+c' * c}" for n, b, c in (start, end))
        phase = float(np.angle(phasor)) * (-1 if gap > 0 else 1)
        return Tone(line, flux, name, float(abs(gap)), float(abs(phasor)), phase, abs(element))

    drive = program.speed * scheme.hamiltonian[1::2, 0::2]  # [n, m] takes |m, g⟩ to |n, e⟩
    tones = [tone(LINES[n - m], (m, 0, 0), (n, 1, 0), drive[n, m]) for n, m in np.argwhere(drive)]
    if reset_rate := program.decay_rates[2]:  # b then decays through c, at 4Ω²/κ_c
        swap = np.sqrt(program.speed * program.reduction.ancilla_loss * reset_rate) / 2
        reached = range(np.flatnonzero(drive.any(1)).max(initial=-1) + 1)
        tones += [tone("f4", (n, 0, 1), (n, 1, 0), swap) for n in reached]
    return replace(program, frame=frame, tones=tuple(sorted(tones, key=lambda t: t.line)))
