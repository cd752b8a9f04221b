"""Quantities that are written with a standard deviation, such as "136 ± 4 us" or "136(4) us"."""

import math
import re
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

from qecnet import units

_PLAIN = r"[+-]?(?:\d+\.?\d*|\.\d+)"
_POWER = r"[eE][+-]?\d{1,3}"
_SIGN = re.compile(r"±|\+ */? *-|\\pm")
_CONCISE = re.compile(rf"({_PLAIN}) *\( *([\d.]+) *\)({_POWER})?(.*)")
_BRACKETED = re.compile(rf"\(([^()]*)\) *(?:({_POWER})|[x*] *10\^\(?([+-]?\d+)\)?)?(.*)")
_QUANTITY = re.compile(rf"({_PLAIN}(?:{_POWER})?) *(.*)")
_PARSERS = {
    "": units.parse_number,
    "us": units.parse_time,
    "rad/us": units.parse_rate,
    "rad": units.parse_angle,
}


class Quantity(NamedTuple):
    value: float
    unit: str  # as a `Parameter` has it
    written_unit: str

    @classmethod
    def of(cls, text: object) -> "Quantity":
        """A number, a time, a rate or an angle."""
        for unit, parse in _PARSERS.items():
            with suppress(ValueError):
                match = _QUANTITY.fullmatch(units.plain_text(str(text)).strip())
                value, written = parse(text), match[2] if match else unit
                return cls(value, unit, written if _is_unit(written, unit) else unit)
        raise ValueError(f'"{text}" is not a number, a time, a rate or an angle')

    @property
    def written_size(self) -> float:
        """One of the written unit, in ours."""
        return _PARSERS[self.unit](f"1 {self.written_unit}")

    def exactly(self, value: float) -> str | float:
        """Another `value` of its kind, as a config takes it."""
        return f"{float(value)!r} {self.unit}" if self.unit else float(value)

    def rounded(self, value: float, error: float, spare: int = 3) -> str:
        """Another `value` and its `error` in the written unit, with so many digits to `spare`."""
        value, error = value / self.written_size, error / self.written_size
        decimals = max(0, spare - math.floor(math.log10(min(error, abs(value) or error))))
        return f"{value:.{decimals}f} ± {error:.{decimals}f} {self.written_unit}".strip()


def _is_unit(written: str, unit: str) -> bool:
    with suppress(ValueError):
        return _PARSERS[unit](f"1 {written}") > 0 and written[:1] not in ("*", "x", "^")
    return False


def split_error(text: str) -> tuple[str, float] | None:
    """The quantity alone, and its standard deviation in our units; None if it gives none."""
    clean, power = units.plain_text(text).strip(), ""
    if re.search(r"\d,\d", clean) and (_SIGN.search(clean) or "(" in clean):
        raise ValueError(f'"{text}" has a comma. Use a decimal point, as in "1.5 ± 0.2 us"')
    if match := _CONCISE.fullmatch(clean):
        number, digits, power, unit = match.groups("")
        last_place = 0 if "." in digits else -len(number.partition(".")[2])
        if digits.count(".") > 1 or digits == ".":
            raise ValueError(f'"{text}" has no number as its error')
        value, error = (
            f"{number}{power} {unit}",
            f"{Decimal(digits).scaleb(last_place):f}{power} {unit}",
        )
    elif _SIGN.search(clean):
        value, error = _around_sign(clean, text)
    else:
        return None
    quantity, is_relative = _quantity(value), error.strip().endswith("%") and "%" not in value
    spread = _quantity(error)
    if spread.value < 0 or not (is_relative or spread.unit == quantity.unit):
        raise ValueError(f'"{text}" must have an error of the same kind that is not negative')
    return " ".join(value.split()), spread.value * (abs(quantity.value) if is_relative else 1)


def _quantity(text: str) -> Quantity:
    try:
        return Quantity.of(text)
    except ValueError:
        units.parse_rate(text)  # it explains a comma, a 2π or millihertz
        raise


def _around_sign(clean: str, text: str) -> tuple[str, str]:
    power, unit = "", ""
    if match := _BRACKETED.fullmatch(clean):
        clean, power, unit = match[1], match[2] or (f"e{match[3]}" if match[3] else ""), match[4]
    parts = [_QUANTITY.fullmatch(part.strip()) for part in _SIGN.split(clean)]
    if len(parts) != 2 or not (parts[0] and parts[1]):
        raise ValueError(f'"{text}" is not a value with one error, such as "136 ± 4 us"')
    shared = parts[1][2] or parts[0][2] or unit
    if shared == "%" and not parts[0][2] and unit:
        raise ValueError(f'"{text}" has two units. Write a relative error as "136 us ± 3%"')
    value, error = (f"{part[1]}{power} {part[2] or shared}" for part in (parts[0], parts[1]))
    return value, error


def with_error(text: object, error: float) -> str:
    """The inverse of `split_error`."""
    quantity = Quantity.of(text)
    return f"{text} ± {error / quantity.written_size:.12g} {quantity.written_unit}".strip()
