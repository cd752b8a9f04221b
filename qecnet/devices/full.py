"""The full model of a device: every tone acts on every transition, and nothing is averaged.

It is the Lindblad master equation with the device's decay channels and the Hamiltonian

    H(t) = H₀ + Σⱼ (Ωⱼ exp(−iδⱼt) Oⱼ + h.c.),

in the frame in which each mode rotates at its own frequency. H₀ is diagonal, and holds the Kerr
terms and the dispersive shifts. Tone j has the complex amplitude Ωⱼ, the process Oⱼ of its drive,
and the frequency δⱼ in that frame. *Crosstalk* is the action of a tone on the transitions that it
is not meant for. A *tone* is one frequency that is played on a drive, and the drive's *process* is
a product of raising and lowering operators, such as a†b†. A *term* is one oscillating matrix
element, amplitude · exp(i·frequency·t) |row⟩⟨column|, and `Terms` is a list of them.

Reported results come from this model. `Couplings` and `jump_terms` list its matrix elements, and
the averaged model starts from the same lists. `to_qutip` builds the equation a second time from
QuTiP's operators, as an independent check.

In the shapes, n is the number of basis states and m the number of tones.
"""

import cmath
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix  # QuTiP 5.3.0 takes no sparse arrays
from torch import Tensor

from qecnet.devices.common_frame import CommonFrame
from qecnet.devices.device import Device
from qecnet.devices.parameters import differentiable
from qecnet.devices.parts import Drive, Tone
from qecnet.devices.stark import mode_shifts
from qecnet.devices.tones import frequencies, line_width, phasors, transition_index
from qecnet.protection.parameters import Values
from qecnet.solvers.sparse import Pattern, SparseLindbladian
from qecnet.solvers.sparse.elimination import above_gap
from qecnet.solvers.terms import Terms, join
from qecnet.systems import Dissipator

if TYPE_CHECKING:
    import qutip

# Joining this with other terms gives arrays of the right types even if there are no others.
_NO_TERMS = Terms(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex), np.zeros(0))
_ROUNDING = 1e-9  # rad/µs


class Couplings:
    """The matrix elements of the tones, with one term for each tone and transition.

    The first half of the terms are the *forward* ones, of Oⱼ, in the order of the tones. The
    second half are their conjugates, in the same order.

    Args:
        device, tones, crosstalk: as for `FullModel`.

    Attributes:
        terms: for tones of unit amplitude, in the interaction picture of the undriven device. The
            frequency of a forward term is that of its transition minus that of its tone.
        forward_count: the number of forward terms.
        tones: the index of each term's tone.
        signs: how each term's frequency follows its tone's: −1 if it is forward, and else +1.
    """

    def __init__(self, device: Device, tones: Sequence[Tone], crosstalk: bool = True) -> None:
        terms_by_tone = []
        for tone in tones:
            transitions = device.transitions[tone.drive]
            terms = Terms(
                rows=transitions.targets,
                columns=transitions.sources,
                amplitudes=transitions.elements + 0j,
                frequencies=transitions.frequencies - frequencies([tone]),
            )
            if not crosstalk:
                terms = terms.where(_intended_transitions(device, tone, tones))
            terms_by_tone.append(terms)

        forward = join(_NO_TERMS, *terms_by_tone)
        # The matrix elements are real, so a conjugate term has the same amplitude.
        conjugates = Terms(forward.columns, forward.rows, forward.amplitudes, -forward.frequencies)
        self.terms = join(forward, conjugates)
        self.forward_count = len(forward.rows)
        self.tones = np.tile(_source_list_indices(terms_by_tone), 2)
        self.signs = np.repeat([-1.0, 1.0], self.forward_count)
        self._tone_count = len(tones)

    @cached_property
    def slopes(self) -> np.ndarray:
        """How much each term's frequency changes with each tone's frequency, shape (terms, m)."""
        return self.signs[:, None] * np.eye(self._tone_count)[self.tones]

    def at(self, amplitudes: Tensor, offsets: Tensor) -> Terms:
        """The terms for tones with these complex amplitudes and changes of frequency."""
        forward_tones = self.tones[: self.forward_count]
        factors = torch.cat([amplitudes[forward_tones], amplitudes[forward_tones].conj()])
        frequency_changes = offsets[self.tones] * offsets.new_tensor(self.signs)
        return self.terms._replace(
            amplitudes=factors * factors.new_tensor(self.terms.amplitudes),
            frequencies=frequency_changes + offsets.new_tensor(self.terms.frequencies),
        )


