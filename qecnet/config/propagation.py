"""How the parameters of a protection follow the values of its config.

They are not always the same: a measured T₂ is a pure dephasing, which also depends on T₁.
"""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from pydantic import ValidationError

from qecnet.config.error_bars import Place, key_of, value_at, with_value
from qecnet.errors import InputError
from qecnet.inputs.error_bars import Quantity
from qecnet.protection import Uncertainty
from qecnet.protection.uncertainty import Source

_STEP = 1e-5  # of a standard deviation or another scale
_OF_KNOBS = "drives", "cycle"
_TUNED = {"frequency", "anharmonicity", "kerr", "dispersive_shift", "detunings", "stark"}


def plain_tables(config: Any) -> dict[str, Any]:
    return config.model_dump(exclude_none=True, by_alias=True, exclude={"uncertainty"})


def with_values(config: Any, values: Mapping[Place, float]) -> Any:
    """The config with other numbers, in our units, in these places. Raises `InputError`."""
    tables = plain_tables(config)
    for place, value in values.items():
        tables = with_value(tables, place, Quantity.of(value_at(tables, place)).exactly(value))
    try:
        return type(config).model_validate(tables)
    except ValidationError as error:
        raise InputError(error.errors()[0]["msg"]) from None


def slopes(config: Any, place: Place, scale: float, protection_of: Any) -> dict[str, Any]:
    """The change of each parameter that moves, as the value in that `place` grows by `scale`."""
    value, sides = Quantity.of(value_at(plain_tables(config), place)).value, dict[int, Any]()
    step = max(_STEP * scale, 1e-9 * abs(value))
    for side in (-1, 1, 0):  # the middle only if a side is not allowed
        with suppress(InputError):
            if len(sides) < 2:
                changed = with_values(config, {place: value + side * step})
                sides[side] = protection_of(changed).parameters()
    if len(sides) < 2:
        raise InputError(f"{key_of(place)} cannot vary")
    (low, before), (high, after) = sorted(sides.items())
    found = {}
    for key in dict.fromkeys([*before, *after]):
        old, new = (np.array(each[key].value if key in each else 0.0) for each in (before, after))
        if (abs(new - old) > 1e-13 * abs(new)).any():
            found[key] = (new - old) * scale / ((high - low) * step)
    return found


def is_tuning(place: Place, config: Any) -> bool:
    """Whether it is a frequency or a shift. The storage's own Kerr term cannot be tuned away."""
    if place[0] == "modes" and place[2] in ("kerr", "anharmonicity"):
        device = config.build_device()
        return device.mode_index(place[1], "") not in device.storage
    fields = place[2:] if place[0] in ("modes", "drives") else place[1:]
    return place[0] == "shifts" or (place != ("system", "kerr") and not _TUNED.isdisjoint(fields))


def uncertainty_of(config: Any, with_knobs: bool = True) -> Uncertainty | None:
    """Without the errors of knobs, if training is to replace those."""
    if not (given := config.uncertainty):
        return None
    sources, known = [], config.written_protection().parameters()
    for place, error in given.errors.items():
        if value_at(plain_tables(config), place) is None:
            continue
        steps = slopes(config, place, error, lambda changed: changed.written_protection())
        of_hardware = {
            k: x for k, x in steps.items() if k not in known or known[k].role == "hardware"
        }
        if of_hardware or place[0] not in _OF_KNOBS:
            steps = of_hardware  # a tone that is written without a frequency does not follow
        elif not with_knobs:
            continue
        if any(np.iscomplexobj(step) for step in steps.values()):
            raise InputError(
                f"{key_of(place)} is part of a complex value, and cannot have an error"
            )
        listed = {key: step.tolist() for key, step in steps.items()}
        sources.append(Source(key_of(place), listed, is_tuning(place, config)))
    keys = [source.key for source in sources]
    return Uncertainty(sources, given.matrix(keys), bool(given.tones_stay_put))
