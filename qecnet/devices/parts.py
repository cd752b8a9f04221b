"""The named parts of a device. Frequencies and rates are in rad/µs, and times in µs."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from itertools import combinations
from typing import Any

from qecnet.errors import InputError
from qecnet.inputs import arrays

PerLevel = float | Sequence[float]  # one value for the mode, or one for each level from 1 up

# Keys of a mode that say the same in two ways.
ALTERNATIVES = [
    ("kerr", "anharmonicity"),
    *combinations(("loss", "t1", "t1_measured"), 2),
    ("dephasing", "t2"),
]
BOUNDS = ("max_rate", "max_amplitude")  # of a drive, which has one of them
PER_LEVEL = ("loss", "t1", "t1_measured", "dephasing", "t2")  # the keys that may hold a list

_not_negative = partial(arrays.to_number, allow_zero=True)


@dataclass(frozen=True)
class Mode:
    """An oscillator or a qubit, with the lowering operator a.

    Frequencies are in rad/µs, rates in 1/µs and times in µs.

    Args:
        name: by which shifts and drives refer to it.
        levels: the number of levels that are kept.
        frequency: ω, of ω a†a.
        kerr, anharmonicity: two names of K, in (K/2) a†²a².
        loss, t1: κ or 1/κ, of κ𝒟[a]; or a list, of κₖ𝒟[|k−1⟩⟨k|].
        t1_measured: in place of those, the measured relaxation time, which for two levels is
            1/(κ(1 + 2n̄)); or a list, with that of each level.
        thermal_occupation: n̄. Each loss operator L gets the rate κ(1 + n̄), and L† gets κn̄.
        thermal_occupation_driven: n̄ while tones are on, if it differs.
        dephasing: γ, of γ𝒟[a†a]; or a list, of γₖ𝒟[|k⟩⟨k|].
        t2: in place of `dephasing`, the measured Ramsey time of level 0 with 1, or with each k.
        storage: whether it holds the code. If no mode says so, the first does.
        oscillator: whether it has more levels than `levels`, which are then checked. By default
            it has, unless a list describes its levels one by one.

    Example:
        A measured T₂ implies the pure dephasing γ = 2/T₂ − 1/T₁.

        >>> from qecnet import Device, Mode
        >>> from qecnet.units import MHZ
        >>> qubit = Mode("qubit", 2, 5000 * MHZ, t1=10.0, t2=5.0)
        >>> round(Device([qubit]).dephasing[0], 6)
        0.3
    """

    name: str
    levels: int
    frequency: float
    _: KW_ONLY
    kerr: float | None = None
    anharmonicity: float | None = None
    loss: PerLevel | None = None
    t1: PerLevel | None = None
    thermal_occupation: float = 0.0
    thermal_occupation_driven: float | None = None
    dephasing: PerLevel | None = None
    t2: PerLevel | None = None
    storage: bool | None = None
    oscillator: bool | None = None
    t1_measured: PerLevel | None = None

    def __post_init__(self) -> None:
        place = f"modes.{_checked_name(self.name, 'mode')}"
        for one, other in ALTERNATIVES:
            if getattr(self, one) is not None and getattr(self, other) is not None:
                raise InputError(f"{place}: give {one} or {other}, not both")
        _convert(self, place, partial(arrays.to_count, least=2), "levels")
        _convert(self, place, _not_negative, "frequency", "thermal_occupation")
        _convert(self, place, _not_negative, "thermal_occupation_driven", optional=True)
        _convert(self, place, arrays.to_real, "kerr", "anharmonicity", optional=True)
        _convert(self, place, _each(_not_negative), "loss", "dephasing", optional=True)
        _convert(self, place, _each(arrays.to_number), "t1", "t1_measured", "t2", optional=True)
        for key in PER_LEVEL:
            check_length(getattr(self, key), f"{place}.{key}", self)


@dataclass(frozen=True)
class Shift:
    """The dispersive coupling of two `modes`, with the lowering operators a and b, in rad/µs.

    Args:
        modes: the names of the two modes.
        chi: χ, of χ a†a b†b; or a list, of χₖ a†a |k⟩⟨k| for the second mode's levels from 1 up.
        chi_prime: χ′, of (χ′/2) a†²a² b†b.
        table: [n][k] is added to the energy of |n, k⟩, for a spectrum that those do not describe.
            Rows and columns beyond the modes' levels let their cutoffs be checked.

    Example:
        Only |1, 1⟩ is shifted.

        >>> from qecnet import Device, Mode, Shift
        >>> modes = [Mode("cavity", 2, 500.0), Mode("qubit", 2, 300.0)]
        >>> Device(modes, [Shift(("cavity", "qubit"), chi=-20.0)]).energies.tolist()
        [0.0, 300.0, 500.0, 780.0]
    """

    modes: tuple[str, str]
    chi: PerLevel = 0.0
    chi_prime: float = 0.0
    table: Sequence[Sequence[float]] | None = None

    def __post_init__(self) -> None:
        _convert(self, "shifts", _names, "modes")
        if len(self.modes) != 2 or self.modes[0] == self.modes[1]:
            raise InputError(f"shifts.modes must name two different modes, not {list(self.modes)}")
        _convert(self, "shifts", _each(arrays.to_real), "chi")
        _convert(self, "shifts", arrays.to_real, "chi_prime")
        _convert(self, "shifts", _table, "table", optional=True)


@dataclass(frozen=True)
class Drive:
    """A process O that can be pumped, which is a product of raising and lowering operators.

    Args:
        name: by which tones refer to it.
        raises: the names of the modes that gain a quantum. A name may be repeated.
        lowers: the names of the modes that lose one.
        max_rate: the bound on each tone's rate, or on a pulse's waveform, in rad/µs.
        max_tones: the bound on the number of steady tones.
        max_amplitude: in place of `max_rate`, the bound on each tone's amplitude. It is for a
            process whose transitions lie within one linewidth, as those of a cat do.
        stark: by the name of a mode, how far the tones shift its frequency, in rad/µs, when their
            squared amplitudes add up to the square of that bound. It is in proportion to that sum.

    Example:
        The squared matrix elements of a² are n(n − 1).

        >>> from qecnet import Device, Drive, Mode
        >>> pairs = Drive("pairs", lowers=["a", "a"], max_rate=1.0, max_tones=1)
        >>> device = Device([Mode("a", 5, 500.0)], drives=[pairs])
        >>> (device.transitions["pairs"].elements ** 2).round(6).tolist()
        [2.0, 6.0, 12.0]
    """

    name: str
    _: KW_ONLY
    raises: Sequence[str] = ()
    lowers: Sequence[str] = ()
    max_rate: float | None = None
    max_tones: int = 1
    max_amplitude: float | None = None
    stark: Mapping[str, float] | None = field(default=None, hash=False)

    def __post_init__(self) -> None:
        place = f"drives.{_checked_name(self.name, 'drive')}"
        _convert(self, place, _names, "raises", "lowers")
        if (self.max_rate is None) == (self.max_amplitude is None):
            both = ", not both" * (self.max_rate is not None)
            raise InputError(f"{place}: give max_rate or max_amplitude{both}")
        _convert(self, place, arrays.to_number, "max_rate", "max_amplitude", optional=True)
        _convert(self, place, arrays.to_count, "max_tones")
        _convert(self, place, _by_mode, "stark", optional=True)
        if sorted(self.raises) == sorted(self.lowers):
            raise InputError(f"{place}: raises and lowers give a process that changes no level")

    @property
    def is_resolved(self) -> bool:
        """Whether a tone's strength is its rate on one transition, rather than its amplitude."""
        return self.max_amplitude is None

    @property
    def strength_key(self) -> str:
        """What that strength is called: "rate" or "amplitude"."""
        return "rate" if self.is_resolved else "amplitude"

    @property
    def bound(self) -> float:
        """`max_rate` or `max_amplitude`, whichever it has."""
        return self.max_rate or self.max_amplitude or 0.0


