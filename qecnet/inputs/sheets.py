"""Columns of numbers from a CSV file, as spreadsheets and people save it."""

import csv
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qecnet.errors import InputError, LimitError
from qecnet.inputs import limits
from qecnet.inputs.text import decode
from qecnet.units import plain_text

_SEPARATORS = ",;\t| "
_GAPS = str.maketrans("", "", " '’")  # between thousands
_REMARK = re.compile(r"""[\s"]*(```|#(?![A-Z/0]+[!?]|N/A|##+\s*[,;\t]))""")  # but not #DIV/0!
_PLAIN = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)
_IN_HEADER = re.compile(r" *(?:\(([^()]+)\)|\[([^][]+)\]|/ *([^\W\d]{1,4}))$")
_UNIT = re.compile(r"(?!(?i:nan|inf|na|null|none)$)(?:[^\W\d_]|[%. ]){0,12}")
_WITH_UNIT = re.compile(r"(.*\d) *(%|[mµμun]?s)")
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none", "-"}
_TIMES = "s", "ms", "us", "ns"
_MOST = 1000  # columns


class Sheet(NamedTuple):
    columns: dict[str, np.ndarray]
    others: list[str]  # the names of the columns that were not asked for
    units: dict[str, set[str]]  # all that the file says of each column's unit


class _Cell(NamedTuple):
    place: str
    text: str