def _source_list_indices(lists: Sequence[Terms]) -> np.ndarray:
    """For each term of the joined lists, the index of the list that it came from."""
    lengths = [len(terms.rows) for terms in lists]
    return np.repeat(np.arange(len(lists)), lengths)


def _intended_transitions(device: Device, tone: Tone, tones: Sequence[Tone]) -> np.ndarray:
    """Mark the transitions on which a tone acts when crosstalk is left out.

    One is the transition that the tone addresses. The others lie within that transition's
    linewidth, and are no nearer to one that another tone addresses.
    """
    transition_frequencies = device.transitions[tone.drive].frequencies
    own = transition_index(device, tone)
    distance_to_own = abs(transition_frequencies - transition_frequencies[own])

    addressed = [transition_index(device, other) for other in tones if other.drive == tone.drive]
    distances = abs(transition_frequencies[:, None] - transition_frequencies[addressed])
    own_is_nearest = distance_to_own <= distances.min(axis=1) + _ROUNDING
    return (distance_to_own <= line_width(device, tone)) & own_is_nearest


class JumpTerms(NamedTuple):
    """The elements of all jump operators of a device, in one list.

    Attributes:
        terms: the elements, with √rate included. Their frequencies are those in the interaction
            picture. The mode's own frequency is left out, since it is only an overall phase.
        channels: the index of each element's operator among `Device.channels`.
    """

    terms: Terms
    channels: np.ndarray


def jump_terms(device: Device, driven: bool) -> JumpTerms:
    """List the elements of the jump operators. `driven` is as for `Device.channels`."""
    return _terms_of_channels(device, device.channels(driven))


def _terms_of_channels(device: Device, channels: list[Dissipator]) -> JumpTerms:
    energies = device.nonlinear_energies
    terms_by_channel = []
    for channel in channels:
        rows = channel.op.row.astype(int)
        columns = channel.op.col.astype(int)
        amplitudes = channel.rate**0.5 * channel.op.data
        terms_by_channel.append(
            Terms(rows, columns, amplitudes, energies[rows] - energies[columns])
        )
    return JumpTerms(join(_NO_TERMS, *terms_by_channel), _source_list_indices(terms_by_channel))