@dataclass(frozen=True)
class Tone:
    """amplitude · exp(−i(frequency·t + phase)) · O + h.c., in the lab frame.

    It acts on every transition of its drive's process O.

    Args:
        drive: the name of that drive.
        source: the levels of all modes at the start of the transition that it addresses.
        rate: its amplitude times that transition's matrix element, in rad/µs.
        frequency: in rad/µs. By default, exactly that of the transition.
        phase: in rad.

    Example:
        From |1, 0⟩ to |2, 1⟩, the frequency is the sum of the modes' and 2χ.

        >>> from qecnet import Device, Drive, Mode, Shift, Tone
        >>> device = Device(
        ...     [Mode("cavity", 3, 500.0, t1=100.0), Mode("qubit", 2, 300.0, t1=1.0)],
        ...     [Shift(("cavity", "qubit"), chi=-20.0)],
        ...     [Drive("add", raises=["cavity", "qubit"], max_rate=1.0, max_tones=2)],
        ... )
        >>> from qecnet.tones import SteadyTones
        >>> SteadyTones(device, [Tone("add", source=(1, 0), rate=0.5)]).tones[0].frequency
        760.0
    """

    drive: str
    source: Sequence[int]
    rate: float
    frequency: float | None = None
    phase: float = 0.0

    def __post_init__(self) -> None:
        place = f"drives.{self.drive}.tones"
        if not isinstance(self.source, Iterable):
            raise InputError(f"{place}: from must list a level of each mode, not {self.source!r}")
        levels = tuple(arrays.to_count(level, f"{place}: from", least=0) for level in self.source)
        object.__setattr__(self, "source", levels)
        _convert(self, place, _not_negative, "rate")
        _convert(self, place, arrays.to_real, "phase")
        _convert(self, place, arrays.to_real, "frequency", optional=True)


