"""`Device`: modes, the shifts between them, and the processes that can be pumped."""

import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.devices import noise, tables
from qecnet.devices.parts import PER_LEVEL, Drive, Mode, Shift, check_length
from qecnet.devices.relaxation import with_plain_t1
from qecnet.errors import InputError
from qecnet.inputs import limits
from qecnet.inputs.tables import as_html
from qecnet.protection.parameters import real_tensor
from qecnet.systems import Dissipator, System
from qecnet.systems.operators import destroy, embed, mode_levels
from qecnet.systems.parts import checked_parts

_TIE = 1e-8  # rad/µs: frequencies that differ by rounding alone
# These are written only if they are given, so that releases without them can read the rest.
_LATER_KEYS = [("modes", "t1_measured"), ("drives", "max_amplitude"), ("drives", "stark")]


class Transitions(NamedTuple):
    """All that a drive's process does: O = Σ element · |target⟩⟨source|, lowest source first."""

    targets: np.ndarray
    sources: np.ndarray
    elements: np.ndarray
    frequencies: np.ndarray  # in the lab frame

    def nearest(self, frequency: float, widths: np.ndarray | float = 0.0) -> int:
        """The index of the one nearest in frequency; of a tie within their `widths`, the lowest."""
        distances = abs(self.frequencies - frequency)
        return int(np.argmax(distances <= distances.min() + widths + _TIE))


