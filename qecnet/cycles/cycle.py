"""`Cycle`: a device, and the steps that repeat on it."""

import copy
import json
from collections.abc import Iterable, Mapping
from typing import Any, Self

import numpy as np

from qecnet.cycles.steps import ECD, SNAP, STEPS, Instant, Measure, Pulse, Step, Timed
from qecnet.devices import Device
from qecnet.errors import InputError, LimitError
from qecnet.inputs import arrays, limits
from qecnet.units import show_rate, show_time

_ROUNDING = 1 + 1e-6  # a spreadsheet may round a sample that lies on its bound


class Cycle:
    """Steps that repeat on a device. Each mode is seen in the frame of its own `frequency`.

    Args:
        device: the modes, their shifts and noise, and the drives that pulses play.
        steps: in their order.
        detunings: by the name of a mode, how far it lies above its frame, in rad/µs.
        top_level_penalty: a factor on what a pulse pays in training for nearing a cutoff.
        roughness_penalty: a factor on what it pays for jumps of a waveform.

    Attributes:
        duration: of one cycle, in µs.

    Example:
        >>> from qecnet import Device, Mode
        >>> from qecnet.cycles import Cycle, Measure, Rotate, Wait
        >>> device = Device([Mode("cavity", 4, 500.0, t1=100.0), Mode("qubit", 2, 300.0, t1=20.0)])
        >>> Cycle(device, [Wait(1.5), Measure("qubit"), Rotate("qubit", 3.14159, when=1)])
        Cycle(wait, measure, rotate; 1.5 µs)
    """

    def __init__(
        self,
        device: Device,
        steps: Iterable[Step],
        *,
        detunings: Mapping[str, float] | None = None,
        top_level_penalty: float = 1.0,
        roughness_penalty: float = 1.0,
    ) -> None:
        if not isinstance(device, Device):
            raise InputError(f"device must be a qecnet.Device, but is a {type(device).__name__}")
        self.device = device
        self.steps: tuple[Any, ...] = tuple(steps)
        self.detunings = {
            name: arrays.to_real(value, f"cycle.detunings.{name}")
            for name, value in (detunings or {}).items()
        }
        self.top_level_penalty = arrays.to_number(
            top_level_penalty, "top_level_penalty", allow_zero=True
        )
        self.roughness_penalty = arrays.to_number(
            roughness_penalty, "roughness_penalty", allow_zero=True
        )
        self._check()
        for index, step in enumerate(self.steps):
            self._check_bounds(step, place_of(index, step))

    @property
    def duration(self) -> Any:
        return sum(step.duration for step in self.steps if isinstance(step, Timed))

    def index(self, mode: str) -> int:
        """The position of that `mode` among those of the device."""
        return self.device.mode_index(mode, "a step")

    def count(self, duration: float) -> int:
        """The whole number of cycles that is nearest to a `duration` in µs, and at least 1."""
        if (count := duration / self.duration) > limits.MAX_CYCLES:
            raise LimitError(
                f"model.duration = {show_time(duration)} holds {count:.3g} cycles; the limit is "
                f"{limits.MAX_CYCLES}"
            )
        return max(1, round(count))

    def changed(self, **changes: Any) -> Self:
        """A copy with `changes` of its attributes, which are not checked and may be tensors."""
        changed = copy.copy(self)
        vars(changed).update(changes)
        return changed

    def _check(self) -> None:
        if len(self.steps) > limits.MAX_STEPS:
            raise LimitError(
                f"the cycle has {len(self.steps)} steps; the limit is {limits.MAX_STEPS}"
            )
        if self.device.has_stark:
            raise InputError("a cycle's pulses have no Stark shifts: give its drives no stark")
        for name in self.detunings:
            self.device.mode_index(name, "cycle.detunings")
        outcomes = 0  # that the last measurement can have
        for index, step in enumerate(self.steps):
            if type(step) not in STEPS.values():
                raise InputError(f"cycle.steps.{index} must be a step, but is {step!r}")
            self._check_names(step, place := place_of(index, step))
            if isinstance(step, Instant) and step.when is not None and step.when >= outcomes:
                cause = f"the last measurement reports 0 to {outcomes - 1}"
                cause = cause if outcomes else "no measurement comes before it in the cycle"
                raise InputError(f"{place} has if = {step.when}, but {cause}")
            if isinstance(step, Measure):
                levels = self.device.dims[self.index(step.mode)]
                outcomes = max(levels, outcomes * (step.when is not None))
        if not self.duration:
            raise InputError("the cycle has no duration: it needs a wait, a pulse or an ecd")
        pulses = [step for step in self.steps if isinstance(step, Pulse)]
        if (samples := sum(p.slices * len(p.drives) for p in pulses)) > limits.MAX_SLICES:
            raise LimitError(
                f"the pulses' slices, counted for each drive, add up to {samples}; the limit is "
                f"{limits.MAX_SLICES}"
            )
        stored = 16 * sum(pulse.slices for pulse in pulses) * self.device.size**2
        limits.check_array_size(stored, "the propagators and states of so many slices")

    def _check_names(self, step: Any, place: str) -> None:
        for name in [step.mode] if isinstance(step, Instant) else getattr(step, "modes", ()):
            levels = self.device.dims[self.device.mode_index(name, place)]
            if isinstance(step, SNAP) and not 0 < len(step.angles) <= levels:
                raise InputError(f"{place} needs 1 to {levels} angles, for the levels of {name}")
        for name in getattr(step, "drives", ()):
            if name not in self.device.transitions:
                known = ", ".join(self.device.transitions) or "none"
                raise InputError(f"{place} names the unknown drive {name!r}; there are {known}")

    def _check_bounds(self, step: Step, place: str) -> None:
        if isinstance(step, ECD) and step.max_beta and abs(step.beta) > step.max_beta * _ROUNDING:
            raise InputError(f"{place} has |beta| = {abs(step.beta):g}, over its max_beta")
        for name, samples in step.samples().items() if isinstance(step, Pulse) else ():
            if (peak := abs(samples).max()) > (bound := self.device.drive(name).bound) * _ROUNDING:
                raise InputError(
                    f"{place}: the waveform of {name} reaches {show_rate(peak)} in row "
                    f"{abs(samples).argmax() + 1}, over its max_rate of {show_rate(bound)}"
                )

    def to_json(self) -> str:
        """All but the device as JSON text. A complex value is a table with "re" and "im"."""
        steps = [{"do": step.name} | vars(step) for step in self.steps]
        fields = {key: value for key, value in vars(self).items() if key != "device"}
        return json.dumps(fields | {"steps": steps}, default=_plain)

    @classmethod
    def from_json(cls, device: Device, text: str) -> Self:
        """The cycle on that `device` whose `to_json` gave this `text`. It may exceed its bounds."""
        try:
            stored = json.loads(text, object_hook=_complex_or_table)
            steps = tuple(STEPS[step.pop("do")](**step) for step in stored.pop("steps"))
            cycle = cls(device, [STEPS["wait"](1.0)], **stored).changed(steps=steps)
        except (json.JSONDecodeError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise InputError(f"the description of the cycle is damaged: {error}") from None
        cycle._check()
        return cycle

    def __repr__(self) -> str:
        return f"Cycle({', '.join(step.name for step in self.steps)}; {show_time(self.duration)})"


def place_of(index: int, step: Step) -> str:
    return f"cycle.steps.{index} ({step.name})"


def _plain(value: Any) -> dict[str, Any]:
    return {
        "re": np.real(parts := np.array(value)).tolist(),
        "im": parts.imag.tolist(),
        "complex": True,
    }


def _complex_or_table(table: dict[str, Any]) -> Any:
    return (
        np.add(table["re"], 1j * np.array(table["im"])) if table.get("complex") is True else table
    )
