"""The full model of a device: every tone on every transition, and nothing averaged."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.devices.device import Device
from qecnet.devices.parameters import differentiable
from qecnet.devices.parts import Tone
from qecnet.devices.tones import addressed, frequencies, phasors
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
        lines = [device.transitions[tone.drive] for tone in tones]
        each = [
            Terms(line.targets, line.sources, line.elements + 0j, line.frequencies - frequency)
            for line, frequency in zip(lines, frequencies(tones), strict=True)
        ]
        if not crosstalk:
            own = [
                t.frequencies[addressed(device, tone)] for t, tone in zip(each, tones, strict=True)
            ]
            near = (
                abs(t.frequencies - f) < device.linewidth / 2
                for t, f in zip(each, own, strict=True)
            )
            each = list(map(Terms.where, each, near))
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


def jump_terms(device: Device, driven: bool) -> tuple[Terms, np.ndarray]:
    """The elements of all jump operators, in the interaction picture; and the operator of each."""
    each, energies = [], device.nonlinear_energies
    for channel in device.channels(driven):
        rows, columns = channel.op.row.astype(int), channel.op.col.astype(int)
        values = channel.rate**0.5 * channel.op.data
        each.append(Terms(rows, columns, values, energies[rows] - energies[columns]))
    return join(_NONE, *each), np.repeat(np.arange(len(each)), [len(t.rows) for t in each])


class FullModel:
    """The master equation of a device under `tones`, in the frame of its modes' own frequencies.

    Without `crosstalk`, a tone acts only on the transitions within half a linewidth of its own.
    """

    def __init__(self, device: Device, tones: Sequence[Tone], crosstalk: bool = True) -> None:
        self.device, self.tones = device, tuple(tones)
        self._couplings = Couplings(device, tones, crosstalk)
        self._jumps, self._channels = jump_terms(device, driven=bool(tones))
        jumps = np.array([*self._jumps[:2], self._channels])
        self._pattern = Pattern(device.size, np.array(self._couplings.terms[:2]), jumps)

    def work(self, duration: float) -> float:
        """The fastest phase over that long, times the couplings between the elements of ρ."""
        fastest = abs(self._couplings.terms.frequencies).max(initial=0) + self.device.linewidth
        return (1 + fastest * duration) * len(self._pattern.entries.rows)

    def lindbladian(
        self,
        amplitudes: Tensor | None = None,
        offsets: Tensor | None = None,
        values: Values | None = None,
    ) -> SparseLindbladian:
        """For the tones; or for other complex `amplitudes`, and `offsets` to the frequencies.

        `values` stand in for parameters of the modes and shifts, and may be tensors.
        """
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
        terms = self._couplings.at(amplitudes, offsets)
        turning = terms.frequencies - (own[terms.rows] - own[terms.columns])
        return SparseLindbladian(
            self._pattern, energies, terms.amplitudes, turning if self.tones else None, jumps
        )


def slowest_frame(device: Device, tones: Sequence[Tone]) -> tuple[np.ndarray, np.ndarray]:
    """The energies and the tones' frequencies, with the ancillas seen where those are least."""
    steps = device.quanta_added(tone.drive for tone in tones)
    beats = frequencies(tones) - steps @ device.mode_frequencies
    free = steps * ~np.isin(np.arange(len(device.dims)), device.storage)
    moves = np.linalg.pinv(free) @ beats
    return device.nonlinear_energies - moves @ device.levels, beats - free @ moves


def to_qutip(device: Device, tones: Sequence[Tone]) -> tuple[Any, list[Any]]:
    """H(t) and the collapse operators of the full model, built from QuTiP's own operators.

    Each storage mode is seen at its own frequency, and the others where the tones are slowest.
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
        process = qutip.qeye(dims).to("csr")
        for factor in [lowering[n].dag() for n in drive.raises] + [
            lowering[n] for n in drive.lowers
        ]:
            process = process @ factor
        own = np.array([other is drive for other in drives])
        factors = phasors(device, tones)[own]
        parts.append([process, _waveform(factors, beats[own])])
        parts.append([process.dag(), _waveform(factors.conj(), -beats[own])])
    jumps = [
        channel.rate**0.5 * qutip.Qobj(channel.op.tocsr(), dims=[dims, dims])
        for channel in device.channels(driven=bool(tones))
    ]
    return (qutip.QobjEvo(parts) if tones else parts[0]), jumps


def _waveform(factors: np.ndarray, beats: np.ndarray) -> Any:
    return lambda t: factors @ np.exp(-1j * t * beats)