class FullModel:
    """The master equation of a device under tones, in the frame of its modes' own frequencies.

    H(t) = H₀ + Σⱼ (Ωⱼ exp(−iδⱼt) Oⱼ + h.c.). H₀ holds the Kerr terms and all shifts, and tone j has
    the complex amplitude Ωⱼ, the process Oⱼ, and the frequency δⱼ in that frame.

    Args:
        device: the hardware.
        tones: each with its frequency given, as in `Scheme.tones`.
        crosstalk: if False, a tone acts only on its own transition, and on any within its width.

    Example:
        Without tones, the qubit's excitation decays as exp(−t/T₁).

        >>> import torch
        >>> from qecnet import Device, Mode
        >>> from qecnet.devices import FullModel
        >>> from qecnet.objectives import MasterEquation
        >>> model = FullModel(Device([Mode("qubit", 2, 300.0, t1=2.0)]), tones=[])
        >>> excited = torch.tensor([[[0, 0], [0, 1]]], dtype=torch.complex128)
        >>> equation = MasterEquation([model.lindbladian()], 2.0)
        >>> final = equation.advance(excited, start=0.0, end=2.0, horizon=2.0)
        >>> round(final[0, 1, 1].real.item(), 4)
        0.3679
    """

    def __init__(self, device: Device, tones: Sequence[Tone], crosstalk: bool = True) -> None:
        self.device = device
        self.tones = tuple(tones)
        self._drive_names = [tone.drive for tone in tones]
        self._couplings = Couplings(device, tones, crosstalk)
        self._jumps = jump_terms(device, driven=bool(tones))
        self._pattern = self._pattern_with(self._jumps)

    def _pattern_with(self, jumps: JumpTerms) -> Pattern:
        terms = self._couplings.terms
        hamiltonian_positions = np.array([terms.rows, terms.columns])
        jump_positions = np.array([jumps.terms.rows, jumps.terms.columns, jumps.channels])
        return Pattern(self.device.size, hamiltonian_positions, jump_positions)

    @cached_property
    def frame(self) -> CommonFrame:
        """The frame in which the tones are constant, or as nearly so as possible."""
        return CommonFrame(self.device, self.tones)

    @cached_property
    def _is_far(self) -> np.ndarray:
        """Mark the terms that are detuned far more than all others, as by an anharmonicity."""
        return above_gap(self._couplings.terms.frequencies, slow_rate=self.device.linewidth)

    @cached_property
    def far_mixing(self) -> float:
        """The fraction by which eliminating the far-detuned terms changes a rate; 0 without any.

        It is the largest Σ (g/Δ)² over the far terms that leave one state, where g is a term's
        strength and Δ its detuning. That is the population which they excite virtually.
        """
        far = self._couplings.terms.where(self._is_far)
        amplitudes = phasors(self.device, self.tones)[self._couplings.tones[self._is_far]]
        populations = abs(amplitudes * far.amplitudes / far.frequencies) ** 2
        return float(np.bincount(far.columns, populations, self.device.size).max())

    def work(self, duration: float, with_far_terms: bool = True) -> float:
        """Estimate the cost of solving this model.

        Args:
            duration: in µs.
            with_far_terms: if False, the far-detuned terms are taken to be eliminated.

        Returns:
            The phase that the fastest term gains, which sets the number of steps, times the number
            of couplings between elements of ρ, which sets the cost of a step.
        """
        detunings = abs(self._couplings.terms.frequencies)
        if not with_far_terms:
            detunings = detunings[~self._is_far]
        fastest_rate = detunings.max(initial=0) + self.device.linewidth
        return (1 + fastest_rate * duration) * len(self._pattern.entries.rows)

    def lindbladian(
        self,
        amplitudes: Tensor | None = None,
        offsets: Tensor | None = None,
        values: Values | None = None,
    ) -> SparseLindbladian:
        """The generator of the master equation. Gradients reach every tensor that is given.

        Args:
            amplitudes: the complex Ω of each tone, shape (m,), in rad/µs. By default the tones'
                own.
            offsets: added to the tones' frequencies, shape (m,), in rad/µs.
            values: replace parameters of the modes and shifts, by their keys.
        """
        generator, _ = self._in_frame_of_modes(amplitudes, offsets, values)
        return generator

    def in_common_frame(
        self, amplitudes: Tensor, offsets: Tensor | None = None, values: Values | None = None
    ) -> tuple[SparseLindbladian, Tensor]:
        """The constant generator, for tones that have a common `frame` and keep it.

        Args:
            amplitudes, offsets, values: as for `lindbladian`.

        Returns:
            The generator; and the frequency at which each basis state of that frame rotates in the
            frame of `lindbladian`, shape (n,), in rad/µs.
        """
        generator, net_offsets = self._in_frame_of_modes(amplitudes, offsets, values)
        to_tensor = net_offsets.new_tensor
        # The common frame's detuning from each mode, which follows the tones as they move.
        detunings = to_tensor(self.frame.detunings) + to_tensor(self.frame.per_tone) @ net_offsets
        state_frequencies = detunings @ to_tensor(self.device.levels)
        energies = generator.energies - state_frequencies
        # In that frame no term oscillates, which `frequencies=None` says.
        return generator._replace(energies=energies, frequencies=None), state_frequencies

    def _in_frame_of_modes(
        self, amplitudes: Tensor | None, offsets: Tensor | None, values: Values | None
    ) -> tuple[SparseLindbladian, Tensor]:
        """The generator; and how far each tone has moved relative to the modes' frequencies."""
        device = self.device
        if amplitudes is None:
            amplitudes = torch.from_numpy(phasors(device, self.tones))
        if offsets is None:
            offsets = torch.zeros_like(amplitudes.real)
        nominal_energies = offsets.new_tensor(device.nonlinear_energies)
        energies = nominal_energies
        pattern = self._pattern
        jumps = amplitudes.new_tensor(self._jumps.terms.amplitudes)

        if values:
            # The device with the replaced values: its H₀, its decay channels, and
            # how far each mode's frequency has moved (`detunings`).
            changed = differentiable(device, values, driven=bool(self.tones))
            energies = changed.energies
            listed = self._jumps
            if changed.channels is not device.channels(driven=bool(self.tones)):
                listed = _terms_of_channels(device, changed.channels)
                pattern = self._pattern_with(listed)
            jumps = amplitudes.new_tensor(listed.terms.amplitudes)
            jumps = jumps * changed.jump_factors[listed.channels]
            # The frame follows a mode that moves up, so there the tones move down by as much for
            # each quantum that they add.
            quanta_added = offsets.new_tensor(device.quanta_added(self._drive_names))
            offsets = offsets - quanta_added @ changed.detunings
        if device.has_stark:  # the tones shift the modes, in proportion to their power
            shifts = mode_shifts(device, self._drive_names, amplitudes, values)
            energies = energies + shifts @ offsets.new_tensor(device.levels)

        # The couplings are given in the interaction picture of the original H₀. Here H₀ is kept
        # in the Hamiltonian, so its original energy gaps are taken out of their frequencies.
        terms = self._couplings.at(amplitudes, offsets)
        term_frequencies = None
        if self.tones:
            energy_gaps = nominal_energies[terms.rows] - nominal_energies[terms.columns]
            term_frequencies = terms.frequencies - energy_gaps
        generator = SparseLindbladian(pattern, energies, terms.amplitudes, term_frequencies, jumps)
        return generator, offsets


