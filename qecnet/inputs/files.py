"""Writing files so that a crash never leaves half of one, and reading archives safely."""

import csv
import json
import os
import re
import zipfile
from collections.abc import Iterable, Mapping, Sequence
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import numpy as np

from qecnet.errors import InputError, LimitError
from qecnet.inputs import limits

PathLike = str | os.PathLike[str]

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.ASCII | re.IGNORECASE)


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Replace `path` whole or not at all, whatever kills the process or fills the disk."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{os.getpid()}.qecnet-draft")
    try:
        with draft.open("wb") as file:
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def remove_drafts(folder: Path) -> None:
    """Delete the drafts of interrupted saves. Only for a folder that nothing else writes to."""
    for draft in folder.glob(".*.qecnet-draft"):
        draft.unlink()


def write_json(path: PathLike, data: Any) -> None:
    write_atomically(path, json.dumps(data, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_csv(
    path: PathLike,
    columns: Sequence[str],
    rows: Iterable[Mapping[str, Any]],
    remarks: Sequence[str] = (),
) -> None:
    """Write a table that a spreadsheet and a script both read as it is meant.

    A spreadsheet needs a byte-order mark to read UTF-8, but a script may take that mark for part
    of the first column's name. So it is written only for a user's name that is not ASCII, and
    never for the columns of `remarks`.
    """
    lines = [columns, *([row[key] for key in columns] for row in rows)]
    named = [index for index, key in enumerate(columns) if key not in remarks]
    symbols = {s for line in lines for i in named if isinstance(line[i], str) for s in line[i]}
    table = StringIO()
    csv.writer(table).writerows(map(_cell, line) for line in lines)
    is_plain = all(symbol.isascii() for symbol in symbols - {"µ"})  # a unit is no name
    write_atomically(path, table.getvalue().encode("utf-8" if is_plain else "utf-8-sig"))


def _cell(value: Any) -> Any:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula and not _NUMBER.fullmatch(value.strip()) else value


def write_arrays(path: PathLike, arrays: Mapping[str, Any]) -> None:
    buffer = BytesIO()
    np.savez_compressed(buffer, **arrays)
    write_atomically(path, buffer.getvalue())


def check_archive(path: Path, kind: str) -> None:
    """Refuse a missing, damaged or oversized zip archive before anything is unpacked from it."""
    if not path.is_file():
        raise InputError(f"{path}: no such {kind} file")
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
            damaged = size <= limits.MAX_DATA_BYTES and archive.testzip() is not None
    except PermissionError:
        raise
    except Exception:  # zipfile and zlib raise many kinds on damaged input
        raise InputError(f"{path} is not a {kind} file, or is truncated or damaged") from None
    if damaged:
        raise InputError(f"{path} is damaged: its checksum does not match")
    if size > limits.MAX_DATA_BYTES:
        raise LimitError(
            f"{path} unpacks to {size / 2**30:.1f} GiB; the limit for a {kind} is "
            f"{limits.MAX_DATA_BYTES / 2**30:.0f} GiB"
        )


def check_version(path: Path, found: Any, newest: int) -> None:
    if not isinstance(found, int | float) or found != found // 1 or found < 1:
        raise InputError(f"{path}: format_version must be a positive whole number, not {found!r}")
    if found > newest:
        raise InputError(
            f"{path} has format version {found}, and this qecnet reads up to {newest}. "
            "Upgrade qecnet to open it."
        )


def read_arrays(path: Path, kind: str, newest: int, required: list[str]) -> dict[str, np.ndarray]:
    """The arrays of a versioned `.npz` file. Pickled objects are refused."""
    check_archive(path, kind)
    try:
        with np.load(path, allow_pickle=False) as archive:
            arrays = {key: np.asarray(archive[key]) for key in archive.files}
    except (ValueError, OSError, MemoryError, EOFError) as error:
        raise InputError(f"{path} is not a {kind} file of plain arrays: {error}") from None
    if "format_version" in arrays:
        version = arrays["format_version"]
        check_version(path, version.item() if version.size == 1 else version, newest)
    if missing := [key for key in ["format_version", *required] if key not in arrays]:
        raise InputError(f"{path} is not a {kind} file: it lacks {', '.join(missing)}")
    return arrays