def read_columns(path: Path, names: Sequence[str], measured: bool = False) -> Sheet:
    """The columns with these `names`. Titles, comments and empty rows are passed over.

    If they are `measured`, an empty cell is NaN, and a name may lack the unit that the file gives.
    """
    lines = _lines(path)
    start, separator, header = _header(path, lines, names, measured)
    keys = [_key(cell) for cell in header]
    units = [key.rpartition("_")[2] for key in keys]  # as in "time_us"
    places = [_place(path, header, name, measured) for name in names]
    said = {
        i: {_unit(header[i]) or units[i] * (units[i] in _TIMES and "_" in keys[i])} for i in places
    }
    cells: list[_Cell] = []
    for number, line in enumerate(lines[start + 1 :], start + 2):
        row = _split(line, separator)
        if not any(row) or _REMARK.match(line) or [*map(_key, row)] == keys:
            continue
        bare = [cell.strip("([])") for cell in row] + [""] * len(header)
        if not cells and [*map(_key, bare[: len(units)])] == units:
            continue
        if measured and not cells and all(_UNIT.fullmatch(bare[i]) for i in places):
            for i in places:
                said[i].add(bare[i])
            continue
        if any(row[len(header) :]):
            raise InputError(
                f"{path}, line {number} has more cells than the header. If its numbers have "
                "commas, separate the columns by semicolons"
            )
        row += [""] * len(header)
        for i in places:
            text = re.sub(rf"(?i)(?<=\d) *{re.escape(units[i])}$", "", plain_text(row[i]))
            if measured and (match := _WITH_UNIT.fullmatch(text)):
                text = match[1]
                said[i].add(match[2])
            cells.append(_Cell(f"{path}, line {number}, {header[i]}", text))
    given = {
        i: cell
        for i, cell in enumerate(cells)
        if not (measured and cell.text.casefold() in _MISSING)
    }
    table = np.full((len(cells) // len(names), len(names)), np.nan)
    for column in range(len(names)):
        own = {i: cell for i, cell in given.items() if i % len(names) == column}
        # Programs may write a column of small times in their own way, whatever the locale.
        decimal = _decimal_mark([*(own.values() if measured else ()), *given.values()], separator)
        table.flat[list(own)] = list(_numbers(list(own.values()), decimal))
    others = [name for index, name in enumerate(header) if name and index not in places]
    found = {name: {*map(_micro, said[i])} - {""} for name, i in zip(names, places, strict=True)}
    return Sheet(dict(zip(names, table.T, strict=True)), others, found)


def _lines(path: Path) -> list[str]:
    if not path.is_file():
        raise InputError(f"{path}: no such file")
    with path.open("rb") as file:
        raw = file.read(limits.MAX_SHEET_BYTES + 1)
    if len(raw) > limits.MAX_SHEET_BYTES:
        raise LimitError(f"{path} is too large: the limit is {limits.MAX_SHEET_BYTES >> 20} MiB")
    try:
        if raw.startswith((b"PK\3\4", b"\xd0\xcf")) or "\0" in (text := decode(raw)):
            raise UnicodeError
    except UnicodeError:
        raise InputError(f"{path} is not a text file: save it as CSV") from None
    return re.split(r"\r\n?|\n", text.replace("\ufeff", "").rstrip("\x1a"))


def _split(line: str, separator: str) -> list[str]:
    line = line.replace("\t", " ").strip() if separator == " " else line
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell of enormous length
        cells = [line[:100]]
    return [cell.strip() for cell in cells]


def _key(name: str) -> str:
    name = _IN_HEADER.sub(lambda match: f"_{_unit(match[0])}", name.lstrip("#' ").strip("' "))
    return re.sub(r"[\s_-]+", "_", _micro(name).casefold())


def _micro(text: str) -> str:
    return re.sub("[µμ]", "u", text)


def _unit(name: str) -> str:
    """As in "time (µs)", "time [µs]" or "time / µs"."""
    match = _IN_HEADER.search(name.strip("' "))
    return next(filter(None, match.groups())).strip() if match else ""


def _alike(cell: str, name: str, measured: bool) -> bool:
    """A measured column may be named without its unit."""
    stem, _, last = _key(cell).rpartition("_")
    has_unit = _unit(cell) or last in _TIMES
    return _key(cell) == _key(name) or bool(measured and has_unit and stem == _key(name))


def _header(
    path: Path, lines: list[str], names: Sequence[str], measured: bool
) -> tuple[int, str, list[str]]:
    """The first line that has all the `names`: its index, its separator and its cells."""
    nearest = list(names)
    for index, line in enumerate(lines[:200]):
        for separator in _SEPARATORS:
            cells = _split(line.removeprefix("#"), separator)
            missing = [n for n in names if not any(_alike(c, n, measured) for c in cells[:_MOST])]
            if not missing:
                return index, separator, cells
            nearest = min(nearest, missing, key=len)
    raise InputError(
        f"{path} has no column {', '.join(nearest)}: its header must name {', '.join(names)}"
    )


def _place(path: Path, header: list[str], name: str, measured: bool) -> int:
    alike = [index for index, cell in enumerate(header) if _alike(cell, name, measured)]
    if len(found := [index for index in alike if header[index] == name] or alike) > 1:
        listed = ", ".join(header[index] for index in found)
        raise InputError(f"{path} has {len(found)} columns called {name}: {listed}")
    return found[0]


def _bare(cell: _Cell) -> str:
    return re.sub(r"^\((.*)\)$", r"-\1", cell.text.translate(_GAPS))


def _numbers(cells: list[_Cell], decimal: str) -> Iterator[float]:
    for cell, text in zip(cells, map(_bare, cells), strict=True):
        other = re.escape(",."[decimal == ","])
        is_grouped = re.match(rf"[+-]?[1-9]\d{{0,2}}({other}\d{{3}})+(?![\d]|{other})", text)
        plain = (re.sub(other, "", text) if is_grouped else text).translate({ord(decimal): "."})
        is_stray = re.search(other, text) and not is_grouped
        if is_stray or not _PLAIN.fullmatch(plain) or not np.isfinite(float(plain)):
            said = f"{cell.text[:40]!r} is not a number" if cell.text else "the cell is empty"
            raise InputError(f"{cell.place}: {said}")
        yield float(plain)


def _decimal_mark(cells: list[_Cell], separator: str) -> str:
    """From the first number that can be read in one way only."""
    for text in map(_bare, cells):
        marks = re.findall("[.,]", text)
        if len(marks) > 1:
            return marks[-1] if len({*marks}) > 1 else ".,"[marks[0] == "."]
        if marks and not re.fullmatch(r"[+-]?[1-9]\d{0,2}[.,]\d{3}", text):
            return marks[0]
    for cell, text in zip(cells, map(_bare, cells), strict=True):
        if "," in text or ("." in text and separator == ";"):
            raise InputError(
                f"{cell.place}: {cell.text!r} may have a decimal mark or a thousands separator. "
                "Save the numbers without separators, or with another number of decimals"
            )
    return "."
