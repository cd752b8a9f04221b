"""A TOML file with `[modes]`: a device, and perhaps its words and tones."""

from collections.abc import Callable
from typing import Any

from pydantic import model_validator

from qecnet import units
from qecnet.config.device_file import DeviceTables
from qecnet.config.hardware import DriveConfig, describe_scheme
from qecnet.config.propagation import uncertainty_of
from qecnet.devices import Device
from qecnet.devices.common_frame import CommonFrame
from qecnet.devices.parts import AnyTone
from qecnet.devices.tones import checked_tones, ignores_stark, moved, stark_shifts
from qecnet.errors import InputError
from qecnet.model import AQECModel
from qecnet.scheme import Scheme
from qecnet.tones import transfer
from qecnet.tones.protection import SteadyTones


class DeviceFile(DeviceTables):
    table = "modes"

    drives: dict[str, DriveConfig] | None = None  # type: ignore[assignment]

    @model_validator(mode="after")
    def _check_scheme(self) -> "DeviceFile":
        tones = checked_tones(device := self.build_device(), self.tones())
        self.check_words(device)
        if self.model.min_phase_flip and not (frame := CommonFrame(device, tones)).exists:
            raise ValueError(f'{frame.obstacle()}. The objective "bit-flip" needs such a frame')
        return self

    @classmethod
    def tables_of(cls, scheme: Scheme) -> dict[str, Any]:
        return describe_scheme(scheme)

    def build_hardware(self) -> Device:
        return self.build_device()

    def tones(self) -> list[AnyTone]:
        drives = (self.drives or {}).items()
        return [tone.build(name) for name, drive in drives for tone in drive.tones]

    def set_knobs(self, model: AQECModel) -> list[str]:
        tones = checked_tones(device := model.hardware, self.tones())
        if self.model.freeze == "drives" or not ignores_stark(device, tones):
            return super().set_knobs(model)
        shifts = stark_shifts(device, tones)
        note = f"moved tones by up to {units.show_rate(abs(shifts).max())}, with their Stark shifts"
        return [note, *model.set_tones(moved(tones, shifts))]

    def build_scheme(self) -> Scheme:
        if self.model.min_phase_flip and self.tones() and not self.model.start_code:
            held = self.build_model()
            held.freeze()
            words = held.duration, held.code().numpy()
        else:
            words = self.written_words()
        return Scheme.of(self.written_protection(), *words, uncertainty=uncertainty_of(self))

    def written_protection(self) -> SteadyTones:
        return SteadyTones(self.build_device(), self.tones())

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
