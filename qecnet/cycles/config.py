"""A TOML file with `[cycle]`: a device, the steps that repeat on it, and perhaps its words."""

from pathlib import Path
from typing import Any, Self

import tomli_w
from pydantic import model_validator

from qecnet import units
from qecnet.config.device_file import DeviceTables
from qecnet.config.hardware import describe_scheme, given
from qecnet.config.loading import merge
from qecnet.config.propagation import uncertainty_of
from qecnet.config.reading import read_toml
from qecnet.cycles import transfer
from qecnet.cycles.cycle import Cycle
from qecnet.cycles.knobs import CycleKnobs
from qecnet.cycles.parameters import checked, cycle_parameters, with_values
from qecnet.cycles.protection import RepeatedCycle
from qecnet.cycles.step_tables import CycleConfig, describe_cycle
from qecnet.errors import InputError
from qecnet.inputs import files
from qecnet.model import AQECModel
from qecnet.scheme import Scheme

_DEFAULTS = Path(__file__).with_name("defaults.toml")


class CycleFile(DeviceTables):
    table = "cycle"

    cycle: CycleConfig

    @model_validator(mode="after")
    def _check_scheme(self) -> Self:
        cycle = self.build_hardware()
        self.check_words(cycle.device)
        cycle.count(self.model.duration or 0)
        for key in ("slices", "harmonics", "averaged", "tone_penalty"):
            if getattr(self.model, key) is not None:
                raise ValueError(f"model.{key} does not go with [cycle]")
        return self

    @classmethod
    def defaults(cls, standard: dict[str, Any]) -> dict[str, Any]:
        return merge(super().defaults(standard), read_toml(_DEFAULTS))

    @classmethod
    def tables_of(cls, scheme: Scheme) -> dict[str, Any]:
        tables = describe_scheme(scheme)
        for drive in tables["drives"].values():
            del drive["tones"], drive["max_tones"]
        tables["cycle"] = describe_cycle(transfer.cycle_of(scheme))
        return {key: table for key, table in tables.items() if table}

    def build_hardware(self) -> Cycle:
        settings = given(self.cycle)
        steps = [step.build() for step in settings.pop("steps")]
        return Cycle(self.build_device(), steps, **settings)

    @property
    def gives_knobs(self) -> bool:
        return all(step.waveform or step.fixed for step in self.cycle.steps if step.do == "pulse")

    def set_knobs(self, model: AQECModel) -> list[str]:
        """The model has them from its cycle. This says which it could not take as they are."""
        knobs = model.knobs
        assert isinstance(knobs, CycleKnobs)
        absent = tuple(
            f"cycle.steps.{i}.w" for i, s in enumerate(self.cycle.steps) if not s.waveform
        )
        written = cycle_parameters(knobs.cycle).items()
        return knobs.set({key: p.value for key, p in written if not key.startswith(absent)})

    def notes(self) -> list[str]:
        cycle, asked = self.build_hardware(), self.model.duration
        if not asked or abs((count := cycle.count(asked)) * cycle.duration / asked - 1) < 1e-9:
            return []
        return [
            f"model.duration = {asked:g} µs is rounded to {count * cycle.duration:.7g} µs, "
            f"which is {count} cycles"
        ]

    def build_scheme(self) -> Scheme:
        words, uncertainty = self.written_words(), uncertainty_of(self)
        return Scheme.of(self.written_protection(), *words, uncertainty=uncertainty)

    def written_protection(self) -> RepeatedCycle:
        return RepeatedCycle(self.build_hardware())

    def with_scheme(self, scheme: Scheme | None) -> tuple[dict[str, Any], None]:
        tables, _ = super().with_scheme(None)
        if not self.model.duration:  # fix it, or it would follow a changed T₁
            tables["model"]["duration"] = units.format_time(self.build_model().duration)
        if not scheme:
            return tables, None
        is_same = isinstance(scheme.protection, RepeatedCycle)
        if not is_same or {*scheme.mode_names()} != {*self.modes}:
            raise InputError(f"the scheme is not a cycle on the modes {', '.join(self.modes)}")
        scheme, _ = transfer.aligned(scheme, self.build_device())
        theirs = self.tables_of(scheme)
        for name, mode in tables["modes"].items():  # a trained pulse is judged with more levels
            mode["levels"] = max(mode["levels"], theirs["modes"][name]["levels"])
        tables["model"].pop("code", None)
        tables["model"] |= {"words": theirs["model"]["words"], "logical_dim": len(scheme.code)}
        ours = self.build_hardware()
        values, differences = transfer.carried(transfer.cycle_of(scheme), ours)
        if differences:
            raise InputError(f"the scheme's steps are not this file's: {differences[0]}")
        tables["cycle"]["steps"] = describe_cycle(checked(with_values(ours, values)))["steps"]
        return tables, None

    def without_knobs(self) -> Self:
        """With a neutral value in place of each that training sets."""
        neutral: dict[str, Any] = {"waveform": None, "angle": 0.0, "phase": None}
        neutral |= {"alpha": (0.0, 0.0), "beta": (0.0, 0.0)}
        steps = []
        for step in self.cycle.steps:
            own = neutral | {"angles": (0.0,) * len(step.angles or ())}
            own |= {"duration": step.max_duration} if step.max_duration else {}
            changes = {k: v for k, v in own.items() if getattr(step, k) is not None}
            steps.append(step if step.fixed else step.model_copy(update=changes))
        return self.changed("cycle", steps=tuple(steps))  # type: ignore[return-value]


def save_cycle(
    scheme: Scheme, folder: Path, name: str = "cycle", waveforms: str = "waveform"
) -> None:
    """Write `cycle.toml`, a complete device file, and the waveform of each pulse beside it."""
    tables = CycleFile.tables_of(scheme)
    steps = tables["cycle"].pop("steps")
    for index, step in enumerate(steps):
        if columns := step.get("waveform"):
            step["waveform"] = f"{waveforms}-{index}.csv"
            rows = [
                dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)
            ]
            files.write_csv(folder / step["waveform"], list(columns), rows)
    tables["cycle"] = {"steps": steps} | tables["cycle"]
    files.write_atomically(folder / f"{name}.toml", tomli_w.dumps({"format_version": 1} | tables))
