"""`Drift`: slow noise on one parameter of a protection. `qecnet.slow_noise` averages over it.

A *protection* is the hardware with its controls set, and a *shot* is one run of the experiment. A
drift has parameters of its own, such as "drift.0.sigma", so that the error budget, the error bars
and sweeps treat it like any other noise.
"""

import dataclasses
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from qecnet.errors import InputError, LimitError
from qecnet.inputs import arrays, limits
from qecnet.protection.parameters import Parameter, Value, Values

DRIFT_KINDS = ("gaussian", "telegraph", "1/f")
DRIFT_PREFIX = "drift."

# A Gaussian is cut off near a bound of its parameter, so the bound must be this many σ away.
_MIN_GAUSSIAN_REACH = 3.0


@dataclass(frozen=True)
class Drift:
    """A parameter that differs from shot to shot, and perhaps wanders within a shot.

    Its deviation has the mean zero and the correlation σ² exp(−|t|/τ). The controls, the frame and
    the decoder do not follow it. Different drifts are independent of each other.

    Args:
        of: the key of the parameter, from `scheme.protection.parameters()`.
        sigma: the standard deviation σ, in the parameter's unit.
        correlation_time: τ, in µs. Without it, the value is constant within a shot.
        kind: "gaussian"; or "telegraph", which switches between +σ and −σ; or "1/f", which is a
            sum of Gaussian terms with one correlation time for each decade of its `band`.
        relative: whether `sigma` is a share of the parameter's value.
        band: for "1/f", its lowest and its highest angular frequency, in rad/µs.

    Example:
        A qubit's Ramsey contrast falls as exp(−σ²t²/2).

        >>> import numpy as np
        >>> from qecnet import Drift, Scheme, analysis
        >>> qubit = Scheme([2], 1.0, np.eye(2), np.zeros((2, 2)), [])
        >>> drifting = qubit.replace(drifts=[Drift("modes.storage.frequency", sigma=1.0)])
        >>> analysis.logical_trace(drifting, times=[1.0]).curve("x+", "x").round(4).tolist()
        [0.6065]
    """

    of: str
    sigma: float
    correlation_time: float | None = None
    _: KW_ONLY
    kind: str = "gaussian"
    relative: bool = False
    band: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.of, str):
            raise InputError(f"a drift is of a parameter, by its key, but of is {self.of!r}")
        if self.kind not in DRIFT_KINDS:
            raise InputError(f"kind must be one of {', '.join(DRIFT_KINDS)}, but is {self.kind!r}")
        if (self.kind == "1/f") != (self.band is not None):
            raise InputError('kind = "1/f" and a band go together')
        if self.band is not None and self.correlation_time is not None:
            raise InputError("1/f noise has a band in place of a correlation_time")

        # A frozen dataclass can only be changed through the base class.
        object.__setattr__(self, "sigma", arrays.to_number(self.sigma, "sigma", allow_zero=True))
        if self.correlation_time is not None:
            time = arrays.to_number(self.correlation_time, "correlation_time")
            object.__setattr__(self, "correlation_time", time)
        if self.band is not None:
            object.__setattr__(self, "band", _checked_band(self.band))

    @property
    def is_constant(self) -> bool:
        """Whether its value stays the same throughout a shot."""
        return self.correlation_time is None and self.band is None

    @property
    def rates(self) -> list[float]:
        """The 1/τ of each of its terms, in 1/µs. The terms share the variance equally."""
        if self.band is None:
            return [1 / (self.correlation_time or math.inf)]
        # Lorentzians whose corners are spread evenly in log ω add up to a 1/ω spectrum.
        lowest, highest = self.band
        decades = math.log10(highest / lowest)
        count = max(1, math.ceil(decades - 1e-9))
        edges = np.geomspace(lowest, highest, count + 1)
        return np.sqrt(edges[:-1] * edges[1:]).tolist()

    def reach(self, parameter: Parameter) -> tuple[float, float]:
        """How far the `parameter` may move down and up before it is unphysical, in units of σ."""
        if parameter.role not in ("hardware", "timing") or not self.sigma:
            return math.inf, math.inf
        # The bounds of a duration limit only its training.
        lowest, highest = (0.0, math.inf) if parameter.role == "timing" else parameter.bounds
        values = np.ravel(parameter.value)
        if self.relative:
            values = values[values != 0]
        sigmas = self.sigma * abs(values) if self.relative else self.sigma
        down = np.min((values - lowest) / sigmas, initial=math.inf)
        up = np.min((highest - values) / sigmas, initial=math.inf)
        if self.relative and (values < 0).any():  # a larger factor then lowers the value
            return float(min(down, up)), float(min(down, up))
        return float(down), float(up)

    def check_fits(self, parameter: Parameter) -> None:
        """Refuse a drift that means nothing for this `parameter`, or takes it out of bounds."""
        subject = f"the drift of {self.of}"
        if np.iscomplexobj(parameter.value) and not self.relative:
            raise InputError(f'{subject} must be a share, such as "2%", since the value is complex')
        if self.relative and is_mode_frequency(self.of) and not parameter.value:
            raise InputError(f"{subject} cannot be a share: in its rotating frame the value is 0")
        if parameter.role == "timing" and not self.is_constant:
            raise InputError(f"{subject} must be constant within a shot, since it is a duration")

        min_reach = 1.0 if self.kind == "telegraph" else _MIN_GAUSSIAN_REACH
        reach = min(self.reach(parameter))
        if reach <= min_reach:
            raise InputError(
                f"{subject} is too large: the value is only {reach:.2g} σ from where it becomes "
                f"unphysical, and must be more than {min_reach:g} σ away"
            )


