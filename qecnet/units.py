"""Quantities written with their units. Inside qecnet, rates are in rad/µs and times in µs."""

import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

MHZ = 2 * math.pi  # 1 MHz in rad/µs
HZ = MHZ / 1e6

_TIMES = {"s": 6, "ms": 3, "us": 0, "ns": -3}  # powers of ten, in µs
_FREQUENCIES = {"hz": -6, "khz": -3, "mhz": 0, "ghz": 3}  # powers of ten, in MHz
_QUANTITY = re.compile(r"([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?) *([^\d ].*|1 */.*)?")


def _split(text: object, example: str) -> tuple[Decimal, str]:
    """The number and its unit. A decimal keeps "100 kHz" and "0.1 MHz" the very same float."""
    clean = unicodedata.normalize("NFKC", str(text)).replace("−", "-").strip()
    clean = clean.replace("μ", "u").replace("Μ", "u")
    if re.search(r"\d,\d", clean):
        raise ValueError(
            f'"{text}" has a comma, which may mark decimals or thousands. '
            f"Use a decimal point and no separators, as in {example}"
        )
    if not (match := _QUANTITY.fullmatch(clean)):
        raise ValueError(f'"{text}" is not a number with a unit, such as {example}')
    if not match[2]:
        raise ValueError(f"{text} needs its unit, as in {example}")
    return Decimal(match[1]), match[2].replace(" ", "")


def parse_rate(text: object) -> float:
    """In rad/µs. "0.1 MHz" is rate/2π; "0.628 rad/us" and "0.628 1/us" are the rate itself."""
    number, unit = _split(text, '"0.1 MHz" (rate/2π) or "0.628 rad/us"')
    if unit.startswith("m") and unit.lower() == "mhz":
        raise ValueError(
            f'"{text}" could be millihertz or megahertz. Write "{number} MHz", or use Hz'
        )
    if (unit := unit.lower()) in _FREQUENCIES:
        return MHZ * float(number.scaleb(_FREQUENCIES[unit]))
    top, _, bottom = unit.partition("/")
    if top in ("rad", "1", "") and bottom in _TIMES:
        return float(number.scaleb(-_TIMES[bottom]))
    raise ValueError(f'"{text}" has no unit of rate. Use Hz, kHz, MHz, GHz or rad/us')


def parse_time(text: object) -> float:
    """In µs."""
    number, unit = _split(text, '"0.5 us"')
    if unit.lower() not in _TIMES or unit.startswith("M"):
        raise ValueError(f'"{text}" has no unit of time. Use s, ms, us or ns')
    return float(number.scaleb(_TIMES[unit.lower()]))


def format_rate(rate: float) -> str:
    """Text that parses back to exactly this rate."""
    text = f"{rate / MHZ:.12g} MHz"
    return text if parse_rate(text) == rate else f"{rate!r} rad/us"


def format_time(time: float) -> str:
    return f"{time!r} us"


def show_rate(rate: float) -> str:
    """rate/2π to four digits, in the unit that suits it."""
    return _shown(rate / HZ, {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1})


def show_time(time: float) -> str:
    return _shown(time, {"s": 1e6, "ms": 1e3, "µs": 1, "ns": 1e-3})


def show_value(value: Any, unit: str) -> str:
    """A number or a list of them, of a parameter with that unit."""
    if isinstance(value, Iterable):
        return ", ".join(show_value(each, unit) for each in value)
    show = {"rad/us": show_rate, "us": show_time}.get(unit)
    return show(value) if show else f"{value:.4g} {unit}".strip()


def _shown(value: float, units: dict[str, float]) -> str:
    unit = next((name for name, size in units.items() if abs(value) >= size), list(units)[-1])
    return f"{value / units[unit]:.4g} {unit}"


def unit_of(text: object) -> str:
    return _split(text, '"0.5 us"')[1]
