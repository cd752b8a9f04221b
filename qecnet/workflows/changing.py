"""A finished scheme on changed hardware, with nothing trained again."""

from collections.abc import Mapping
from typing import Any

from qecnet import units
from qecnet.config import Config
from qecnet.config.hardware import describe_scheme
from qecnet.config.loading import config_of
from qecnet.config.system import SystemConfig
from qecnet.errors import InputError
from qecnet.model.schedules import PiecewiseConstant
from qecnet.scheme import Scheme
from qecnet.systems.recipes import Recipe
from qecnet.training import warm_start

_OF_SCHEME = ("system.", "modes.", "shifts", "drives.", "model.duration", "model.words")


def hardware_of(scheme: Scheme) -> dict[str, Any]:
    """The tables of a config that describes a scheme's hardware, and a device's words and tones."""
    if scheme.device:
        return describe_scheme(scheme)
    if not isinstance(scheme.rebuild, Recipe):
        raise InputError(
            "this scheme holds only matrices, with no settings to change. Give its config, with "
            "the scheme as --init"
        )
    given = {key: value for key, value in scheme.rebuild.keywords.items() if value is not None}
    given["family"] = scheme.rebuild.builder
    system = SystemConfig.model_construct(None, **given).model_dump(
        exclude_unset=True, warnings=False
    )
    model = {"duration": units.format_time(scheme.duration), "logical_dim": len(scheme.code)}
    return {"system": system, "model": model}


def check_has_effect(before: Config, after: Config) -> None:
    """Refuse a changed setting that only training reads."""
    old, new = before.flat(), after.flat()
    for key in (key for key in new if new[key] != old.get(key)):
        if not key.startswith(_OF_SCHEME):
            raise InputError(f"{key} is a setting of training, and cannot change a finished scheme")


def carried_to(scheme: Scheme, config: Config) -> tuple[Scheme, list[str]]:
    """A system's scheme on that config's system; and notes on what had to be dropped or clipped."""
    slices = len(scheme.slices())
    schedule = None if scheme.is_constant else PiecewiseConstant(slices)
    model = config.build_model(
        objective="modified", schedule=schedule, logical_dim=len(scheme.code)
    )
    notes = warm_start(model, scheme)
    return model.to_scheme().replace(target=scheme.target, origin=scheme.origin), notes


def with_settings(scheme: Scheme, overrides: Mapping[str, Any]) -> tuple[Scheme, list[str]]:
    """The scheme with these keys changed. A device's tones keep their frequencies."""
    if not overrides:
        return scheme, []
    tables = hardware_of(scheme)
    before, after = config_of(tables), config_of(tables, overrides)
    check_has_effect(before, after)
    changed, notes = (after.build_scheme(), []) if scheme.device else carried_to(scheme, after)
    settings = ", ".join(f"{key} = {value}" for key, value in overrides.items())
    origin = "; then ".join(filter(None, [scheme.origin, f"with {settings}"]))
    return changed.replace(origin=origin, target=scheme.target), notes