class Device:
    """Hardware as a laboratory describes it, in the product basis of its dressed modes.

    Without tones the Hamiltonian is diagonal, and holds the terms of each `Mode` and `Shift`.

    Args:
        modes: the oscillators and qubits, in the order of the tensor product.
        shifts: the dispersive couplings between them.
        drives: the processes that can be pumped.
        source: where these values come from, in words. It is stored with a scheme.

    Attributes:
        dims: the number of levels of each mode, with the product `size`.
        storage: the indices of the modes that hold the code.
        levels: [mode, state] is that mode's level in that basis state.
        excitations: for each basis state, the one with the same ancillas and the storage empty.
        energies: of each basis state, in the lab frame, in rad/µs.
        dephasing: of each mode, in 1/µs; where it has a `t2`, the pure dephasing that this implies.
        transitions: of each drive, by its name.

    Example:
        A comb of transitions, spaced by χ.

        >>> from qecnet import Device, Drive, Mode, Shift
        >>> device = Device(
        ...     [Mode("cavity", 3, 500.0, t1=100.0), Mode("qubit", 2, 300.0, t1=1.0)],
        ...     [Shift(("cavity", "qubit"), chi=-20.0)],
        ...     [Drive("add", raises=["cavity", "qubit"], max_rate=1.0, max_tones=2)],
        ... )
        >>> device.transitions["add"].frequencies.tolist()
        [780.0, 760.0]
        >>> [channel.name for channel in device.channels(driven=False)]
        ['cavity.loss', 'qubit.loss']
    """

    def __init__(
        self,
        modes: Iterable[Mode],
        shifts: Iterable[Shift] = (),
        drives: Iterable[Drive] = (),
        *,
        source: str | None = None,
    ) -> None:
        if not isinstance(source, str | None):
            raise InputError(f"source must be text, but is {source!r}")
        self.source = " ".join((source or "").split()) or None
        self.modes: tuple[Mode, ...] = _checked(modes, Mode, "modes")
        self.shifts: tuple[Shift, ...] = _checked(shifts, Shift, "shifts")
        self.drives: tuple[Drive, ...] = _checked(drives, Drive, "drives")
        self.dims = tuple(mode.levels for mode in self.modes)
        self.size = math.prod(self.dims)
        limits.check_device(self.dims, sum(drive.max_tones for drive in self.drives))
        self.storage = tuple(i for i, mode in enumerate(self.modes) if mode.storage) or (0,)
        if self.modes[self.storage[0]].storage is False:
            raise InputError("no mode holds the code: give one of the modes storage = true")
        self.levels = mode_levels(self.dims)
        self.excitations = np.arange(self.size) - self.at_rest
        self.mode_frequencies = np.array([mode.frequency for mode in self.modes])
        self._check_shifts()
        self.nonlinear_energies = nonlinear_energies(self.modes, self.shifts).numpy()
        self.energies = self.mode_frequencies @ self.levels + self.nonlinear_energies
        self.transitions = {drive.name: self._transitions(drive) for drive in self.drives}
        self.has_stark = any(drive.stark for drive in self.drives)
        self._with_plain_t1 = [with_plain_t1(mode) for mode in self.modes]
        self.dephasing = [
            noise.pure_dephasing(self.modes, index, self.nonlinear_energies)
            for index in range(len(self.modes))
        ]
        self._channels: dict[bool, list[Dissipator]] = {}

    def mode_index(self, name: str, place: str) -> int:
        """The position of a mode among `modes`.

        Args:
            name: of the mode.
            place: what refers to it, for the message if there is no such mode.
        """
        names = [mode.name for mode in self.modes]
        if name not in names:
            raise InputError(
                f"{place} names the unknown mode {name!r}; there are {', '.join(names)}"
            )
        return names.index(name)

    def drive(self, name: str) -> Drive:
        """The drive with that `name`."""
        if name not in self.transitions:
            known = ", ".join(self.transitions) or "none"
            raise InputError(f"a tone names the unknown drive {name!r}; there are {known}")
        return next(drive for drive in self.drives if drive.name == name)

    def _check_shifts(self) -> None:
        pairs = set()
        for index, shift in enumerate(self.shifts):
            first, second = (self.mode_index(name, f"shifts[{index}]") for name in shift.modes)
            if shift.chi and frozenset(shift.modes) in pairs:
                raise InputError(f"shifts[{index}] gives chi of {' and '.join(shift.modes)} again")
            pairs |= {frozenset(shift.modes)} if shift.chi else set()
            check_length(shift.chi, f"shifts[{index}].chi", self.modes[second])
            shape, needed = np.shape(shift.table or ()), (self.dims[first], self.dims[second])
            if shift.table and np.less(shape, needed).any():
                raise InputError(
                    f"shifts[{index}].table has {shape[0]} rows of {shape[1]}, but "
                    f"{' and '.join(shift.modes)} have {needed[0]} and {needed[1]} levels"
                )

    def _transitions(self, drive: Drive) -> Transitions:
        place = f"drives.{drive.name}"
        raised = [self.mode_index(name, place) for name in drive.raises]
        for name in drive.stark or ():
            self.mode_index(name, f"{place}.stark")
        lowered = [self.mode_index(name, place) for name in drive.lowers]
        factors = [embed(destroy(self.dims[i]).T, i, self.dims) for i in raised]
        factors += [embed(destroy(self.dims[i]), i, self.dims) for i in lowered]
        process = reduce(lambda left, right: left @ right, factors).toarray()
        sources, targets = np.nonzero(process.T)
        if not len(sources):
            steps = {i: max(raised.count(i), lowered.count(i)) for i in raised + lowered}
            mode = next(self.modes[i] for i, count in steps.items() if count >= self.dims[i])
            raise InputError(
                f"{place}: its process is zero, since {mode.name} has only {mode.levels} levels"
            )
        linear = self.mode_frequencies @ (self.levels[:, targets[0]] - self.levels[:, sources[0]])
        shifted = self.nonlinear_energies[targets] - self.nonlinear_energies[sources]
        return Transitions(targets, sources, process[targets, sources], linear + shifted)

    def channels(self, driven: bool) -> list[Dissipator]:
        """Loss, heating and dephasing.

        Args:
            driven: whether the tones are on, which may change the thermal occupations.

        Returns:
            The channels whose rate is not zero, with names like "cavity.loss".
        """
        if driven not in self._channels:
            self._channels[driven] = noise.channels(self.plain_modes(), driven)
        return self._channels[driven]

    def system(self, driven: bool = False) -> System:
        """The device without its drives, in the lab frame.

        Args:
            driven: as for `channels`.

        Returns:
            A `System` with a diagonal drift, the `channels`, and no controls.
        """
        channels = self.channels(driven)
        return System(self.dims, np.diag(self.energies), (), channels, storage=self.storage)

    @cached_property
    def loss_rates(self) -> np.ndarray:
        """The decay rate of each mode's first excited level, in 1/µs."""
        rates = [m.loss or 0.0 if m.t1 is None else 1 / np.array(m.t1) for m in self._with_plain_t1]
        return np.array([np.ravel(rate)[0] for rate in rates])

    @cached_property
    def linewidth(self) -> float:
        """The largest loss rate or Rabi frequency, in rad/µs. Closer lines are not resolved."""
        return float(max([*self.loss_rates, *(2 * drive.bound for drive in self.drives)]))

    @cached_property
    def decay_rates(self) -> np.ndarray:
        """Of each basis state, in 1/µs: the sum over its undriven channels."""
        each = (c.rate * abs(c.op.power(2)).sum(0) for c in self.channels(False))
        return sum((np.ravel(rates) for rates in each), np.zeros(self.size))

    @cached_property
    def ripple_period(self) -> float:
        """In µs, that of the smallest shift of a storage mode by a driven ancilla; or else 0.

        The fidelity oscillates at those shifts, since they set the phase of an excited ancilla.
        """
        energies = self.nonlinear_energies
        shifts = abs(energies - energies[self.at_rest] - energies[self.excitations])
        is_driven = abs(self.quanta_added(d.name for d in self.drives if d.is_resolved)).any(0)
        is_reached = ~self.levels[~is_driven][:, self.excitations].any(0)
        is_resolved = shifts > self.decay_rates[self.excitations] / 10 + 1e-6
        return 2 * math.pi / shifts[is_reached & is_resolved].min(initial=np.inf)

    @cached_property
    def at_rest(self) -> np.ndarray:
        """For each basis state, the one with the same storage and the other modes in level 0."""
        kept = np.isin(np.arange(len(self.dims)), self.storage)
        return np.ravel_multi_index(self.levels * kept[:, None], self.dims)

    def lowest_transitions(self, drive: str) -> np.ndarray:
        """Indices of the transitions of a `drive` that start with the ancillas least excited."""
        excitations = self.excitations[self.transitions[drive].sources]
        return np.flatnonzero(excitations == excitations.min())

    def natural_duration(self) -> float:
        """The default duration, in µs: three quarters of the best storage mode's T₁."""
        if not (rate := self.loss_rates[list(self.storage)].min()):
            raise InputError("a storage mode has no loss to set the time scale: give a duration")
        return float(f"{0.75 / rate:.2g}")

    def can_grow(self, index: int) -> bool:
        """Whether the mode at that `index` can be enlarged: no value is listed level by level."""
        mode = self.modes[index]
        values = [getattr(mode, key) for key in PER_LEVEL]
        values += [shift.chi for shift in self.shifts if shift.modes[1] == mode.name]
        return not any(isinstance(value, tuple) for value in values)

    def plain_modes(self) -> list[Mode]:
        """The modes, with 1/κ and the pure dephasing in place of a measured T₁ and T₂."""
        pairs = zip(self._with_plain_t1, self.dephasing, strict=True)
        return [replace(mode, t2=None, dephasing=rates) for mode, rates in pairs]

    def quanta_added(self, drives: Iterable[str]) -> np.ndarray:
        """[drive, mode] is the number of quanta that the process of each of `drives` adds."""
        lines = [self.transitions[name] for name in drives]
        steps = [self.levels[:, t.targets[0]] - self.levels[:, t.sources[0]] for t in lines]
        return np.reshape(steps, (-1, len(self.dims)))

    def bare_frequency(self, drive: str) -> float:
        """That of the process of a `drive` without any Kerr term or shift, in rad/µs."""
        return float(self.quanta_added([drive])[0] @ self.mode_frequencies)

    def with_dims(self, dims: Sequence[int]) -> "Device":
        """The same device, with the same pure dephasing, truncated elsewhere.

        Args:
            dims: the new number of levels of each mode.
        """
        modes = [replace(m, levels=n) for m, n in zip(self.plain_modes(), dims, strict=True)]
        return Device(modes, self.shifts, self.drives, source=self.source)

    def to_json(self) -> str:
        """The modes, shifts and drives as JSON text, in rad/µs and µs."""
        kinds = ("modes", "shifts", "drives")
        stored = {kind: list(map(asdict, getattr(self, kind))) for kind in kinds}
        for kind, key in _LATER_KEYS:
            for part in (part for part in stored[kind] if part[key] is None):
                del part[key]
        return json.dumps(stored | ({"source": self.source} if self.source else {}))

    @classmethod
    def from_json(cls, text: str) -> "Device":
        """The device whose `to_json` gave this `text`."""
        try:
            stored = json.loads(text)
            kinds: dict[str, Any] = {"modes": Mode, "shifts": Shift, "drives": Drive}
            parts = [[kind(**part) for part in stored[key]] for key, kind in kinds.items()]
            return cls(*parts, source=stored.get("source"))
        except (json.JSONDecodeError, KeyError, TypeError, RecursionError) as error:
            raise InputError(f"the description of the device is damaged: {error}") from None

    def tables(self) -> dict[str, list[dict[str, str]]]:
        """The modes, shifts and drives, as rows of text."""
        return {
            "Modes": tables.mode_table(self.modes, self.dephasing, self.storage),
            "Shifts": tables.shift_table(self.shifts),
            "Drives": tables.drive_table(self.drives),
        }

    def _repr_html_(self) -> str:
        return as_html(self.tables())

    def __repr__(self) -> str:
        modes = ", ".join(f"{mode.name} ({mode.levels})" for mode in self.modes)
        return f"Device({modes}; drives: {', '.join(self.transitions) or 'none'})"