def slowest_frame(device: Device, tones: Sequence[Tone]) -> tuple[np.ndarray, np.ndarray]:
    """Choose the ancillas' frame so that the tones oscillate as slowly as possible.

    The storage modes keep the frame of their own frequencies, in which the code is defined.

    Returns:
        The energy of each basis state, shape (n,), and the frequency of each tone, shape (m,).
        Both are in that frame, in rad/µs.
    """
    drive_names = [tone.drive for tone in tones]
    quanta_added = device.quanta_added(drive_names)
    tone_detunings = frequencies(tones) - quanta_added @ device.mode_frequencies

    is_ancilla = ~np.isin(np.arange(len(device.dims)), device.storage)
    ancilla_quanta = quanta_added * is_ancilla
    frame_detunings = np.linalg.pinv(ancilla_quanta) @ tone_detunings  # by least squares

    amplitudes = torch.from_numpy(phasors(device, tones))
    stark = mode_shifts(device, drive_names, amplitudes).numpy()
    energies = device.nonlinear_energies + (stark - frame_detunings) @ device.levels
    return energies, tone_detunings - ancilla_quanta @ frame_detunings


def to_qutip(
    device: Device, tones: Sequence[Tone]
) -> tuple["qutip.Qobj | qutip.QobjEvo", list["qutip.Qobj"]]:
    """H(t) and the collapse operators of the full model, in the frame of `slowest_frame`."""
    import qutip

    dims = list(device.dims)
    collapse_operators = [
        channel.rate**0.5 * qutip.Qobj(csr_matrix(channel.op), dims=[dims, dims])
        for channel in device.channels(driven=bool(tones))
    ]
    energies, tone_frequencies = slowest_frame(device, tones)
    static = qutip.qdiags(energies, 0, dims=[dims, dims]).to("csr")
    if not tones:
        return static, collapse_operators

    amplitudes = phasors(device, tones)
    driven_parts = []
    for name in dict.fromkeys(tone.drive for tone in tones):
        process = _qutip_process(device, device.drive(name))
        on_drive = np.array([tone.drive == name for tone in tones])
        waveform = _Waveform(amplitudes[on_drive], tone_frequencies[on_drive])
        conjugate = _Waveform(amplitudes[on_drive].conj(), -tone_frequencies[on_drive])
        driven_parts.append([process, waveform.at])
        driven_parts.append([process.dag(), conjugate.at])
    return qutip.QobjEvo([static, *driven_parts]), collapse_operators


def _qutip_process(device: Device, drive: Drive) -> "qutip.Qobj":
    """The drive's operator O, built from QuTiP's own ladder operators."""
    import qutip

    lowering = {
        mode.name: qutip.expand_operator(qutip.destroy(mode.levels), list(device.dims), index)
        for index, mode in enumerate(device.modes)
    }
    factors = [lowering[name].to("csr").dag() for name in drive.raises]
    factors += [lowering[name].to("csr") for name in drive.lowers]
    process = factors[0]
    for factor in factors[1:]:
        process = process @ factor
    return process


class _Waveform:
    """The sum Σ amplitude · exp(−i·frequency·t) over the tones of one drive.

    QuTiP is given the method `at`. Unlike a lambda it can be pickled, and unlike a `partial` it
    can be conjugated by QuTiP.
    """

    def __init__(self, amplitudes: np.ndarray, frequencies: np.ndarray) -> None:
        exponents = -1j * frequencies
        self._terms = list(zip(amplitudes.tolist(), exponents.tolist(), strict=True))

    def at(self, t: float) -> complex:
        total = 0j
        for amplitude, exponent in self._terms:  # for a few tones, this is quicker than NumPy
            total += amplitude * cmath.exp(exponent * t)
        return total
