"""A TOML file with `[modes]`: a device, and perhaps its words and tones."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import model_validator

from qecnet import config, units
from qecnet.config.fields import Section
from qecnet.config.hardware import DriveConfig, ModeConfig, ShiftConfig, describe_scheme
from qecnet.config.loading import merge
from qecnet.config.reading import read_toml
from qecnet.devices import Device, Drive, Mode, Shift, Tone
from qecnet.devices.tones import checked_tones
from qecnet.devices.words import parse_words
from qecnet.errors import InputError
from qecnet.model import AQECModel
from qecnet.scheme import Scheme
from qecnet.tones import transfer
from qecnet.tones.protection import SteadyTones

_DEFAULTS = Path(config.__file__).with_name("device-defaults.toml")


class DeviceFile(config.Config):
    table = "modes"
    misplaced = "[{key}] cannot stand beside [modes], which describe the whole device"

    source: str | None = None
    modes: dict[str, ModeConfig]
    shifts: tuple[ShiftConfig, ...] | None = None
    drives: dict[str, DriveConfig] | None = None

    @model_validator(mode="after")
    def _check_scheme(self) -> "DeviceFile":
        device = self.build_device()
        checked_tones(device, self.tones())
        if self.model.words:
            parse_words(self.model.words, [device.dims[mode] for mode in device.storage])
        return self

    @classmethod
    def defaults(cls, standard: dict[str, Any]) -> dict[str, Any]:
        return merge(super().defaults(standard), read_toml(_DEFAULTS))

    @classmethod
    def tables_of(cls, scheme: Scheme) -> dict[str, Any]:
        return describe_scheme(scheme)

    def build_device(self) -> Device:
        return Device(
            [Mode(name, **_given(mode)) for name, mode in self.modes.items()],
            [Shift(**_given(shift)) for shift in self.shifts or ()],
            [Drive(name, **_given(drive)) for name, drive in (self.drives or {}).items()],
            source=self.source,
        )

    build_hardware = build_device

    def flat(self) -> dict[str, Any]:
        """Without `source`, which changes no result and so must not stop a run from resuming."""
        return {key: value for key, value in super().flat().items() if key != "source"}

    def tones(self) -> list[Tone]:
        drives = (self.drives or {}).items()
        return [Tone(name, **_given(tone)) for name, drive in drives for tone in drive.tones]

    def build_scheme(self) -> Scheme:
        device = self.build_device()
        if not (code := self.model.start_code):
            raise InputError(
                "this device has no model.words to judge: add them, or run qecnet search"
            )
        model = AQECModel(device, self.model.duration, logical_dim=self.model.logical_dim, seed=0)
        model.set_code(code)
        return Scheme.of_device(device, model.duration, model.code().detach(), self.tones())

    def with_scheme(self, scheme: Scheme | None) -> tuple[dict[str, Any], None]:
        tables, _ = super().with_scheme(None)
        if not self.model.duration:  # fix it, or it would follow a changed T₁
            tables["model"]["duration"] = units.format_time(self.build_device().natural_duration())
        if not scheme:
            return tables, None
        if not isinstance(scheme.protection, SteadyTones) or {*scheme.mode_names()} != {
            *self.modes
        }:
            raise InputError(
                f"the scheme is not of a device with the modes {', '.join(self.modes)}"
            )
        device = self.build_device()
        scheme, _ = transfer.aligned(scheme, device)
        theirs, drives = describe_scheme(scheme), tables.get("drives", {})
        for name in dict.fromkeys(tone.drive for tone in scheme.tones):
            same = transfer.matching_drive(scheme.device.drive(name), device)
            if not same or same.name != name:
                raise InputError(
                    f"the scheme has tones of the drive {name}, which this device lacks"
                )
        for name, drive in drives.items():
            drive["tones"] = theirs["drives"].get(name, {}).get("tones", [])
        tables["model"].pop("code", None)
        tables["model"] |= {"words": theirs["model"]["words"], "logical_dim": len(scheme.code)}
        return tables, None

    def with_pure_dephasing(self, is_set: Callable[[str], bool]) -> "DeviceFile":
        """With the dephasing that each measured T₂ implies, unless its key `is_set` anew."""
        modes = dict(self.modes)
        for (name, mode), rates in zip(
            self.modes.items(), self.build_device().dephasing, strict=True
        ):
            if mode.t2 is not None and not is_set(f"modes.{name}.t2"):
                modes[name] = mode.model_copy(update={"t2": None, "dephasing": rates})
        return self.model_copy(update={"modes": modes})

    def with_fixed_knobs(self) -> "DeviceFile":
        """With the frequency of every tone written out."""
        tones = checked_tones(self.build_device(), self.tones())
        found = (tone.frequency for tone in tones)
        return self._with_tones(
            lambda own: tuple(tone.model_copy(update={"frequency": next(found)}) for tone in own)
        )

    def without_knobs(self) -> "DeviceFile":
        return self._with_tones(lambda own: ())

    def _with_tones(self, change: Callable[[tuple], tuple]) -> "DeviceFile":
        drives = {
            name: drive.model_copy(update={"tones": change(drive.tones)})
            for name, drive in (self.drives or {}).items()
        }
        return self.model_copy(update={"drives": drives or None})


def _given(section: Section) -> dict[str, Any]:
    return {key: value for key, value in section if value is not None and key != "tones"}
