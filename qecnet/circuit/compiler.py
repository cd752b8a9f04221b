"""Compiling a scheme into the tones of the two flux drives."""

import itertools
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from qecnet.analysis import break_even_curve
from qecnet.circuit.dressed import DressedSpectrum, state_name
from qecnet.circuit.hardware import Hardware
from qecnet.circuit.noise import lowering_operators, mode_jumps, other_noise
from qecnet.circuit.parameters import Circuit
from qecnet.circuit.reduction import LINES, Reduction, reduce_scheme
from qecnet.circuit.spectrum import transmon_advice
from qecnet.devices import frames
from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays, files
from qecnet.scheme import Scheme
from qecnet.solvers.terms import Terms, join
from qecnet.systems.operators import mode_levels
from qecnet.units import HZ, MHZ

PLACEMENTS = ("even", "paper")

_FLUX_OF_LINE = {"f1": 1, "f2": 1, "f4": 1, "f3": 2, "f5": 2}  # 1 drives the cosine, 2 the sine
_COLUMNS = ("line", "transition", "frequency_hz", "amplitude", "phase_rad", "flux", "coupling_hz")
_MUCH_LARGER = 10
_MOST_MIXING = 0.03
_FAINT = 1e-4  # of the loss rate: a matrix element that does nothing, even on resonance

State = tuple[int, int, int]  # the levels of a, b and c
Couplings = dict[tuple[State, State], complex]


class FluxTone(NamedTuple):
    """One tone, amplitude · cos(frequency·t + phase), of the flux drive ε₁ or ε₂.

    Attributes:
        line: the process that it drives, from "f1" to "f5".
        flux: 1 for ε₁, or 2 for ε₂.
        transition: such as "0g -> 1e", in photon numbers and levels of b. "+c" marks an excited c.
        frequency: in rad/µs.
        amplitude: dimensionless, as ε is.
        phase: in rad, at t = 0.
        coupling: the modulus of the matrix element that it makes, in rad/µs.
    """

    line: str
    flux: int
    transition: str
    frequency: float
    amplitude: float
    phase: float
    coupling: float


