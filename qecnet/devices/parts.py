"""The named parts of a device. Frequencies and rates are in rad/µs, and times in µs."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

from qecnet.errors import InputError
from qecnet.inputs import arrays

PerLevel = float | Sequence[float]  # one value for the mode, or one for each level from 1 up

# Keys of a mode that say the same in two ways.
ALTERNATIVES = [("kerr", "anharmonicity"), ("loss", "t1"), ("dephasing", "t2")]

_not_negative = partial(arrays.to_number, allow_zero=True)


@dataclass(frozen=True)
class Mode:
    """An oscillator or a qubit, with the lowering operator a.

    Attributes:
        levels: where it is truncated.
        frequency: ω, of ω a†a.
        kerr, anharmonicity: two names of K, in (K/2) a†²a².
        loss, t1: κ or 1/κ, of κ𝒟[a]; or a list, of κₖ𝒟[|k−1⟩⟨k|].
        thermal_occupation: n̄. Each loss operator L gets the rate κ(1 + n̄), and L† gets κn̄.
        thermal_occupation_driven: n̄ while tones are on, if it differs.
        dephasing: γ, of γ𝒟[a†a]; or a list, of γₖ𝒟[|k⟩⟨k|].
        t2: in place of `dephasing`, the measured Ramsey time of level 0 with 1, or with each k.
        storage: whether it holds the code. If no mode says so, the first does.
        oscillator: whether it has more levels than `levels`, which are then checked. By default
            it has, unless a list describes its levels one by one.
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
        _convert(self, place, _each(arrays.to_number), "t1", "t2", optional=True)
        for key in ("loss", "t1", "dephasing", "t2"):
            check_length(getattr(self, key), f"{place}.{key}", self)


@dataclass(frozen=True)
class Shift:
    """The dispersive coupling of two `modes`, with the lowering operators a and b.

    Attributes:
        chi: χ, of χ a†a b†b; or a list, of χₖ a†a |k⟩⟨k| for the second mode's levels from 1 up.
        chi_prime: χ′, of (χ′/2) a†²a² b†b.
        table: [n][k] is added to the energy of |n, k⟩, for a spectrum that those do not describe.
            Rows and columns beyond the modes' levels let their cutoffs be checked.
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
    """A process O that can be pumped: the raising operators of `raises`, times those that lower.

    Attributes:
        max_rate: the bound on each tone's rate.
        max_tones: the bound on the number of tones.
    """

    name: str
    _: KW_ONLY
    raises: Sequence[str] = ()
    lowers: Sequence[str] = ()
    max_rate: float
    max_tones: int

    def __post_init__(self) -> None:
        place = f"drives.{_checked_name(self.name, 'drive')}"
        _convert(self, place, _names, "raises", "lowers")
        _convert(self, place, arrays.to_number, "max_rate")
        _convert(self, place, arrays.to_count, "max_tones")
        if sorted(self.raises) == sorted(self.lowers):
            raise InputError(f"{place}: raises and lowers give a process that changes no level")


@dataclass(frozen=True)
class Tone:
    """amplitude · exp(−i(frequency·t + phase)) · O + h.c., in the lab frame.

    It acts on every transition of its drive's process O.

    Attributes:
        drive: the name of that drive.
        source: the levels of all modes at the start of the transition that it addresses.
        rate: its amplitude times that transition's matrix element.
        frequency: by default, exactly that of the transition.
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
