"""The full model of a device: every tone on every transition, and nothing averaged."""

import cmath
import operator
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy.sparse import csr_matrix  # QuTiP 5.3.0 takes no sparse arrays
from torch import Tensor

from qecnet.devices.common_frame import CommonFrame
from qecnet.devices.device import Device
from qecnet.devices.parameters import differentiable
from qecnet.devices.parts import Tone
from qecnet.devices.stark import mode_shifts
from qecnet.devices.tones import addressed, frequencies, line_width, phasors
from qecnet.protection.parameters import Values
from qecnet.solvers.sparse import Pattern, SparseLindbladian
from qecnet.solvers.terms import Terms, join

_NONE = Terms(np.zeros(0, int), np.zeros(0, int), np.zeros(0, complex), np.zeros(0))


class Couplings:
    """What each tone does to each transition, per unit of its amplitude.

    Attributes:
        terms: in the interaction picture of the undriven device, with the conjugates last.
        tones: the tone of each term.
        signs: by how much each term's frequency moves with its tone's.
    """

    def __init__(self, device: Device, tones: Sequence[Tone], crosstalk: bool = True) -> None:
        each = []
        for tone in tones:
            lines = device.transitions[tone.drive]
            detunings = lines.frequencies - frequencies([tone])
            terms = Terms(lines.targets, lines.sources, lines.elements + 0j, detunings)
            each.append(terms if crosstalk else terms.where(_intended(device, tone, tones)))
        up = join(_NONE, *each)
        self.terms = join(up, Terms(up.columns, up.rows, up.amplitudes, -up.frequencies))
        self.tones = np.tile(np.repeat(np.arange(len(each)), [len(t.rows) for t in each]), 2)
        self.signs = np.repeat([-1.0, 1.0], len(up.rows))

    def at(self, amplitudes: Tensor, offsets: Tensor) -> Terms:
        """The terms for these complex amplitudes of the tones, and shifts of their frequencies."""
        tones = self.tones[: len(self.tones) // 2]
        factors = torch.cat([amplitudes[tones], amplitudes[tones].conj()])
        moves = offsets[self.tones] * offsets.new_tensor(self.signs)
        return self.terms._replace(
            amplitudes=factors * factors.new_tensor(self.terms.amplitudes),
            frequencies=moves + moves.new_tensor(self.terms.frequencies),
        )


def _intended(device: Device, tone: Tone, tones: Sequence[Tone]) -> np.ndarray:
    """A tone's own transition, and those within its width that no other tone is meant for."""
    lines, own = device.transitions[tone.drive], addressed(device, tone)
    meant = [addressed(device, other) for other in tones if other.drive == tone.drive]
    gaps = abs(lines.frequencies - lines.frequencies[own])
    least = abs(lines.frequencies[:, None] - lines.frequencies[meant]).min(1)
    return (gaps <= line_width(device, tone)) & (gaps <= least + 1e-9)


def jump_terms(device: Device, driven: bool) -> tuple[Terms, np.ndarray]:
    """The elements of all jump operators, in the interaction picture; and the operator of each."""
    each, energies = [], device.nonlinear_energies
    for channel in device.channels(driven):
        rows, columns = channel.op.row.astype(int), channel.op.col.astype(int)
        values = channel.rate**0.5 * channel.op.data
        each.append(Terms(rows, columns, values, energies[rows] - energies[columns]))
    return join(_NONE, *each), np.repeat(np.arange(len(each)), [len(t.rows) for t in each])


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
        >>> final = MasterEquation([model.lindbladian()], 2.0).advance(excited, 0.0, 2.0, 2.0)
        >>> round(final[0, 1, 1].real.item(), 4)
        0.3679
    """

    def __init__(self, device: Device, tones: Sequence[Tone], crosstalk: bool = True) -> None:
        self.device, self.tones = device, tuple(tones)
        self._couplings = Couplings(device, tones, crosstalk)
        self._jumps, self._channels = jump_terms(device, driven=bool(tones))
        jumps = np.array([*self._jumps[:2], self._channels])
        self._pattern = Pattern(device.size, np.array(self._couplings.terms[:2]), jumps)

    @cached_property
    def frame(self) -> CommonFrame:
        """The frame in which its tones are constant, or as nearly so as can be."""
        return CommonFrame(self.device, self.tones)

    def work(self, duration: float) -> float:
        """An estimate of the cost of solving it.

        Args:
            duration: in µs.

        Returns:
            The phase that the fastest term gains, times the number of couplings between elements
            of ρ.
        """
        fastest = abs(self._couplings.terms.frequencies).max(initial=0) + self.device.linewidth
        return (1 + fastest * duration) * len(self._pattern.entries.rows)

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
        return self._in_own_frame(amplitudes, offsets, values)[0]

    def in_common_frame(
        self, amplitudes: Tensor, offsets: Tensor | None = None, values: Values | None = None
    ) -> tuple[SparseLindbladian, Tensor]:
        """The constant generator, for tones that have a common `frame` and keep it.

        Args:
            amplitudes, offsets, values: as for `lindbladian`.

        Returns:
            The generator, and how fast each basis state's frame turns against that of
            `lindbladian`, shape (n,), in rad/µs.
        """
        own, moves = self._in_own_frame(amplitudes, offsets, values)
        frame, tensor = self.frame, moves.new_tensor
        detunings = tensor(frame.detunings) + tensor(frame.per_tone) @ moves
        turning = detunings @ tensor(self.device.levels)
        return own._replace(energies=own.energies - turning, frequencies=None), turning

    def _in_own_frame(
        self, amplitudes: Tensor | None, offsets: Tensor | None, values: Values | None
    ) -> tuple[SparseLindbladian, Tensor]:
        """The generator, and how far each tone has moved against the modes."""
        device = self.device
        if amplitudes is None:
            amplitudes = torch.from_numpy(phasors(device, self.tones))
        if offsets is None:
            offsets = torch.zeros_like(amplitudes.real)
        energies = own = offsets.new_tensor(device.nonlinear_energies)
        jumps = amplitudes.new_tensor(self._jumps.amplitudes)
        if values:
            detunings, energies, ratios = differentiable(device, values, bool(self.tones))
            jumps = jumps * ratios[self._channels].sqrt()
            # A mode that moves up is the same as tones that move down by each quantum they add.
            added = offsets.new_tensor(device.quanta_added(tone.drive for tone in self.tones))
            offsets = offsets - added @ detunings
        if device.has_stark:
            shifts = mode_shifts(device, [tone.drive for tone in self.tones], amplitudes, values)
            energies = energies + shifts @ offsets.new_tensor(device.levels)
        terms = self._couplings.at(amplitudes, offsets)
        turning = terms.frequencies - (own[terms.rows] - own[terms.columns])
        moving = turning if self.tones else None
        return SparseLindbladian(self._pattern, energies, terms.amplitudes, moving, jumps), offsets


def slowest_frame(device: Device, tones: Sequence[Tone]) -> tuple[np.ndarray, np.ndarray]:
    """The energies and the tones' frequencies, in the ancillas' frame that minimises the latter."""
    steps = device.quanta_added(tone.drive for tone in tones)
    beats = frequencies(tones) - steps @ device.mode_frequencies
    free = steps * ~np.isin(np.arange(len(device.dims)), device.storage)
    moves = np.linalg.pinv(free) @ beats
    amplitudes = torch.from_numpy(phasors(device, tones))
    stark = mode_shifts(device, [tone.drive for tone in tones], amplitudes).numpy()
    return device.nonlinear_energies + (stark - moves) @ device.levels, beats - free @ moves


def to_qutip(device: Device, tones: Sequence[Tone]) -> tuple[Any, list[Any]]:
    """H(t) and the collapse operators of the full model, built from QuTiP's own operators.

    Each storage mode rotates at its own frequency, and the others so that the tones are slowest.
    """
    import qutip

    dims = list(device.dims)
    lowering = {
        mode.name: qutip.expand_operator(qutip.destroy(mode.levels), dims, index).to("csr")
        for index, mode in enumerate(device.modes)
    }
    static, beats = slowest_frame(device, tones)
    drives = [device.drive(tone.drive) for tone in tones]
    parts: list[Any] = [qutip.qdiags(static, 0, dims=[dims, dims]).to("csr")]
    for drive in dict.fromkeys(drives):
        ops = [lowering[n].dag() for n in drive.raises] + [lowering[n] for n in drive.lowers]
        process = reduce(operator.matmul, ops)
        own = np.array([other is drive for other in drives])
        factors = phasors(device, tones)[own]
        parts.append([process, _Waveform.of(factors, beats[own]).at])
        parts.append([process.dag(), _Waveform.of(factors.conj(), -beats[own]).at])
    jumps = [
        channel.rate**0.5 * qutip.Qobj(csr_matrix(channel.op), dims=[dims, dims])
        for channel in device.channels(driven=bool(tones))
    ]
    return (qutip.QobjEvo(parts) if tones else parts[0]), jumps


class _Waveform(NamedTuple):
    """Its method can be pickled, unlike a lambda; and QuTiP can conjugate it, unlike a partial."""

    terms: list[tuple[complex, complex]]  # each factor and its exponent

    @classmethod
    def of(cls, factors: np.ndarray, beats: np.ndarray) -> "_Waveform":
        return cls(list(zip(factors.tolist(), (-1j * beats).tolist(), strict=True)))

    def at(self, t: float) -> complex:
        total = 0j
        for factor, exponent in self.terms:  # for a few tones, quicker than NumPy
            total += factor * cmath.exp(exponent * t)
        return total