def nonlinear_energies(modes: Sequence[Mode], shifts: Sequence[Shift]) -> Tensor:
    """Of each basis state: its Kerr terms and shifts. Their values may be tensors."""
    every = torch.from_numpy(mode_levels([mode.levels for mode in modes]))
    levels = {mode.name: own for mode, own in zip(modes, every, strict=True)}
    energies = real_tensor(0 * every[0])
    for mode, n in zip(modes, every, strict=True):
        kerr = next(k for k in (mode.kerr, mode.anharmonicity, 0.0) if k is not None)
        energies = energies + real_tensor(kerr) / 2 * n * (n - 1)
    for shift in shifts:
        (n, k), chi = (levels[name] for name in shift.modes), real_tensor(shift.chi)
        chi = torch.nn.functional.pad(chi, (1, 0))[k] if chi.ndim else chi * k
        energies = energies + (chi * n + real_tensor(shift.chi_prime) / 2 * n * (n - 1) * k)
        if shift.table is not None:
            energies = energies + real_tensor(shift.table)[n, k]
    return energies


def _checked(parts: Iterable[Any], kind: type, name: str) -> tuple:
    parts = checked_parts(parts, kind, name)
    names = [part.name for part in parts if hasattr(part, "name")]
    if repeated := [each for each in names if names.count(each) > 1]:
        raise InputError(f"two {name} are called {repeated[0]!r}")
    return parts
