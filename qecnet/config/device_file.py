"""What all files with `[modes]` have in common, whatever is played on the device."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, Self

import numpy as np
from pydantic import Field

from qecnet.config.fit import FitConfig
from qecnet.config.hardware import ModeConfig, ProcessConfig, ShiftConfig, given
from qecnet.config.loading import merge
from qecnet.config.reading import read_toml
from qecnet.config.schema import Config
from qecnet.devices import Device, Drive, Mode, Shift
from qecnet.devices.words import parse_words
from qecnet.errors import InputError
from qecnet.model import AQECModel

_DEFAULTS = Path(__file__).with_name("device-defaults.toml")


class DeviceTables(Config):
    misplaced = "[{key}] cannot stand beside [modes], which describe the whole device"

    source: str | None = None
    modes: dict[str, ModeConfig]
    shifts: tuple[ShiftConfig, ...] | None = None
    drives: dict[str, ProcessConfig] | None = None
    fit: FitConfig | None = Field(None, exclude=True)  # only `qecnet fit` reads it

    @classmethod
    def defaults(cls, standard: dict[str, Any]) -> dict[str, Any]:
        return merge(super().defaults(standard), read_toml(_DEFAULTS))

    def build_device(self) -> Device:
        return Device(
            [Mode(name, **given(mode)) for name, mode in self.modes.items()],
            [Shift(**given(shift)) for shift in self.shifts or ()],
            [Drive(name, **given(drive)) for name, drive in (self.drives or {}).items()],
            source=self.source,
        )

    def check_words(self, device: Device) -> None:
        if self.model.words:
            parse_words(self.model.words, [device.dims[mode] for mode in device.storage])

    def written_words(self) -> tuple[float, np.ndarray]:
        """The duration and the code, for a scheme that is judged as it is written."""
        if not (code := self.model.start_code):
            raise InputError(
                "this device has no model.words to judge: add them, or run qecnet search"
            )
        hardware, settings = self.build_hardware(), self.model
        model = AQECModel(hardware, settings.duration, logical_dim=settings.logical_dim, seed=0)
        model.set_code(code)
        return model.duration, model.code().numpy(force=True)

    def flat(self) -> dict[str, Any]:
        """Without `source`, which changes no result and so must not stop a run from resuming."""
        return {key: value for key, value in super().flat().items() if key != "source"}

    def with_pure_dephasing(self, is_set: Callable[[str], bool]) -> Self:
        """With the dephasing that each measured T₂ implies, unless its key `is_set` anew."""
        modes = dict(self.modes)
        for (name, mode), rates in zip(
            self.modes.items(), self.build_device().dephasing, strict=True
        ):
            if mode.t2 is not None and not is_set(f"modes.{name}.t2"):
                modes[name] = mode.model_copy(update={"t2": None, "dephasing": rates})
        return self.model_copy(update={"modes": modes})
