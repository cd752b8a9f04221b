"""The frequencies of a device's tones as parameters. Rates and phases are `amplitudes`."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from qecnet.devices import AveragedModel, Device, FullModel, Tone
from qecnet.devices.parts import numbered
from qecnet.devices.tones import addressed, amplitude, checked_tones, frequencies, retuned, tone_at
from qecnet.objectives import MasterEquation
from qecnet.protection.parameters import real_tensor
from qecnet.tones.equation import master_equation
from qecnet.units import MHZ

_NEAR_EDGE = 0.999


class _Plan(NamedTuple):
    """What follows from the transitions and the frequencies at which the tones were placed."""

    slots: np.ndarray  # those in use
    tones: list[Tone]  # of unit rate, where the parameters are zero
    full: FullModel
    averaged: AveragedModel | None  # if training uses it
    closing: np.ndarray  # from the anchors to the frequencies of `tones`
    steps: np.ndarray  # the change of frequency for each unit of the parameters
    room: np.ndarray  # [down or up, tone]


class Tones(nn.Module):
    """`max_tones` slots for each drive. The frequency in each is trained near its anchor.

    A loop of tones must keep its sum to about 1/T, while all of them may move by as much as their
    rates. The parameters are scaled to match, and no tone can leave the transition it addresses.
    """

    anchors: Tensor  # NaN in a slot that is not in use
    exact = False  # whether to solve the full model, even with the averaged one's parameters
    in_own_frame = False  # whether the averaged model's states stay in the frame of the tones
    rough = False  # whether the averaged model is solved only as well as screening needs

    def __init__(self, device: Device, duration: float, averaged: bool | None) -> None:
        super().__init__()
        self.device, self.duration, self.averaged = device, duration, averaged
        self.drives = [drive for drive in device.drives for _ in range(drive.max_tones)]
        self.bounds = np.array([drive.max_rate for drive in self.drives], float)
        self.raw = nn.Parameter(torch.zeros(len(self.drives), dtype=torch.float64))
        self.register_buffer("anchors", real_tensor(_lowest_transitions(device)))
        self._planned: tuple[bytes, _Plan] | None = None

    def place(self, tones: Iterable[Tone]) -> tuple[np.ndarray, list[str]]:
        """Anchor these tones. Returns the complex rate of each slot, and notes on any change."""
        tones, names = checked_tones(self.device, tones), [drive.name for drive in self.drives]
        slots = [names.index(drive) + index for drive, index in numbered([t.drive for t in tones])]
        anchors, rates = np.full(len(names), np.nan), np.zeros(len(names), complex)
        anchors[slots] = frequencies(tones)
        with torch.no_grad():
            self.anchors.copy_(torch.from_numpy(anchors))
            self.raw.zero_()
        plan, notes = self.plan(), []
        for slot, tone, placed in zip(slots, tones, frequencies(plan.tones), strict=True):
            rates[slot] = retuned(self.device, tone, placed).rate * np.exp(-1j * tone.phase)
        if count := np.count_nonzero(abs(rates) > self.bounds * (1 + 1e-9)):
            notes.append(f"clipped the rates of {count} tones to their max_rate")
        if plan.averaged and not plan.averaged.is_closed(self.duration):
            moved = abs(plan.closing).max()
            notes.append(f"moved tones by up to {1e3 * moved / MHZ:.3g} kHz, on to closed combs")
        return rates, notes

    def plan(self) -> _Plan:
        anchors = self.anchors.numpy(force=True)
        if not self._planned or self._planned[0] != anchors.tobytes():
            self._planned = anchors.tobytes(), self._make_plan(anchors)
        return self._planned[1]

    def _make_plan(self, anchors: np.ndarray) -> _Plan:
        device, slots = self.device, np.flatnonzero(~np.isnan(anchors))

        def tones_at(places: np.ndarray) -> list[Tone]:
            pairs = zip(slots, places, strict=True)
            return [tone_at(device, self.drives[slot].name, place, 1.0) for slot, place in pairs]

        anchored = tones_at(anchors[slots])
        averaged = AveragedModel(device, anchored)
        use = averaged.holds(self.duration) if self.averaged is None else self.averaged
        steps = averaged.free * self.bounds.sum() / max(1, len(self.bounds))
        if not use:
            steps += (np.eye(len(slots)) - averaged.free) / self.duration
        closing = averaged.offsets * use
        tones = tones_at(anchors[slots] + closing)
        room = np.reshape([_room(device, tone) for tone in tones], (-1, 2)).T
        full = FullModel(device, anchored)
        return _Plan(slots, tones, full, averaged if use else None, closing, steps, room)

    @property
    def is_averaged(self) -> bool:
        return self.plan().averaged is not None

    def forward(self) -> Tensor:
        """How far each tone in use has moved, in rad/µs."""
        plan = self.plan()
        moves = self.raw.new_tensor(plan.steps) @ self.raw[plan.slots]
        down, up = moves.new_tensor(plan.room)
        used = moves / torch.where(moves < 0, down, up)
        # All shrink together as one nears its edge, so that closed combs stay closed.
        return moves / (1 + (used**8).sum()) ** (1 / 8)

    def equation(
        self, rates: Tensor, shifts: Tensor, solving: tuple[float, str, float]
    ) -> MasterEquation:
        """For the complex `rates` of the slots, and `shifts` of the basis states' energies."""
        plan = self.plan()
        offsets = self() + self.raw.new_tensor(plan.closing)
        per_rate = offsets.new_tensor([amplitude(self.device, tone) for tone in plan.tones])
        model = plan.full if self.exact else plan.averaged or plan.full
        equation = master_equation(model, rates[plan.slots] * per_rate, solving, offsets=offsets)
        (own,), rough = equation.slices, self.rough and model is plan.averaged
        equation.slices = [own._replace(energies=own.energies + shifts, rough=rough)]
        return replace(equation, view=None) if self.in_own_frame else equation

    def frame(self) -> np.ndarray:
        """The lab frequency at which each state turns in the frame of the tones."""
        plan = self.plan()
        assert plan.averaged
        turning = plan.averaged.turning(self() + self.raw.new_tensor(plan.closing))
        return self.device.mode_frequencies @ self.device.levels + turning.numpy(force=True)

    def frequencies(self) -> np.ndarray:
        """Of each slot, in the lab frame; NaN if it is not in use."""
        plan, places = self.plan(), np.full(len(self.drives), np.nan)
        places[plan.slots] = frequencies(plan.tones) + self().numpy(force=True)
        return places

    def described(self, places: Any, rates: np.ndarray) -> list[Tone]:
        """The tones that have these frequencies and complex rates, given for each slot."""
        return [
            tone_at(self.device, drive.name, place, abs(rate), 0.0 - np.angle(rate))
            for drive, place, rate in zip(self.drives, places, rates, strict=True)
            if not np.isnan(place)
        ]

    def listed(self, rates: np.ndarray) -> list[Tone]:
        """The tones in use, for the complex `rates` of the slots."""
        tones, listed = self.described(self.frequencies(), rates), []
        for tone, placed in zip(tones, self.plan().tones, strict=True):
            # A tone may have come nearer to a weaker transition, on which its rate is lower.
            before, now = (amplitude(self.device, replace(t, rate=1.0)) for t in (placed, tone))
            listed.append(replace(tone, rate=tone.rate * before / now))
        return listed


def _room(device: Device, tone: Tone) -> tuple[float, float]:
    """How far down and up a tone may go: a linewidth, or half way to a different transition.

    A transition within a linewidth counts as the same, unless it is stronger.
    """
    lines, own = device.transitions[tone.drive], addressed(device, tone)
    gaps = lines.frequencies - lines.frequencies[own]
    other = (abs(gaps) > device.linewidth) | (lines.elements > lines.elements[own] * (1 + 1e-9))
    edges = (lines.frequencies[own] + gaps / 2 - tone.frequency)[other & (abs(gaps) > 1e-8)]
    down, up = (side[side > 0].min(initial=device.linewidth) for side in (-edges, edges))
    return _NEAR_EDGE * down, _NEAR_EDGE * up


def _lowest_transitions(device: Device) -> list[float]:
    """For each slot, the frequency of the next transition with the other modes least excited."""
    anchors = []
    for drive in device.drives:
        lowest = device.transitions[drive.name].frequencies[device.lowest_transitions(drive.name)]
        distinct = dict.fromkeys(lowest.round(8))
        anchors += [*distinct, *[np.nan] * drive.max_tones][: drive.max_tones]
    return anchors
