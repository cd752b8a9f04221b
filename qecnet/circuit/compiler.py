"""From a scheme to the tones of the two flux drives."""

import csv
import io
import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qecnet.analysis import break_even_curve
from qecnet.circuit.device import Device
from qecnet.circuit.dressed import DressedSpectrum, state_name
from qecnet.circuit.hardware import Hardware
from qecnet.circuit.reduction import LINES, Reduction, other_noise, reduce_scheme
from qecnet.circuit.spectrum import transmon_advice
from qecnet.devices import frames
from qecnet.errors import InputError
from qecnet.inputs import arrays, files
from qecnet.inputs.arrays import ArrayLike
from qecnet.scheme import Scheme
from qecnet.solvers.terms import Terms, join
from qecnet.systems.operators import destroy
from qecnet.units import HZ, MHZ

PLACEMENTS = ("even", "paper")

_FLUX_OF_LINE = {"f1": 1, "f2": 1, "f4": 1, "f3": 2, "f5": 2}  # cosine, or sine
_MUCH_LARGER = 10
_MOST_MIXING = 0.03
_FAINT = 1e-4  # of the loss rate: a matrix element that does nothing, even on resonance

State = tuple[int, int, int]  # the levels of a, b and c
Couplings = dict[tuple[State, State], complex]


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
        couplings: for each (start, end), the tone makes this times |end⟩⟨start|, + h.c.
    """

    device: Device
    reduction: Reduction
    hardware: Hardware
    speed: float
    frame: np.ndarray
    decay_rates: tuple[float, float, float]
    tones: tuple[Tone, ...] = ()
    couplings: Couplings = field(default_factory=dict)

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

    def code(self) -> np.ndarray:
        """The words, as dressed states."""
        return self.embed(self.reduction.scheme.code)

    def jump_ops(self) -> list[np.ndarray]:
        """The decay of a, b and c; their other noise; and the scheme's, slowed down with it."""
        device, hardware, scheme = self.device, self.hardware, self.reduction.scheme
        rates, warmth = np.array(self.decay_rates), np.array(device.thermal_occupation)
        own = [*zip(rates * (1 + warmth), hardware.lowering, strict=True)]
        more = [*zip(rates * warmth, hardware.lowering.swapaxes(1, 2), strict=True)]
        more += zip(device.dephasing, map(np.diag, hardware.numbers), strict=True)
        own += [(rate, op) for rate, op in more if rate]
        ground = self.embed(np.eye(scheme.size))
        places = ground, np.roll(ground, 1, axis=1)  # with c in either state
        others = [sum(p.T @ jump @ p for p in places) for jump in other_noise(scheme)]
        return [rate**0.5 * op for rate, op in own] + [self.speed**0.5 * op for op in others]

    def break_even(self, times: ArrayLike) -> np.ndarray:
        """The fidelity of (|0⟩, |1⟩) in the same oscillator, with the same noise and no drives."""
        scheme, device = self.reduction.scheme, self.device
        if any((*device.dephasing[:2], *device.thermal_occupation[:2])):
            scheme = self._idle_with_noise()
        return break_even_curve(scheme, self.speed * arrays.to_times(times))

    def _idle_with_noise(self) -> Scheme:
        """The scheme with a and b as they are without tones. Heat in b dephases a, through χ."""
        scheme, device = self.reduction.scheme, self.device
        levels, own = scheme.dims[0], (device.loss, device.qubit_loss)
        lowering = np.kron(destroy(levels), np.eye(2)), np.kron(np.eye(levels), destroy(2))
        jumps = other_noise(scheme)
        for op, rate, warmth, dephasing in zip(
            lowering, own, device.thermal_occupation, device.dephasing, strict=False
        ):
            kinds = (rate * (1 + warmth), op), (rate * warmth, op.T), (dephasing, op.T @ op)
            jumps += [(rate / self.speed) ** 0.5 * op for rate, op in kinds if rate]
        shifts = np.append(0, np.cumsum(device.spectrum(levels).chi)) / self.speed
        drift = np.diag(np.kron(shifts, [0, 1]))
        return Scheme(scheme.dims, scheme.duration, scheme.code, drift, jumps, drift=drift)

    def waveforms(self, times: ArrayLike) -> np.ndarray:
        """ε₁ and ε₂ at these times, shape (2, m)."""
        times = np.asarray(times, float)
        drives = np.zeros((2, *times.shape))
        for tone in self.tones:
            drives[tone.flux - 1] += tone.amplitude * np.cos(tone.frequency * times + tone.phase)
        return drives

    def hamiltonian(self) -> Terms:
        """The circuit's Hamiltonian in `frame`: every tone, on all that leads from g, e or f."""
        low = self.hardware.numbers[1] < 3
        parts = [frames.in_frame(np.diag(self.hardware.energies - self.frame), self.frame)]
        for tone, sign in itertools.product(self.tones, (1, -1)):
            half = tone.amplitude / 2 * np.exp(1j * sign * tone.phase)
            matrix = half * self.hardware.drives[tone.flux - 1]
            matrix *= (low[:, None] | low) & (abs(matrix) > _FAINT * self.device.loss)
            parts.append(frames.in_frame(matrix, self.frame, sign * tone.frequency))
        return join(*parts)

    def stark_shifts(self) -> np.ndarray:
        """How far the tones that miss a state push it, for the states with b in g or e."""
        gaps = self.frame[:, None] - self.frame
        shifts, low = np.zeros(len(gaps)), self.hardware.numbers[1] < 2
        weights = self.hardware.drives[:, low] ** 2
        for tone, sign in itertools.product(self.tones, (1, -1)):
            detunings = gaps[low] + sign * tone.frequency
            detunings[abs(detunings) <= self.linewidth] = np.inf
            shifts[low] += tone.amplitude**2 / 4 * (weights[tone.flux - 1] / detunings).sum(1)
        return shifts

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
                f"the bandwidth 𝓑/2π = {spectrum.bandwidth / HZ:.3g} Hz is too large for the "
                "drives to hold off: tune the oscillator's frequency"
            )
        if abs(device.ratio - 2) < 0.1:
            found.append(transmon_advice(device.ratio))
        if isinstance(spectrum, DressedSpectrum) and (close := spectrum.resonances()):
            more = f"; and {len(close) - 3} more" * (len(close) > 3)
            found.append(f"a resonance is near: {'; '.join(map(str, close[:3]))}{more}")
        if spectrum.purity < 0.5:
            found.append("a and b are not dispersive: a dressed state is under half its bare state")
        for one, other in itertools.combinations(self.tones, 2):
            gap = abs(one.frequency - other.frequency)
            if one.flux == other.flux and gap < _MUCH_LARGER * max(one.coupling, other.coupling):
                found.append(
                    f"the tones {one.transition} and {other.transition} collide: "
                    f"they are {gap / HZ:.3g} Hz apart"
                )
        whole = self.hamiltonian()
        near = _MUCH_LARGER * abs(whole.amplitudes) > np.maximum(
            abs(whole.frequencies), device.loss
        )
        hits = np.count_nonzero(near & (whole.rows < whole.columns))
        wanted = sum(_MUCH_LARGER * tone.coupling > device.loss for tone in self.tones)
        if hits > 2 * wanted:  # each drive acts with c in either state
            found.append("some tones collide with transitions that they are not meant for")
        return found + self._stray_warnings(whole)

    def _stray_warnings(self, whole: Terms) -> list[str]:
        """Of a tone so near to a higher level of b that second order does not describe it."""
        labels = self.hardware.numbers
        stray = whole.where((labels[1, whole.columns] < 2) & (labels[1, whole.rows] >= 2))
        mixing = abs(stray.amplitudes) / np.maximum(abs(stray.frequencies), self.linewidth)
        if mixing.max(initial=0) < _MOST_MIXING:
            return []
        row, column, amplitude, frequency = stray.where(mixing.argmax())
        start, end = (state_name(*labels[:2, index]) for index in (column, row))
        return [
            f"a tone drives {start} → {end} at {abs(amplitude) / MHZ:.3g} MHz, only "
            f"{abs(frequency) / MHZ:.3g} MHz from resonance: the simulations are rough there"
        ]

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
            hertz = frequency / HZ, coupling / HZ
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
    hardware = Hardware(device, scheme.scheme.dims[0] + 1)
    return compile_on(hardware, scheme, device, placement, compensate_stark, lossy_qubit)


