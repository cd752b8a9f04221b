"""The steps of a cycle. Times are in µs, angles in rad, and waveforms in rad/µs."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from qecnet.errors import InputError
from qecnet.inputs import ArrayLike, arrays

_not_negative = partial(arrays.to_number, allow_zero=True)


@dataclass(frozen=True, eq=False)
class Step:
    """The base of all steps."""

    _: KW_ONLY
    fixed: bool = False

    def __post_init__(self) -> None:
        for key, value in vars(self).items():
            if value is not None or key not in _OPTIONAL:
                object.__setattr__(self, key, _CHECKS[key](value, key))

    @property
    def name(self) -> str:
        """Its `do` in a file, such as "ecd"."""
        return type(self).__name__.lower()

    def unchecked(self, **fields: Any) -> Self:
        """A copy with other `fields`, which may be tensors."""
        changed = copy.copy(self)
        vars(changed).update(fields)
        return changed


@dataclass(frozen=True, eq=False)
class Timed(Step):
    """A step that has a `duration`, during which noise acts."""

    _: KW_ONLY
    min_duration: float | None = None
    max_duration: float | None = None
    noise: float = 1.0

    if TYPE_CHECKING:  # each subclass has it at its own place among the arguments
        duration: float = field(init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        low, high, duration = self.min_duration, self.max_duration, self.duration
        if (low is None) != (high is None):
            raise InputError("min_duration and max_duration go together")
        if low and high and not low * (1 - 1e-12) <= duration <= high * (1 + 1e-12):
            raise InputError(
                f"duration = {duration:g} us lies outside min_duration and max_duration, "
                f"{low:g} to {high:g} us"
            )


@dataclass(frozen=True, eq=False)
class Instant(Step):
    """A step on one mode, which takes no time."""

    mode: str
    _: KW_ONLY
    when: int | None = None


@dataclass(frozen=True, eq=False)
class Wait(Timed):
    """The static Hamiltonian.

    Args:
        duration: in µs.
        min_duration, max_duration: if both are given, the duration is trained between them.
        noise: a factor on every decay rate during this step.
        fixed: whether training leaves this step as it is.
    """

    duration: float


@dataclass(frozen=True, eq=False)
class Pulse(Timed):
    """The static Hamiltonian plus w·O + h.c. for each drive's process O, held over equal slices.

    Args:
        drives: their names.
        duration: in µs.
        slices: their number.
        waveform: the complex w of each drive by its name, shape (slices,), in rad/µs. Without one
            it is zero, and training draws its own.
        bandwidth: in rad/µs. Training then keeps to the sine waves up to this frequency that
            vanish at both ends of the pulse.
        min_duration, max_duration: if both are given, the duration is trained between them.
        noise: a factor on every decay rate during this step.
        fixed: whether training leaves this step as it is.
    """

    drives: Sequence[str]
    duration: float
    slices: int
    waveform: Mapping[str, ArrayLike] | None = None
    _: KW_ONLY
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.drives or len({*self.drives}) < len(self.drives):
            raise InputError(f"drives must name each drive once, but is {list(self.drives)}")
        if self.bandwidth and self.bandwidth * (self.min_duration or self.duration) < np.pi:
            raise InputError("bandwidth is below 1/(2 duration), which leaves no waveform")
        if self.waveform is None:
            return
        if {*self.waveform} != {*self.drives}:
            raise InputError(f"waveform is of {list(self.waveform)}, not of {list(self.drives)}")
        for drive, samples in self.waveform.items():
            if np.shape(samples) != (self.slices,):
                raise InputError(
                    f"the waveform of {drive} has {np.size(samples)} rows, but slices is "
                    f"{self.slices}"
                )

    def samples(self) -> dict[str, Any]:
        """The waveform of each drive, in their order; zeros if none is given."""
        return {
            d: (self.waveform or {}).get(d, np.zeros(self.slices, complex)) for d in self.drives
        }


@dataclass(frozen=True, eq=False)
class ECD(Timed):
    """The echoed conditional displacement |1⟩⟨0| D(β/2) + |0⟩⟨1| D(−β/2).

    It is H = i(βa† − β*a)(|0⟩⟨0| − |1⟩⟨1|)/2T for T/2, a swap of the qubit's levels 0 and 1, and
    −H for T/2. The static Hamiltonian is left out, since the echo and the calibration cancel it.

    Args:
        modes: the names of the oscillator and of the qubit.
        beta: β.
        duration: T, in µs.
        max_beta: the bound on |β|.
        min_duration, max_duration: if both are given, the duration is trained between them.
        noise: a factor on every decay rate during this step.
        fixed: whether training leaves this step as it is.
    """

    modes: tuple[str, str]
    beta: complex
    duration: float
    _: KW_ONLY
    max_beta: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if len(self.modes) != 2 or self.modes[0] == self.modes[1]:
            raise InputError(f"modes must name an oscillator and a qubit, not {list(self.modes)}")


@dataclass(frozen=True, eq=False)
class Rotate(Instant):
    """exp(−iθ(e^{iφ}|1⟩⟨0| + h.c.)/2).

    Args:
        mode: its name.
        angle, phase: θ and φ, in rad.
        when: act only where the cycle's last measurement reported this level; `if` in a file.
        fixed: whether training leaves this step as it is.
    """

    angle: float
    phase: float = 0.0


@dataclass(frozen=True, eq=False)
class Displace(Instant):
    """D(α) = exp(αa† − α*a).

    Args:
        mode: its name.
        alpha: α.
        when: act only where the cycle's last measurement reported this level; `if` in a file.
        fixed: whether training leaves this step as it is.
    """

    alpha: complex


@dataclass(frozen=True, eq=False)
class Turn(Instant):
    """exp(iθ a†a), a change of frame in software.

    Args:
        mode: its name.
        angle: θ, in rad.
        when: act only where the cycle's last measurement reported this level; `if` in a file.
        fixed: whether training leaves this step as it is.
    """

    angle: float


@dataclass(frozen=True, eq=False)
class SNAP(Instant):
    """An ideal gate Σ exp(iθₙ)|n⟩⟨n|. A real one takes time: add a `Wait`, or use a `Pulse`.

    Args:
        mode: its name.
        angles: θₙ from level 0 up, in rad. Higher levels get no phase.
        when: act only where the cycle's last measurement reported this level; `if` in a file.
        fixed: whether training leaves this step as it is.
    """

    angles: Sequence[float]


@dataclass(frozen=True, eq=False)
class Measure(Instant):
    """Projects on the levels of the mode.

    Args:
        mode: its name.
        error: the probability that it reports another level, each of which is equally likely.
        when: act only where the cycle's last measurement reported this level; `if` in a file.
        fixed: whether training leaves this step as it is.
    """

    error: float = 0.0


@dataclass(frozen=True, eq=False)
class Reset(Instant):
    """Puts the mode in level 0.

    Args:
        mode: its name.
        residual: the probability that it ends in level 1 instead.
        when: act only where the cycle's last measurement reported this level; `if` in a file.
        fixed: whether training leaves this step as it is.
    """

    residual: float = 0.0


STEPS: dict[str, Any] = {
    kind.__name__.lower(): kind
    for kind in (Wait, Pulse, ECD, Rotate, Displace, Turn, SNAP, Measure, Reset)
}


def _flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be true or false, but is {value!r}")
    return bool(value)


def _text(value: Any, name: str) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be a name, but is {value!r}")
    return value


def _listed(check: Callable[[Any, str], Any], value: Any, name: str) -> tuple:
    items = value if np.iterable(value) and not isinstance(value, str) else [value]
    return tuple(check(item, name) for item in items)


def _complex(value: Any, name: str) -> complex:
    if (number := arrays.to_numpy(value, name)).ndim:
        raise InputError(f"{name} must be one complex number, but has shape {number.shape}")
    return complex(number)


def _probability(value: Any, name: str) -> float:
    if (number := _not_negative(value, name)) > 1:
        raise InputError(f"{name} is a probability, but is {number:g}")
    return number


def _waveform(value: Any, name: str) -> dict[str, np.ndarray]:
    if not isinstance(value, Mapping):
        raise InputError(f"{name} must map the name of each drive to its samples")
    return {drive: arrays.to_numpy(each, f"the {name} of {drive}") for drive, each in value.items()}


_OPTIONAL = {"min_duration", "max_duration", "when", "waveform", "bandwidth", "max_beta"}
_CHECKS: dict[str, Callable[[Any, str], Any]] = {
    **dict.fromkeys(["duration", "min_duration", "max_duration"], arrays.to_number),
    **dict.fromkeys(["bandwidth", "max_beta"], arrays.to_number),
    **dict.fromkeys(["angle", "phase"], arrays.to_real),
    **dict.fromkeys(["alpha", "beta"], _complex),
    **dict.fromkeys(["error", "residual"], _probability),
    **dict.fromkeys(["modes", "drives"], partial(_listed, _text)),
    "angles": partial(_listed, arrays.to_real),
    "fixed": _flag,
    "mode": _text,
    "noise": _not_negative,
    "slices": arrays.to_count,
    "waveform": _waveform,
    "when": partial(arrays.to_count, least=0),
}