@dataclass(frozen=True)
class Program:
    """A compiled scheme: its flux tones, and all that a simulation of them needs.

    `compile_scheme` makes it. Its N states are the dressed states of `hardware`.

    Attributes:
        device: the circuit.
        reduction: the scheme, with the couplings that are played.
        hardware: the circuit's matrices on a ⊗ b ⊗ c.
        speed: the circuit's rates over the scheme's.
        frame: the frequency at which each state is taken to rotate, in rad/µs, shape (N,). The
            code is stored in this frame.
        decay_rates: of a, b and c, in 1/µs.
        tones: sorted by line.
        couplings: for each pair (start, end) of levels of a, b and c, the z in rad/µs for which
            its tone makes z|end⟩⟨start| + h.c.

    Example:
        >>> from qecnet import Scheme, circuit
        >>> from qecnet.config import load_circuit
        >>> program = circuit.compile_scheme(Scheme.load("distance1"), load_circuit())
        >>> round(program.duration), program.tones[0].transition
        (500, '0g -> 1e')
        >>> program.break_even([0, 500]).round(4).tolist()
        [1.0, 0.9066]
        >>> program.waveforms([0, 1e-4, 2e-4]).shape
        (2, 3)
    """

    device: Circuit
    reduction: Reduction
    hardware: Hardware
    speed: float
    frame: np.ndarray
    decay_rates: tuple[float, float, float]
    tones: tuple[FluxTone, ...] = ()
    couplings: Couplings = field(default_factory=dict)

    @property
    def duration(self) -> float:
        """The scheme's duration on the circuit's time scale, in µs."""
        return self.reduction.scheme.duration / self.speed

    @property
    def linewidth(self) -> float:
        """Twice the largest decay rate or coupling, in rad/µs. Closer lines are not resolved."""
        return 2 * max([*self.decay_rates, *(tone.coupling for tone in self.tones)])

    def embed(self, states: np.ndarray) -> np.ndarray:
        """Write kets of the reduced scheme as dressed states, with c in its ground state.

        Args:
            states: shape (m, n), where n is the reduced scheme's dimension.

        Returns:
            The kets, shape (m, N).
        """
        embedded = np.zeros((len(states), *self.hardware.dims), complex)
        embedded[:, : states.shape[1] // 2, :2, 0] = states.reshape(len(states), -1, 2)
        return embedded.reshape(len(states), -1)

    def code(self) -> np.ndarray:
        """The d code words as dressed states, shape (d, N)."""
        return self.embed(self.reduction.scheme.code)

    def jump_ops(self) -> list[np.ndarray]:
        """The circuit's jump operators, in the lab frame.

        Returns:
            Matrices of shape (N, N) that include √rate, with rates in 1/µs. The decay of a, b and
            c comes first, then their heating and dephasing, and then the scheme's own noise other
            than loss, on the circuit's time scale.
        """
        hardware, scheme = self.hardware, self.reduction.scheme
        own = mode_jumps(self.device, self.decay_rates, hardware.lowering, hardware.numbers)
        ground = self.embed(np.eye(scheme.size))
        places = ground, np.roll(ground, 1, axis=1)  # with c in either state
        others = [sum(p.T @ jump @ p for p in places) for jump in other_noise(scheme)]
        return own + [self.speed**0.5 * op for op in others]

    def break_even(self, times: ArrayLike) -> np.ndarray:
        """The fidelity of (|0⟩, |1⟩) in the same oscillator, with the same noise and no drives.

        Args:
            times: sorted, in µs, shape (m,).

        Returns:
            The fidelities, shape (m,).
        """
        scheme, device = self.reduction.scheme, self.device
        if any((*device.dephasing[:2], *device.thermal_occupation[:2])):
            dims, losses = scheme.dims, (device.loss, device.qubit_loss)
            own = mode_jumps(device, losses, lowering_operators(dims[0]), mode_levels(dims))
            jumps = other_noise(scheme) + [op / self.speed**0.5 for op in own if op.any()]
            # Thermal jumps of b dephase a through χ, so the idle Hamiltonian needs that term.
            shifts = np.append(0, np.cumsum(device.spectrum(dims[0]).chi)) / self.speed
            drift = np.diag(np.kron(shifts, [0, 1]))
            scheme = Scheme(dims, scheme.duration, scheme.code, drift, jumps, drift=drift)
        return break_even_curve(scheme, self.speed * arrays.to_times(times))

    def waveforms(self, times: ArrayLike) -> np.ndarray:
        """Sample the two flux drives.

        Args:
            times: in µs, shape (m,).

        Returns:
            ε₁ and ε₂, shape (2, m).
        """
        times = np.asarray(times, float)
        drives = np.zeros((2, *times.shape))
        for tone in self.tones:
            drives[tone.flux - 1] += tone.amplitude * np.cos(tone.frequency * times + tone.phase)
        return drives

    def hamiltonian(self) -> Terms:
        """The circuit's Hamiltonian in `frame`, with nothing averaged.

        Returns:
            Its oscillating matrix elements, in rad/µs. Every tone acts on every transition that
            starts or ends with b in g, e or f.
        """
        low = self.hardware.numbers[1] < 3
        parts = [frames.in_frame(np.diag(self.hardware.energies - self.frame), self.frame)]
        for tone, sign in itertools.product(self.tones, (1, -1)):
            half = tone.amplitude / 2 * np.exp(1j * sign * tone.phase)
            matrix = half * self.hardware.drives[tone.flux - 1]
            matrix *= (low[:, None] | low) & (abs(matrix) > _FAINT * self.device.loss)
            parts.append(frames.in_frame(matrix, self.frame, sign * tone.frequency))
        return join(*parts)

    def stark_shifts(self) -> np.ndarray:
        """The second-order shifts that off-resonant tones cause.

        Returns:
            Each state's shift in rad/µs, shape (N,). It is left at zero where b is above e.
        """
        gaps = self.frame[:, None] - self.frame
        shifts, low = np.zeros(len(gaps)), self.hardware.numbers[1] < 2
        weights = self.hardware.drives[:, low] ** 2
        for tone, sign in itertools.product(self.tones, (1, -1)):
            detunings = gaps[low] + sign * tone.frequency
            detunings[abs(detunings) <= self.linewidth] = np.inf
            shifts[low] += tone.amplitude**2 / 4 * (weights[tone.flux - 1] / detunings).sum(1)
        return shifts

    def warnings(self) -> list[str]:
        """Check the conditions under which the tones act as the scheme's drives.

        Returns:
            A message for each that fails, such as χ ≫ α ≫ κ, and the notes of `reduction`.
        """
        found, device = list(self.reduction.notes), self.device
        spectrum = device.spectrum(self.reduction.scheme.dims[0])
        chi = abs(spectrum.chi).min()
        drive = max((tone.coupling for tone in self.tones if tone.line != "f4"), default=0)
        strongest = max((tone.coupling for tone in self.tones), default=0)
        if chi < _MUCH_LARGER * strongest:
            ratio = chi / strongest
            found.append(f"χ ≫ α fails: χ/α is only {ratio:.2g}, so tones hit other levels")
        if drive < _MUCH_LARGER * device.loss:
            found.append(f"α ≫ κ fails: α/κ is only {drive / device.loss:.2g}")
        if spectrum.bandwidth > drive / _MUCH_LARGER:
            found.append(
                f"the bandwidth 𝓑/2π = {spectrum.bandwidth / HZ:.3g} Hz is too large for the "
                "drives to suppress: tune the oscillator's frequency"
            )
        if abs(device.ratio - 2) < 0.1:
            found.append(transmon_advice(device.ratio))
        if isinstance(spectrum, DressedSpectrum) and (close := spectrum.resonances()):
            more = f"; and {len(close) - 3} more" * (len(close) > 3)
            found.append(f"a resonance is near: {'; '.join(map(str, close[:3]))}{more}")
        if spectrum.purity < 0.5:
            found.append("a and b are not dispersive: a dressed state's bare weight is under 0.5")
        for one, other in itertools.combinations(self.tones, 2):
            gap = abs(one.frequency - other.frequency)
            if one.flux == other.flux and gap < _MUCH_LARGER * max(one.coupling, other.coupling):
                found.append(
                    f"the tones {one.transition} and {other.transition} collide: "
                    f"they are {gap / HZ:.3g} Hz apart"
                )
        h = self.hamiltonian()
        near = _MUCH_LARGER * abs(h.amplitudes) > np.maximum(abs(h.frequencies), device.loss)
        hits = np.count_nonzero(near & (h.rows < h.columns))
        wanted = sum(_MUCH_LARGER * tone.coupling > device.loss for tone in self.tones)
        if hits > 2 * wanted:  # each drive acts with c in either state
            found.append("some tones collide with transitions that they are not meant for")
        return found + self._stray_warnings(h)

    def _stray_warnings(self, h: Terms) -> list[str]:
        """Warn of a tone so near to a higher level of b that perturbation theory fails."""
        labels = self.hardware.numbers
        stray = h.where((labels[1, h.columns] < 2) & (labels[1, h.rows] >= 2))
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
        """Write the tones as a table, with frequencies and couplings in Hz.

        Args:
            path: the CSV file, which `check_transfer` can read.
        """
        rows = [
            tone._asdict()
            | {"frequency_hz": tone.frequency / HZ, "coupling_hz": tone.coupling / HZ}
            | {"phase_rad": tone.phase}
            for tone in self.tones
        ]
        files.write_csv(path, _COLUMNS, rows)


def compile_scheme(
    scheme: Scheme | Reduction,
    device: Circuit,
    *,
    placement: str = "even",
    drop_budget: float = 2e-4,
    compensate_stark: bool = True,
    lossy_qubit: bool = True,
) -> Program:
    """Slow a scheme down to the circuit's loss rate, and find the tones that play it.

    Args:
        scheme: of an oscillator and a qubit, at distance 2 or less; or one already reduced.
        device: the circuit.
        placement: "paper" puts each tone on its exact transition. "even" takes the g ladder as
            evenly spaced. The remaining Kerr term then no longer marks a lost photon with the
            level that it left, and is a small static term that the drives suppress.
        drop_budget: the fidelity that dropping couplings may cost, at four durations.
        compensate_stark: whether each tone is retuned by the Stark shifts that the others cause.
        lossy_qubit: if False there is no swap to c, and b itself decays. This is a control, which
            falls below break-even.

    Returns:
        The program. See its `warnings()` before you rely on it.

    Example:
        >>> from qecnet import Scheme, circuit
        >>> from qecnet.config import load_circuit
        >>> program = circuit.compile_scheme(Scheme.load("distance1"), load_circuit())
        >>> sorted({tone.line for tone in program.tones})
        ['f1', 'f4']
    """
    if placement not in PLACEMENTS:
        raise InputError(f"placement must be one of {', '.join(PLACEMENTS)}, but is {placement!r}")
    if isinstance(scheme, Scheme):
        budget = arrays.to_number(drop_budget, "drop_budget", allow_zero=True)
        scheme = reduce_scheme(scheme, budget)
    hardware = Hardware(device, scheme.scheme.dims[0] + 1)
    program = compile_on(hardware, scheme, device, placement, lossy_qubit)
    return follow_levels(program, 0.0, placement) if compensate_stark else program


def compile_on(
    hardware: Hardware, scheme: Reduction, device: Circuit, placement: str, lossy_qubit: bool
) -> Program:
    """`compile_scheme` with the circuit's matrices given, and no compensation of Stark shifts."""
    speed = device.loss / scheme.loss
    reset = speed * scheme.ancilla_loss
    rates = (device.loss, device.qubit_loss, device.reset_ratio * reset)
    if not lossy_qubit:
        rates = (device.loss, reset, 0.0)
    program = Program(device, scheme, hardware, speed, hardware.energies, rates)
    return play(program, frame_for(program, hardware.energies, placement), _couplings(program))


def follow_levels(program: Program, followed: ArrayLike, placement: str = "even") -> Program:
    """Retune the tones by the Stark shifts, less the part that they have already `followed`."""
    moves = frame_for(program, program.stark_shifts() - followed, placement)
    return play(program, program.frame + moves, program.couplings)


def frame_for(program: Program, energies: np.ndarray, placement: str = "even") -> np.ndarray:
    """The frame whose transitions the tones are put on. It is linear in the levels' `energies`."""
    scheme = program.reduction.scheme
    levels = scheme.dims[0]
    frame: np.ndarray = energies.reshape(program.hardware.dims).copy()
    reset_frequency = np.mean(frame[:levels, 0, 1] - frame[:levels, 0, 0])
    frame[-1, 0] = 2 * frame[-2, 0] - frame[-3, 0]  # no tone reaches the top level: extrapolate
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
    """The program with the tones that make these couplings, which are static in this frame."""
    hardware, tones = program.hardware, []
    for (start, end), element in couplings.items():
        line, i, j = line_of(start, end), hardware.index(*end), hardware.index(*start)
        flux = _FLUX_OF_LINE[line]
        phasor, gap = 2 * element / hardware.drives[flux - 1][i, j], frame[i] - frame[j]
        name = " -> ".join(f"{n}{'ge'[b]}{'+c' * c}" for n, b, c in (start, end))
        phase = float(np.angle(phasor)) * (-1 if gap > 0 else 1)
        sizes = float(abs(gap)), float(abs(phasor))
        tones.append(FluxTone(line, flux, name, *sizes, phase, float(abs(element))))
    tones.sort(key=lambda tone: tone.line)
    return replace(program, frame=frame, tones=tuple(tones), couplings=couplings)
