"""Quantities written with their units. Inside qecnet, rates are in rad/µs and times in µs."""

import math
import re
import statistics
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

MHZ = 2 * math.pi  # 1 MHz in rad/µs
HZ = MHZ / 1e6

_TIMES = {"s": 6, "ms": 3, "us": 0, "ns": -3}  # powers of ten, in µs
_FREQUENCIES = {"hz": -6, "khz": -3, "mhz": 0, "ghz": 3}  # powers of ten, in MHz
_SHOWN_RATES = {"GHz": 1e9, "MHz": 1e6, "kHz": 1e3, "Hz": 1.0}
_SHOWN_TIMES = {"s": 1e6, "ms": 1e3, "µs": 1.0, "ns": 1e-3}

_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,3})?")
_QUANTITY = re.compile(rf"({_NUMBER.pattern}) *([^\d ].*|1 */.*)?")
_POWER_OF_TEN = re.compile(r"^([+-]?)(?:([\d.]+) *[x*] *)?10\^(?:\(([+-]?\d+)\)|([+-]?\d+))")
_FRACTION = re.compile(r"(?<![\d.])(?:(\d+) ?)?([¼-¾⅐-⅞])(?![\d.¼-¾⅐-⅞])")
_SIGNS = str.maketrans(dict.fromkeys("−–—‒‐", "-") | dict.fromkeys("×·⋅", "*"))
_PREFIXES = {"milli": "m", "micro": "u", "nano": "n", "kilo": "k", "mega": "M", "giga": "G"}


def plain_text(text: str) -> str:
    """Turn typeset mathematics into what a keyboard has, without changing its value.

    Args:
        text: as it may be pasted from a paper.

    Returns:
        The text with plain signs, digits and spaces. Other raised, lowered or circled characters
        stay as they are, so that they are never read as digits.

    Example:
        >>> from qecnet.units import plain_text
        >>> plain_text("–1½ × 10⁻³")
        '-1.5 * 10^(-3)'
    """

    def fraction(match: re.Match[str]) -> str:
        return repr(float(match[1] or 0) + unicodedata.numeric(match[2]))

    def plain(sign: str) -> str:
        is_moved = unicodedata.decomposition(sign).startswith(("<super>", "<sub>", "<circle>"))
        is_numeral = unicodedata.category(sign) in ("No", "Nl")
        return sign if is_moved or is_numeral else unicodedata.normalize("NFKC", sign)

    text = "".join(map(plain, text))
    text = re.sub("[⁺⁻]?[⁰¹²³⁴-⁹]+", lambda m: f"^({unicodedata.normalize('NFKC', m[0])})", text)
    return _FRACTION.sub(fraction, text).translate(_SIGNS)


def _plain_quantity(text: object) -> str:
    """With a leading power of ten, as in 2 × 10³, written as 2e3."""
    clean = plain_text(str(text)).strip()
    return _POWER_OF_TEN.sub(lambda m: f"{m[1]}{m[2] or 1}e{m[3] or m[4]} ", clean).strip()


def _plain_unit(unit: str) -> str:
    """Such as us for "µsec", and rad/s for "rad s⁻¹"."""
    unit = re.sub("[μΜ]", "u", unit.replace(" ", ""))
    for long, short in (_PREFIXES | {"sec(ond)?s?": "s", "hertz": "Hz", "^per": "/"}).items():
        unit = re.sub(long, short, unit, flags=re.IGNORECASE)
    return re.sub(r"^(rad)?\*?([mun]?s)(\^?-1|\^\(-1\))$", lambda m: f"{m[1] or 1}/{m[2]}", unit)


def _split(text: object, example: str) -> tuple[Decimal, str]:
    """The number and its unit. A decimal keeps "100 kHz" and "0.1 MHz" the very same float."""
    clean = _plain_quantity(text)
    if re.search(r"\d,\d", clean):
        raise ValueError(
            f'"{text}" has a comma, which may mark decimals or thousands. '
            f"Use a decimal point and no separators, as in {example}"
        )
    if re.search("π|pi(?!co)", clean, re.IGNORECASE):
        raise ValueError(
            f'"{text}" has a factor of 2π or π. A value in Hz, kHz, MHz or GHz is already the rate '
            'over 2π, so leave the 2π out: 2π × 2 MHz is written "2 MHz"'
        )
    if not (match := _QUANTITY.fullmatch(clean)):
        raise ValueError(f'"{text}" is not a number with a unit, such as {example}')
    if not match[2]:
        raise ValueError(f"{text} needs its unit, as in {example}")
    return Decimal(match[1]), _plain_unit(match[2])


def parse_number(text: object) -> float:
    """Read a number that has no unit.

    Args:
        text: a number, or a percentage.

    Returns:
        Its value.

    Example:
        >>> from qecnet.units import parse_number
        >>> parse_number("1.5%"), parse_number("10⁻³")
        (0.015, 0.001)
    """
    clean = _plain_quantity(text)
    if not _NUMBER.fullmatch(number := clean.removesuffix("%").strip().replace("_", "")):
        raise ValueError(f'must be a number, such as 0.015 or "1.5%", but is "{text}"')
    return float(Decimal(number).scaleb(-2 * clean.endswith("%")))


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


def parse_angle(text: object) -> float:
    """Read an angle with its unit.

    Args:
        text: such as "90 deg", "90°" or "1.57 rad".

    Returns:
        The angle in rad.

    Example:
        >>> from qecnet.units import parse_angle
        >>> round(parse_angle("-90 deg"), 4)
        -1.5708
    """
    example = '"90 deg" or "1.57 rad"'
    if re.search("π|pi", str(text), re.IGNORECASE):
        raise ValueError(f'"{text}" has a π. Write the number out, as in {example}')
    number, unit = _split(text, example)
    if unit.lower() in ("deg", "degree", "degrees", "°"):
        return math.radians(number)
    if unit.lower() in ("rad", "radian", "radians"):
        return float(number)
    raise ValueError(f'"{text}" has no unit of angle. Use deg or rad')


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
    return _shown(rate / HZ, _SHOWN_RATES)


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
    return _shown(time, _SHOWN_TIMES)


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


def show_column(cells: Iterable[Any], unit: str) -> list[str]:
    """Write a column of times, or of rates, all in the unit that suits its median.

    Args:
        cells: each is a number, a list of numbers, or None for an empty cell.
        unit: "us" for times, or "rad/us" for rates, which are shown over 2π.

    Returns:
        The text of each cell, to four digits.

    Example:
        >>> from qecnet.units import show_column
        >>> show_column([136, [50, 31], None, 0.2744], "us")
        ['136 µs', '50 µs, 31 µs', '', '0.2744 µs']
    """
    scale, units = {"rad/us": (HZ, _SHOWN_RATES), "us": (1.0, _SHOWN_TIMES)}[unit]
    lists = [cell if isinstance(cell, Iterable) else [cell] for cell in cells]
    rows = [[value / scale for value in row if value is not None] for row in lists]
    sizes = [abs(value) for row in rows for value in row if 0 < abs(value) < math.inf]
    name = _suited_unit(statistics.median_high(sizes or [1]), units)

    def show(value: float) -> str:
        rounded = float(f"{value / units[name]:.4g}")
        return "∞" if value == math.inf else f"{rounded:.9g} {name}"

    return [", ".join(map(show, row)) for row in rows]


def _suited_unit(value: float, units: dict[str, float]) -> str:
    return next((name for name, size in units.items() if abs(value) >= size), list(units)[-1])


def _shown(value: float, units: dict[str, float]) -> str:
    unit = _suited_unit(value, units)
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
