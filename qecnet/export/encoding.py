"""The whole experiment: from a qubit into the code, through the scheme, and back to the qubit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.cycles import Cycle, Pulse, RepeatedCycle
from qecnet.cycles.knobs import SPARE_LEVELS
from qecnet.devices import Device, Drive
from qecnet.errors import InputError
from qecnet.export.pulse_training import process_fidelity, train_pulse
from qecnet.export.rack import Encoding
from qecnet.protection.evolution import Evolution, as_hermitian
from qecnet.scheme import Scheme
from qecnet.systems.cropping import resized, shared_states

_SLICE = 0.02  # µs
_MOST_SLICES = 200
_HEADROOM = 7  # levels above the words, in which a pulse is trained
_IN_USE = 1e-3  # the weight of a level in the words
_MAY_CHANGE = 0.003  # of a fidelity, with more levels

Progress = Callable[[str, float], None]


class Transfer(NamedTuple):
    """One pulse, as a scheme of a single cycle, and its process fidelity with noise."""

    scheme: Scheme
    fidelity: float
    cutoff_change: float  # from that with the levels that it was trained with


class RoundTrip(NamedTuple):
    encode: Transfer
    decode: Transfer  # its fidelity is that of the whole way
    fidelity: float  # the average over the qubit's states

    def warnings(self, whose: str) -> list[str]:
        return [
            f"{whose} {name} pulse leans on its cutoff: {SPARE_LEVELS} more levels, with which it "
            f"is judged, change its fidelity by {pulse.cutoff_change:+.3f}"
            for name, pulse in (("encoding", self.encode), ("decoding", self.decode))
            if abs(pulse.cutoff_change) > _MAY_CHANGE
        ]


class Encoder:
    """The constructor checks all input.

    Attributes:
        scheme: on the whole device, with the levels that the pulses are judged with.
        whole: that device, with a drive on each mode that the pulses act on.
        small: those modes alone, with the levels that the pulses are trained with.
    """

    def __init__(self, scheme: Scheme, given: Encoding) -> None:
        device, self.given = scheme.device, given
        self.qubit = device.mode_index(given.qubit, "encoding.qubit")
        driven = {device.mode_index(name, "encoding.max_rate") for name in given.max_rate}
        _check(scheme, given, self.qubit, driven)
        in_use = (abs(scheme.code) ** 2).max(0) > _IN_USE
        tops, dims = device.levels[:, in_use].max(1) + 1, list(device.dims)
        growing = [mode for mode in device.storage if device.can_grow(mode)]
        trained = [int(tops[m]) + _HEADROOM if m in growing else n for m, n in enumerate(dims)]
        judged = [max(n, trained[m] + SPARE_LEVELS * (m in growing)) for m, n in enumerate(dims)]
        self.scheme = scheme.moved_to(scheme.protection.resized(tuple(judged)))  # type: ignore[arg-type]
        drives = [
            Drive(name, raises=[name], max_rate=rate) for name, rate in given.max_rate.items()
        ]
        larger, self.kept = self.scheme.device, sorted(driven)
        self.whole = Device(larger.modes, larger.shifts, drives, source=device.source)
        modes = [
            replace(larger.modes[m], levels=trained[m], storage=m in device.storage)
            for m in self.kept
        ]
        shifts = [shift for shift in device.shifts if {*shift.modes} <= given.max_rate.keys()]
        self.small = Device(modes, shifts, drives)
        slices = given.slices or int(np.clip(round(given.duration / _SLICE), 8, _MOST_SLICES))
        self._blank = Cycle(
            self.small, [Pulse(drives=list(given.max_rate), duration=given.duration, slices=slices)]
        )

    def round_trip(self, progress: Progress) -> RoundTrip:
        scheme, rng = self.scheme, np.random.default_rng(self.given.seed)
        qubit = torch.from_numpy(self._qubit_states(self.whole, self.qubit))
        start = torch.einsum("ia,jb->ijab", qubit[0], qubit[0])
        words = torch.from_numpy(scheme.code[None])
        encode, encoded = self._transfer(start, words, rng, partial(progress, "encoding"))
        arrived = _evolved(scheme, encoded)
        decode, final = self._transfer(arrived, None, rng, partial(progress, "decoding"))
        stays = torch.einsum("ska,iiab,skb->", qubit, final, qubit).real.item() / 2
        return RoundTrip(encode, decode, (2 * decode.fidelity + stays) / 3)

    def _transfer(
        self, inputs: Tensor, words: Tensor | None, rng: np.random.Generator, progress: Callable
    ) -> tuple[Transfer, Tensor]:
        """To the `words`; or else to the qubit, whatever is left in the other modes."""
        small, given = self._reduced(inputs), self.given
        if words is None:
            targets = torch.from_numpy(self._qubit_states(self.whole, self.qubit))
            aims = torch.from_numpy(self._qubit_states(self.small, self.kept.index(self.qubit)))
        else:
            targets, aims = words, torch.from_numpy(self._in_small(words[0].numpy()))[None]
        cycle = train_pulse(
            self._blank, small, aims, given.starts, given.evaluations, rng, progress
        )
        as_trained = Scheme.of(RepeatedCycle(cycle), given.duration, np.eye(2, self.small.size))
        judged = Scheme.of(
            RepeatedCycle(Cycle(self.whole, cycle.steps)), given.duration, self.scheme.code
        )
        final = _evolved(judged, inputs)
        fidelity = process_fidelity(final, targets).item()
        change = fidelity - process_fidelity(_evolved(as_trained, small), aims).item()
        return Transfer(judged, fidelity, change), final

    @staticmethod
    def _qubit_states(device: Device, qubit: int) -> np.ndarray:
        """Its levels 0 and 1, for each basis state of the other modes: shape (s, 2, n)."""
        basis = np.eye(device.size, dtype=complex)
        return np.stack([basis[device.levels[qubit] == level] for level in (0, 1)], 1)

    def _in_small(self, kets: np.ndarray) -> np.ndarray:
        """Kets in which the modes that are left out are in level 0."""
        dims = [
            self.small.dims[self.kept.index(m)] if m in self.kept else 1
            for m in range(len(self.whole.dims))
        ]
        return resized(kets, self.whole.dims, dims, 1)

    def _reduced(self, operators: Tensor) -> Tensor:
        """With the other modes traced out, and cut to the levels of training."""
        dims = [self.whole.dims[mode] for mode in self.kept]
        unused = torch.zeros(0)
        traced = Evolution(
            unused, operators, unused, self.whole.dims, storage=tuple(self.kept)
        ).stored()
        states = shared_states(self.small.dims, dims)
        return traced[:, :, states[:, None], states]


def _check(scheme: Scheme, given: Encoding, qubit: int, driven: set[int]) -> None:
    device, names = scheme.device, scheme.mode_names()
    if len(scheme.code) != 2:
        raise InputError(f"[encoding] takes a qubit, but the scheme has {len(scheme.code)} words")
    if qubit in device.storage:
        raise InputError(
            f"encoding.qubit = {given.qubit} holds the code, and so cannot be the qubit"
        )
    if missing := [names[mode] for mode in (*device.storage, qubit) if mode not in driven]:
        raise InputError(f"encoding.max_rate needs a bound for {missing[0]}")
    for mode in device.storage:
        if not any({*shift.modes} == {names[mode], given.qubit} for shift in device.shifts):
            raise InputError(
                f"encoding.qubit = {given.qubit} does not shift {names[mode]}, as it must"
            )


def _evolved(scheme: Scheme, operators: Tensor) -> Tensor:
    """Any |i⟩⟨j|, after the scheme's duration."""
    dynamics, time = scheme.dynamics(), scheme.duration
    states = dynamics.advance(as_hermitian(operators), 0.0, time, time)
    return dynamics.observe(torch.from_numpy(scheme.code), states, scheme.dims, time).operators