@dataclass(frozen=True)
class UnresolvedTone:
    """A `Tone` that is given by its amplitude, and names no transition.

    A scheme lists it as the `Tone` that it amounts to.

    Args:
        drive: the name of its drive.
        amplitude: the factor on that drive's process, in rad/µs. A minus sign adds π to the phase.
        frequency: in rad/µs. By default, the frequencies of the modes that the process raises,
            less those of the modes that it lowers.
        phase: in rad.

    Example:
        >>> from qecnet import Device, Drive, Mode, UnresolvedTone
        >>> from qecnet.tones import SteadyTones
        >>> modes = [Mode("a", 6, 500.0, t1=100.0), Mode("b", 2, 300.0, loss=10.0)]
        >>> pairs = Drive("pairs", raises=["b"], lowers=["a", "a"], max_amplitude=1.0)
        >>> device = Device(modes, drives=[pairs])
        >>> (tone,) = SteadyTones(device, [UnresolvedTone("pairs", 1.0)]).tones
        >>> tone.frequency, tone.source, round(tone.rate**2, 6)
        (-700.0, (2, 0), 2.0)
    """

    drive: str
    amplitude: float
    frequency: float | None = None
    phase: float = 0.0

    def __post_init__(self) -> None:
        place = f"drives.{self.drive}.tones"
        _convert(self, place, arrays.to_real, "amplitude", "phase")
        _convert(self, place, arrays.to_real, "frequency", optional=True)


AnyTone = Tone | UnresolvedTone


def numbered(drives: list[str]) -> Iterator[tuple[str, int]]:
    """Given each tone's drive: that drive, and the tone's number among those of the drive."""
    return ((drive, drives[:index].count(drive)) for index, drive in enumerate(drives))


def check_length(values: PerLevel | None, name: str, mode: Mode) -> None:
    if isinstance(values, tuple) and len(values) != mode.levels - 1:
        raise InputError(
            f"{name} lists {len(values)} values, but {mode.name} has {mode.levels} levels and so "
            f"needs {mode.levels - 1}: one for each level from 1 up"
        )


def _checked_name(name: Any, kind: str) -> str:
    if not isinstance(name, str) or not name.strip() or not name.isprintable():
        raise InputError(f"the name of a {kind} must be printable text, but is {name!r}")
    return name


def _names(value: Any, name: str) -> tuple[str, ...]:
    names = tuple(value) if isinstance(value, list | tuple) else (value,)
    if not all(isinstance(item, str) for item in names):
        raise InputError(f"{name} must list names of modes, but is {value!r}")
    return names


def _by_mode(value: Any, name: str) -> dict[str, float] | None:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map names of modes to shifts, but is {value!r}")
    return {mode: arrays.to_real(each, f"{name}.{mode}") for mode, each in value.items()} or None


def _table(value: Any, name: str) -> tuple[tuple[float, ...], ...]:
    rows: Any = _each(_each(arrays.to_real))(value, name)
    if not isinstance(rows, tuple) or {isinstance(row, tuple) for row in rows} != {True}:
        raise InputError(f"{name} must be a list of rows, one for each level of the first mode")
    if len(set(map(len, rows))) > 1:
        raise InputError(f"{name} has rows of different lengths")
    return rows


def _each(check: Callable[[Any, str], Any]) -> Callable[[Any, str], PerLevel]:
    def checked(value: Any, name: str) -> PerLevel:
        if isinstance(value, list | tuple) or getattr(value, "shape", None):
            return tuple(check(item, name) for item in value)
        return check(value, name)

    return checked


def _convert(part: Any, place: str, check: Callable, *keys: str, optional: bool = False) -> None:
    for key in keys:
        value: Any = vars(part)[key]
        if value is not None or not optional:
            object.__setattr__(part, key, check(value, f"{place}.{key}"))
