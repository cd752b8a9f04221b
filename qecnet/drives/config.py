"""A TOML file with `[system]`."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import model_validator

from qecnet import units
from qecnet.config import Config
from qecnet.config.system import SystemConfig
from qecnet.scheme import Scheme
from qecnet.systems import System
from qecnet.systems.recipes import Recipe


class SystemFile(Config):
    table = "system"
    misplaced = "shifts and drives belong to a device: describe its [modes]"

    system: SystemConfig

    @model_validator(mode="after")
    def _check_model(self) -> "SystemFile":
        if self.model.averaged is not None:
            raise ValueError("model.averaged is for a device with [modes]")
        return self

    @classmethod
    def defaults(cls, standard: dict[str, Any]) -> dict[str, Any]:
        return standard

    @classmethod
    def tables_of(cls, scheme: Scheme) -> dict[str, Any]:
        if not isinstance(recipe := scheme.rebuild, Recipe):
            return {}
        given = {key: value for key, value in recipe.keywords.items() if value is not None}
        system = SystemConfig.model_construct(None, family=recipe.builder, **given)
        model = {"duration": units.format_time(scheme.duration), "logical_dim": len(scheme.code)}
        return {"system": system.model_dump(exclude_unset=True, warnings=False), "model": model}

    def build_hardware(self) -> System:
        return self.system.build()

    def complete(self, scheme: Scheme) -> Scheme:
        """Add the recipe that rebuilds the system, which scheme files of release 0.1 lack."""
        if (system := self.build_hardware()).dims != scheme.dims:
            return scheme
        return scheme.replace(rebuild=system.rebuild, oscillators=system.oscillators)

    def with_pure_dephasing(self, is_set: Callable[[str], bool]) -> Config:
        """With the dephasing that each T₂ implies, unless its key `is_set` anew."""
        changes: dict[str, Any] = {}
        for mode in ("", "ancilla_"):
            if getattr(self.system, f"{mode}t2") and not is_set(f"system.{mode}t2"):
                recipe: Any = self.build_hardware().rebuild
                changes |= {
                    f"{mode}t2": None,
                    f"{mode}dephasing": recipe.keywords[f"{mode}dephasing"],
                }
        return self.changed("system", **changes)

    def copied_to(self, folder: Path) -> Config:
        if not self.system.file:
            return self
        self.build_hardware().save(folder / "system.npz")
        return self.changed("system", file=Path("system.npz"))

    def command_line(self, command: str, defaults: dict[str, Any]) -> list[str]:
        words = ["qecnet", command, "--seed", str(self.seed)]
        for key, value in self.flat().items():
            if key not in ("seed", "training.init") and value != defaults.get(key):
                value = "system.npz" if key == "system.file" else value
                text = json.dumps(value) if isinstance(value, bool | tuple) else value
                words += ["--set", f"{key}={text}"]
        return words + ["--init", "init.npz"] * bool(self.training.init)
