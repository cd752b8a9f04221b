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
    """Read a rate or a frequency with its unit.

    Args:
        text: "0.1 MHz" is rate/2π; "0.628 rad/us" and "0.628 1/us" are the rate itself.

    Returns:
        The rate in rad/µs.

    Example:
        >>> from qecnet.units import parse_rate
        >>> round(parse_rate("100 kHz"), 4), parse_rate("2 1/ms")
        (0.6283, 0.002)
    """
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
    """Read a time with its unit.

    Args:
        text: a number and s, ms, us or ns.

    Returns:
        The time in µs.

    Example:
        >>> from qecnet.units import parse_time
        >>> parse_time("500 ns")
        0.5
    """
    number, unit = _split(text, '"0.5 us"')
    if unit.lower() not in _TIMES or unit.startswith("M"):
        raise ValueError(f'"{text}" has no unit of time. Use s, ms, us or ns')
    return float(number.scaleb(_TIMES[unit.lower()]))


def format_rate(rate: float) -> str:
    """Write a rate without loss of precision.

    Args:
        rate: in rad/µs.

    Returns:
        Text that `parse_rate` reads as exactly this rate.

    Example:
        >>> from qecnet.units import MHZ, format_rate
        >>> format_rate(0.1 * MHZ), format_rate(1.0)
        ('0.1 MHz', '1.0 rad/us')
    """
    text = f"{rate / MHZ:.12g} MHz"
    return text if parse_rate(text) == rate else f"{rate!r} rad/us"


def format_time(time: float) -> str:
    """Write a time without loss of precision.

    Args:
        time: in µs.

    Returns:
        Text that `parse_time` reads as exactly this time.

    Example:
        >>> from qecnet.units import format_time
        >>> format_time(0.5)
        '0.5 us'
    """
    return f"{time!r} us"


def show_rate(rate: float) -> str:
    """Write a rate for a reader.

    Args:
        rate: in rad/µs.

    Returns:
        rate/2π to four digits, in the unit that suits it.

    Example:
        >>> from qecnet.units import show_rate
        >>> show_rate(1.0)
        '159.2 kHz'
    """
    return _shown(rate / HZ, {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1})


def show_time(time: float) -> str:
    """Write a time for a reader.

    Args:
        time: in µs.

    Returns:
        The time to four digits, in the unit that suits it.

    Example:
        >>> from qecnet.units import show_time
        >>> show_time(1500)
        '1.5 ms'
    """
    return _shown(time, {"s": 1e6, "ms": 1e3, "µs": 1, "ns": 1e-3})


def show_value(value: Any, unit: str) -> str:
    """Write the value of a parameter for a reader.

    Args:
        value: a number, or a list of them.
        unit: the parameter's. "rad/us" is shown as by `show_rate`, and "us" as by `show_time`.

    Returns:
        The numbers to four digits, each with its unit.

    Example:
        >>> from qecnet.units import show_value
        >>> show_value([0.5, 20], "us")
        '500 ns, 20 µs'
    """
    if isinstance(value, Iterable):
        return ", ".join(show_value(each, unit) for each in value)
    show = {"rad/us": show_rate, "us": show_time}.get(unit)
    return show(value) if show else f"{value:.4g} {unit}".strip()


def _shown(value: float, units: dict[str, float]) -> str:
    unit = next((name for name, size in units.items() if abs(value) >= size), list(units)[-1])
    return f"{value / units[unit]:.4g} {unit}"


def unit_of(text: object) -> str:
    """Read the unit of a quantity.

    Args:
        text: a number with a unit.

    Returns:
        The unit without spaces, and with u for µ.

    Example:
        >>> from qecnet.units import unit_of
        >>> unit_of("0.5 µs")
        'us'
    """
    return _split(text, '"0.5 us"')[1]