def _checked_band(band: object) -> tuple[float, float]:
    if not isinstance(band, Sequence | np.ndarray) or len(band) != 2:
        raise InputError(f"band must be its lowest and its highest frequency, but is {band!r}")
    lowest, highest = (arrays.to_number(edge, "each edge of band") for edge in band)
    if lowest >= highest:
        raise InputError("band must give its lowest frequency first, and then a higher one")
    return lowest, highest


class Change(NamedTuple):
    """What the drifts do to one parameter at one instant: value → factor·value + shift."""

    factor: float | Tensor = 1.0
    shift: float | Tensor = 0.0

    def applied_to(self, value: Value) -> Value:
        """The changed value. It is a tensor only if the value or this change is one."""
        if any(isinstance(each, Tensor) for each in (value, *self)):
            if not isinstance(value, Tensor):
                value = torch.from_numpy(np.array(value))
            return self.factor * value + self.shift
        changed = self.factor * np.asarray(value) + self.shift
        return changed if changed.ndim else changed.item()


Changes = Mapping[str, Change]  # by the keys of the parameters


def frequency_key(mode_name: str) -> str:
    """The key of a mode's frequency among the parameters."""
    return f"modes.{mode_name}.frequency"


def is_mode_frequency(key: str) -> bool:
    """Whether a key is that of a mode's frequency."""
    return key.startswith("modes.") and key.endswith(".frequency")


def checked_drifts(drifts: Iterable[Drift]) -> tuple[Drift, ...]:
    """Check a user's list of drifts."""
    if isinstance(drifts, Drift):
        return (drifts,)
    if not isinstance(drifts, Iterable):
        raise InputError(f"drifts must be a list of qecnet.Drift, but is {drifts!r}")
    listed = tuple(drifts)
    for drift in listed:
        if not isinstance(drift, Drift):
            raise InputError(f"each of drifts must be a qecnet.Drift, but one is {drift!r}")
    if len(listed) > limits.MAX_DRIFTS:
        raise LimitError(f"there are {len(listed)} drifts; the limit is {limits.MAX_DRIFTS}")
    return listed


def sigma_key(index: int) -> str:
    """The key of a drift's σ among a scheme's parameters."""
    return f"{DRIFT_PREFIX}{index}.sigma"


def correlation_time_key(index: int) -> str:
    """The key of a drift's τ among a scheme's parameters."""
    return f"{DRIFT_PREFIX}{index}.correlation_time"


def drift_parameters(
    drifts: Sequence[Drift], parameters: Mapping[str, Parameter]
) -> dict[str, Parameter]:
    """The σ and the τ of each of the `drifts`, which act on a protection with `parameters`."""
    targets = [drift.of for drift in drifts]
    own = {}
    for index, drift in enumerate(drifts):
        name = f"drift of {drift.of}"
        if targets.count(drift.of) > 1:
            name = f"drift {index} of {drift.of}"
        if drift.relative:
            unit = ""
        elif drift.of in parameters:
            unit = parameters[drift.of].unit
        else:  # some parameters are not listed while they are zero, and all of those are rates
            unit = "rad/us"
        source = name if drift.sigma else None
        own[sigma_key(index)] = Parameter(drift.sigma, unit, error_source=source, group=source)
        if drift.correlation_time is not None:
            own[correlation_time_key(index)] = Parameter(drift.correlation_time, "us")
    return own


def split_values(values: Values) -> tuple[Values, Values]:
    """Separate the values of the protection's parameters from those of the drifts."""
    of_drifts = {key: value for key, value in values.items() if key.startswith(DRIFT_PREFIX)}
    of_protection = {key: value for key, value in values.items() if key not in of_drifts}
    return of_protection, of_drifts


def with_values(drifts: Sequence[Drift], values: Values) -> list[Drift]:
    """The drifts with other values of their σ and τ."""
    changed = []
    for index, drift in enumerate(drifts):
        sigma = values.get(sigma_key(index), drift.sigma)
        time = values.get(correlation_time_key(index), drift.correlation_time)
        changed.append(dataclasses.replace(drift, sigma=sigma, correlation_time=time))
    return changed


def carried_values(values: Values, drifts: Sequence[Drift], kept: Sequence[Drift]) -> Values:
    """Renumber the keys of the `values` of σ and τ, when only some of the `drifts` are `kept`."""
    old_indices = [index for index, drift in enumerate(drifts) if drift in kept]
    carried = {}
    for new_index, old_index in enumerate(old_indices):
        for key_of in (sigma_key, correlation_time_key):
            if key_of(old_index) in values:
                carried[key_of(new_index)] = values[key_of(old_index)]
    return carried


def to_json(drifts: Sequence[Drift]) -> str:
    """The text that a scheme file keeps."""
    return json.dumps([dataclasses.asdict(drift) for drift in drifts])


def from_json(text: str) -> list[Drift]:
    """Read the `text` that `to_json` wrote."""
    try:
        return [Drift(**fields) for fields in json.loads(text)]
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"its drifts are damaged: {error}") from None