def compile_on(
    hardware: Hardware,
    scheme: Reduction,
    device: Device,
    placement: str = "even",
    compensate_stark: bool = True,
    lossy_qubit: bool = True,
) -> Program:
    """`compile_scheme`, with the circuit's matrices at hand."""
    speed = device.loss / scheme.loss
    reset = speed * scheme.ancilla_loss
    rates = (device.loss, device.qubit_loss, device.reset_ratio * reset)
    if not lossy_qubit:
        rates = (device.loss, reset, 0.0)
    program = Program(device, scheme, hardware, speed, hardware.energies, rates)
    program = play(program, frame_for(program, hardware.energies, placement), _couplings(program))
    return follow_levels(program, 0.0, placement) if compensate_stark else program


def follow_levels(
    program: Program, followed: np.ndarray | float, placement: str = "even"
) -> Program:
    """Move the tones with the Stark shifts, of which they have already `followed` some."""
    moves = frame_for(program, program.stark_shifts() - followed, placement)
    return play(program, program.frame + moves, program.couplings)


def frame_for(program: Program, energies: np.ndarray, placement: str = "even") -> np.ndarray:
    """The frequencies between which tones are played, for these levels. It is linear in them."""
    scheme = program.reduction.scheme
    levels = scheme.dims[0]
    frame: np.ndarray = energies.reshape(program.hardware.dims).copy()
    reset_frequency = np.mean(frame[:levels, 0, 1] - frame[:levels, 0, 0])
    frame[-1, 0] = 2 * frame[-2, 0] - frame[-3, 0]  # the spare level has no tones to follow
    if placement == "even":
        weights = (abs(scheme.code) ** 2).sum(0).reshape(levels, 2).sum(1) + 1e-3
        slope, offset = np.polyfit(range(levels), frame[:levels, 0, 0], 1, w=np.sqrt(weights))
        frame[:, 0, 0] = offset + slope * np.arange(len(frame))
    frame[:, :, 1] = frame[:, :, 0] + reset_frequency  # c must emit one frequency, whatever n is
    return frame.ravel()


