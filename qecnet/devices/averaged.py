"""The training model of a device: constant in time, with crosstalk to second order.

In a frame where the resonant terms are static, all others are fast. Those leave Stark shifts and
Raman couplings in H, and dress the jump operators with the states that they excite virtually.
A jump operator then splits into spectral lines that the bath resolves. This is the
effective-operator method of Reiter and Sørensen, PRA 85, 032111, for several frequencies.

Such a frame exists only for tones whose frequencies add up around each loop of transitions: a
closed comb. So the model moves its tones to the nearest closed combs, and keeps them closed.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from qecnet.devices import frames
from qecnet.devices.device import Device
from qecnet.devices.full import Couplings, jump_terms
from qecnet.devices.parts import Tone
from qecnet.devices.rotating_frame import Frame
from qecnet.devices.stark import line_shifts, mode_shifts
from qecnet.devices.tones import (
    addressed,
    amplitude_per_strength,
    frequencies,
    moved,
    phasors,
    stark_shifts,
)
from qecnet.solvers.sparse import Pattern, SparseLindbladian
from qecnet.solvers.sparse.generator import add_up
from qecnet.solvers.terms import Terms, join, matches

FAINT_MIXING = 0.03  # below it, the averaging changes each rate by about a thousandth

_SAME = 1e-6  # rad/µs
_FAINT_DECAY = 1e-6  # of the storage's loss rate
_CLOSED = 0.02  # rad: a phase around a loop that makes no difference
_MOST_MIXING = 0.25  # an amplitude over its detuning


class AveragedModel:
    """The master equation of a device with its fast terms averaged out, which is constant in time.

    Training uses it. A term g|i⟩⟨j| at the detuning Δ leaves Stark shifts and Raman couplings of
    order g²/Δ. This needs closed combs: tones whose frequencies add up around each loop of
    transitions.

    Args:
        device: the hardware.
        tones: each with its frequency given. The model holds for frequencies near these.
        interference: whether a real jump and a virtual one at the same frequency interfere. That
            matters where a tone is far weaker than an ancilla's decay. Training omits it.

    Attributes:
        offsets: the changes of frequency that lead to the nearest closed combs, in rad/µs.
        free: the projector on the changes of frequency that keep the combs closed.
        mixing: the largest g/Δ of a fast term, with every tone at its `max_rate`.
        loops: the conditions that close the combs, as `Frame.loops`.
        clearance: the least detuning of a fast term, in rad/µs.
        reliable: whether `mixing` is small enough for the averaging.

    Example:
        The tone also drives the next transition, with g = √2 and Δ = |χ| = 20.

        >>> from qecnet import Device, Drive, Mode, Shift, Tone
        >>> device = Device(
        ...     [Mode("cavity", 3, 500.0, t1=100.0), Mode("qubit", 2, 300.0, t1=1.0)],
        ...     [Shift(("cavity", "qubit"), chi=-20.0)],
        ...     [Drive("add", raises=["cavity", "qubit"], max_rate=1.0, max_tones=2)],
        ... )
        >>> from qecnet.devices import AveragedModel
        >>> model = AveragedModel(device, [Tone("add", (0, 0), rate=0.5, frequency=780.0)])
        >>> model.holds(duration=75.0), model.mixing < 0.1
        (True, True)
    """

    def __init__(self, device: Device, tones: Sequence[Tone], interference: bool = False) -> None:
        self.device, self.tones, self._interference = device, tuple(tones), interference
        self._drives, self._stark = [tone.drive for tone in tones], stark_shifts(device, tones)
        self._couplings = couplings = Couplings(device, moved(tones, -self._stark))
        self._slopes = couplings.signs[:, None] * np.eye(len(tones))[couplings.tones]
        self._room = _room(device, tones)
        self._bare, self._operators = jump_terms(device, driven=bool(tones))
        lines = frames.line_labels(self._bare.frequencies, self._line_gaps(), self._operators)
        frame = Frame(device.size, len(tones), lines.max(initial=-1) + 1)

        # Terms are made static in order of importance, as later ones may be left oscillating.
        terms, own, nearest = couplings.terms, *self._resonant()
        rests = device.at_rest[self._bare.rows] == self._bare.rows
        frame.lock(terms.where(own), self._slopes[own], self._room)
        self._lock_jumps(frame, rests, lines)
        self.loops = list(frame.loops)
        frame.lock(terms.where(nearest), self._slopes[nearest], self._room)
        slow = abs(frame.frequencies(terms, self._slopes)) < _SAME
        own_detuning = abs(terms.frequencies[own]).max(initial=0)
        slow &= abs(terms.frequencies) <= 2 * device.linewidth + own_detuning
        self._slow, self._fast = np.flatnonzero(slow), np.flatnonzero(~slow)
        strongest = self._strongest()
        decay = np.bincount(self._bare.columns, abs(self._bare.amplitudes) ** 2, device.size)
        self._damping = (decay[strongest.rows] - decay[strongest.columns]) / 2
        self._saturation = abs(strongest.amplitudes) ** 2
        mixing = self._saturation / (strongest.frequencies**2 + self._damping**2 + 1e-300)
        populated = [*device.at_rest, *terms.rows[own], *terms.columns[own]]
        self.mixing = float(mixing[np.isin(strongest.columns, populated)].max(initial=0) ** 0.5)
        distances = np.hypot(strongest.frequencies, self._damping)
        self.clearance = float(distances[np.isin(strongest.columns, populated)].min(initial=np.inf))
        self.reliable = self.mixing < _MOST_MIXING
        if self.mixing < FAINT_MIXING:  # the remaining terms are too weak to move a tone for
            self._room = abs(frame.offsets)
        self._pairs, ramans = self._lock_ramans(frame, strongest)
        self._lock_jumps(frame, ~rests, lines)
        self.offsets, self.free, self._shifts = frame.offsets, frame.free, frame.shifts()

        # Terms are added up only if a detuning of the tones would shift them equally.
        hamiltonian, slopes = join(terms.where(slow), ramans), self._slopes[self._fast]
        drifts = np.vstack([self._slopes[slow], slopes[self._pairs[1]] - slopes[self._pairs[0]]])
        keys = np.vstack([*hamiltonian[:2], drifts.T.astype(int)])
        places, self._element_of = _distinct_columns(keys)
        self._drifts = places[2:].T
        self._pattern = Pattern(device.size, places[:2], self._dress_jumps(frame, strongest))
        self._in_step = self._coherent_pairs(frame)

    def holds(self, duration: float) -> bool:
        """Whether it is `reliable`, and `is_closed` for that `duration`, in µs."""
        return self.reliable and self.is_closed(duration)

    def is_closed(self, duration: float) -> bool:
        """Whether closing the combs changes no phase noticeably within the `duration`, in µs."""
        return bool(abs(self.offsets).max(initial=0) * duration <= _CLOSED)

    def _line_gaps(self) -> np.ndarray:
        """Elements of a jump operator that are closer than this are not told apart."""
        rates = np.array([channel.rate for channel in self.device.channels(bool(self.tones))])
        return np.maximum(self.device.linewidth, 8 * rates)[self._operators]

    def _resonant(self) -> tuple[np.ndarray, np.ndarray]:
        """The terms that the tones address; and all that are near, each with its nearest tone."""
        terms, count = self._couplings.terms, len(self._couplings.tones) // 2
        starts = np.searchsorted(self._couplings.tones[:count], np.arange(len(self.tones)))
        own = starts + np.array([addressed(self.device, tone) for tone in self.tones], int)
        order = np.argsort(abs(terms.frequencies[:count]), kind="stable")
        places = (terms.rows * self.device.size + terms.columns)[order]
        nearest = order[np.sort(np.unique(places, return_index=True)[1])]
        return own, nearest[abs(terms.frequencies[nearest]) <= self.device.linewidth]

    def _strongest(self) -> Terms:
        """The fast terms, with every tone at its largest rate."""
        device, fast = self.device, self._couplings.terms.where(self._fast)
        bounds = [
            device.drive(t.drive).bound * amplitude_per_strength(device, t) for t in self.tones
        ]
        factors = np.array(bounds)[self._couplings.tones[self._fast]]
        return fast._replace(amplitudes=fast.amplitudes * factors)

    def _lock_jumps(self, frame: Frame, chosen: np.ndarray, lines: np.ndarray) -> None:
        means = np.bincount(lines, self._bare.frequencies) / np.bincount(lines)
        jumps = self._bare._replace(frequencies=self._bare.frequencies - means[lines])
        frame.lock(jumps.where(chosen), np.zeros((chosen.sum(), 1)), self._room, lines[chosen])

    def _lock_ramans(self, frame: Frame, fast: Terms) -> tuple[np.ndarray, Terms]:
        """The pairs of fast terms whose product is static, and the terms that they make."""
        first, second = frames.slow_pairs(fast, self.device.linewidth)
        ramans = frames.pair_terms(fast, first, second, np.ones(len(fast.rows)))
        slopes = self._slopes[self._fast[second]] - self._slopes[self._fast[first]]
        order = np.flatnonzero(first < second)
        order = order[np.argsort(abs(ramans.frequencies[order]), kind="stable")]
        frame.lock(ramans.where(order), slopes[order], self._room)
        still = abs(frame.frequencies(ramans, slopes)) < _SAME
        return np.array([first[still], second[still]]), ramans.where(still)

    def _dress_jumps(self, frame: Frame, fast: Terms) -> np.ndarray:
        """The positions of the elements of L + LS − SL, where S mixes in virtual excitations."""
        bare, count = self._bare, len(self._bare.rows)
        jump, before = matches(bare.columns, fast.rows)
        other, after = matches(bare.rows, fast.columns)
        # The bare elements are those times an extra term, which is 1.
        jumps = np.concatenate([np.arange(count), jump, other])
        terms = np.concatenate([np.full(count, len(fast.rows)), before, after])
        signs = np.repeat([1.0, 1.0, -1.0], [count, len(jump), len(other)])
        rows = np.concatenate([bare.rows, bare.rows[jump], fast.rows[after]])
        columns = np.concatenate([bare.columns, fast.columns[before], bare.columns[other]])
        turning = np.append(frame.frequencies(fast, self._slopes[self._fast]), 0)[terms]
        turning += frame.frequencies(bare, np.zeros((count, len(self.tones))))[jumps]
        # Without interference, terms that add other numbers of quanta belong to other lines.
        steps = self.device.levels[:, rows] - self.device.levels[:, columns]
        steps = steps * (not self._interference)
        kinds = _distinct_columns(np.array([self._operators[jumps], *steps]))[1]
        lines = frames.line_labels(turning, np.full(len(rows), _SAME), kinds)

        factors = signs * bare.amplitudes[jumps]
        admixtures = np.append(fast.amplitudes * self._inverse(fast.frequencies), 1)
        sizes = abs(factors * admixtures[terms])
        faint = _FAINT_DECAY * self.device.loss_rates[list(self.device.storage)].max()
        kept = (sizes**2 > faint) | (terms == len(fast.rows))
        places, merged = _distinct_columns(np.array([rows, columns, lines])[:, kept])
        self._dressing = factors[kept], terms[kept], merged
        return places

    def _coherent_pairs(self, frame: Frame) -> np.ndarray:
        """The elements of ρ whose part in the storage's state does not average out."""
        device = self.device
        turning = device.nonlinear_energies + frame.sample()[1]
        gaps = np.full(device.size, _SAME)
        labels = frames.line_labels(turning - turning[device.at_rest], gaps, device.excitations)
        return labels[:, None] == labels

    def _inverse(self, detunings: Tensor | np.ndarray) -> Tensor | np.ndarray:
        """1/(detuning − i·damping) of each fast term, kept finite by its own strength."""
        convert = detunings.new_tensor if isinstance(detunings, Tensor) else np.asarray
        damping, saturation = convert(self._damping), convert(self._saturation)
        return (detunings + 1j * damping) / (detunings**2 + damping**2 + saturation)

    def _against_lines(self, offsets: Tensor, amplitudes: Tensor) -> Tensor:
        """Other amplitudes give other Stark shifts. Those open no comb."""
        if not self.device.has_stark:
            return offsets
        more = line_shifts(self.device, self._drives, amplitudes) - offsets.new_tensor(self._stark)
        return offsets - more

    def _frame_shifts(self, offsets: Tensor) -> Tensor:
        matrix, constant = map(offsets.new_tensor, self._shifts)
        return matrix @ offsets + constant

    def lindbladian(
        self, amplitudes: Tensor, offsets: Tensor, errors: Tensor | None = None
    ) -> SparseLindbladian:
        """The generator of the master equation. Gradients reach every argument.

        Args:
            amplitudes: the complex amplitude of each tone, shape (m,), in rad/µs.
            offsets: added to the tones' frequencies, shape (m,), in rad/µs. They must close the
                combs.
            errors: further changes of the frequencies, well below the `clearance`, which may open
                the combs.
        """
        offsets = self._against_lines(offsets, amplitudes)
        terms = self._couplings.at(amplitudes, offsets if errors is None else offsets + errors)
        fast = terms.where(self._fast)
        inverse = self._inverse(fast.frequencies)
        ramans = frames.pair_terms(fast, self._pairs[0], self._pairs[1], inverse)
        elements = torch.cat([terms.amplitudes[self._slow], ramans.amplitudes])
        factors, mixed, merged = self._dressing
        mixing = torch.cat([-fast.amplitudes * inverse, amplitudes.new_ones(1)])
        jumps = mixing.new_tensor(factors) * mixing[mixed]
        return SparseLindbladian(
            self._pattern,
            -self._frame_shifts(offsets),
            add_up(elements, self._element_of, self._pattern.hamiltonian.shape[1]),
            None if errors is None else errors.new_tensor(self._drifts) @ errors,
            add_up(jumps, merged, self._pattern.jumps.shape[1]),
        )

    def turning(self, offsets: Tensor, amplitudes: Tensor | None = None) -> Tensor:
        """The frequency at which each of its states rotates in the frame of `FullModel`.

        Args:
            offsets, amplitudes: as for `lindbladian`; by default the tones' own amplitudes.

        Returns:
            Shape (n,), in rad/µs.
        """
        device, energies = self.device, offsets.new_tensor(self.device.nonlinear_energies)
        if device.has_stark:
            if amplitudes is None:
                amplitudes = torch.from_numpy(phasors(device, self.tones))
            offsets = self._against_lines(offsets, amplitudes)
            shifts = mode_shifts(device, self._drives, amplitudes)
            energies = energies + shifts @ offsets.new_tensor(device.levels)
        return self._frame_shifts(offsets) + energies

    def view(
        self, offsets: Tensor, time: float, ripple: bool = False, amplitudes: Tensor | None = None
    ) -> Tensor:
        """The change of frame from this model to `FullModel`.

        Args:
            offsets, amplitudes: as for `turning`.
            time: in µs.
            ripple: whether to keep the elements that oscillate at the dispersive shifts.

        Returns:
            The factor on each element of ρ, shape (n, n).
        """
        return self.views(offsets, ripple, amplitudes)(time)

    def views(
        self, offsets: Tensor, ripple: bool = False, amplitudes: Tensor | None = None
    ) -> frames.View:
        """`view` for these `offsets`, `ripple` and `amplitudes`, as a function of the time."""
        kept = None if ripple else offsets.new_tensor(self._in_step)
        return frames.View(self.turning(offsets, amplitudes), kept)


def _room(device: Device, tones: Sequence[Tone]) -> np.ndarray:
    """How far each tone may be moved to close a loop: within its line, and not on to another."""
    places, drives = frequencies(tones), np.array([tone.drive for tone in tones], str)
    rivals = (drives[:, None] == drives) & ~np.eye(len(tones), dtype=bool)
    gaps = np.where(rivals, abs(places[:, None] - places), np.inf).min(1, initial=np.inf)
    return np.minimum(device.linewidth / 2, gaps / 3)


def _distinct_columns(keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those columns, and which of them each given column is."""
    distinct, inverse = np.unique(keys, axis=1, return_inverse=True)
    return distinct, inverse.ravel()  # NumPy 2.0.0 adds an axis