def _couplings(program: Program) -> Couplings:
    drive = program.speed * program.reduction.scheme.hamiltonian[1::2, 0::2]
    found = {((m, 0, 0), (n, 1, 0)): drive[n, m] for n, m in np.argwhere(drive).tolist()}
    if reset_rate := program.decay_rates[2]:  # b then decays through c, at 4Ω²/κ_c
        swap = np.sqrt(program.speed * program.reduction.ancilla_loss * reset_rate) / 2
        reached = range(np.flatnonzero(drive.any(1)).max(initial=-1) + 1)
        found |= {((n, 0, 1), (n, 1, 0)): swap for n in reached}
    return found


def line_of(start: State, end: State) -> str:
    return "f4" if start[2] else LINES[end[0] - start[0]]


def play(program: Program, frame: np.ndarray, couplings: Couplings) -> Program:
    """The program with the tones that make these couplings, at rest in this frame."""
    hardware, tones = program.hardware, []
    for (start, end), element in couplings.items():
        line, i, j = line_of(start, end), hardware.index(*end), hardware.index(*start)
        flux = _FLUX_OF_LINE[line]
        phasor, gap = 2 * element / hardware.drives[flux - 1][i, j], frame[i] - frame[j]
        name = " -> ".join(f"{n}{'ge'[b]}{'+c' * c}" for n, b, c in (start, end))
        phase = float(np.angle(phasor)) * (-1 if gap > 0 else 1)
        sizes = float(abs(gap)), float(abs(phasor))
        tones.append(Tone(line, flux, name, *sizes, phase, float(abs(element))))
    tones.sort(key=lambda tone: tone.line)
    return replace(program, frame=frame, tones=tuple(tones), couplings=couplings)
