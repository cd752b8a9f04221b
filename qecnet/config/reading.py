"""Reading TOML in any common encoding, and explaining what is wrong with it."""

import codecs
import difflib
import re
import tomllib
import typing
from fnmatch import fnmatch
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from qecnet.errors import InputError, LimitError
from qecnet.inputs import limits

_Schema = TypeVar("_Schema", bound=BaseModel)
_MOST_ERRORS = 5


def decode(raw: bytes) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32")
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16")
    if b"\0" in raw[:2]:  # UTF-16 without a mark: TOML begins with an ASCII character
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        return raw.decode("cp1252")


def read_toml(path: Path) -> dict[str, Any]:
    with path.open("rb") as file:
        raw = file.read(limits.MAX_CONFIG_BYTES + 1)
    if len(raw) > limits.MAX_CONFIG_BYTES:
        raise LimitError(f"{path} is too large for a config: the limit is 1 MiB")
    try:
        text = re.sub(r"\r\n?", "\n", decode(raw)).replace("\u00a0", " ").rstrip("\x1a")
        if not text.strip():
            raise InputError(f"{path} is empty")
        return tomllib.loads(text)
    except (UnicodeDecodeError, RecursionError):
        raise InputError(f"{path} is not a TOML text file") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, error)}") from None


def _hint(text: str, error: Exception) -> str:
    """The line at fault, and the likeliest correction."""
    place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1 if place else -1].strip()[:100]
    if not line.replace("\t", " ").isprintable():
        return ""
    cure = ""
    if re.search("[“”‘’]", line):
        cure = 'Use straight quotes: "…".'
    elif re.search(r"=\s*[-+]?\d+,\d", line):
        cure = "Use a decimal point, not a comma."
    elif "\\" in line:
        cure = "Write paths with / or within single quotes."
    elif re.search(r"=\s*[^\"'\[]*[^\W\d]", line):
        cure = 'Text and quantities need quotes, as in "0.1 MHz"; true and false are lower case.'
    return f"\n  {line}\n  {cure}".rstrip()


def validate(schema: type[_Schema], data: dict[str, Any], source: str) -> _Schema:
    try:
        return schema.model_validate(data)
    except ValidationError as error:
        lines = [_explain(schema, problem) for problem in error.errors()[:_MOST_ERRORS]]
        raise InputError(f"in {source}:\n  " + "\n  ".join(lines)) from None


def _explain(schema: type[BaseModel], problem: Any) -> str:
    key = ".".join(str(part) for part in problem["loc"])
    if problem["type"] == "extra_forbidden":
        parent, known = key.rpartition(".")[0], dotted_keys(schema)
        beside = [k.rpartition(".") for k in known if "*" in k and k.count(".") == key.count(".")]
        siblings = [f"{parent}.{last}" for at, _, last in beside if fnmatch(parent, at)]
        choices = siblings or [k for k in known if "*" not in k]
        return f"{key}: unknown key{suggestion(key, choices)}"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    if problem["type"] == "missing":
        return f"{key}: is missing"
    if problem["type"] == "tuple_type":
        return f"{key}: must be a list{', written as [[shifts]]' * (key == 'shifts')}"
    if problem["type"] in ("model_type", "dict_type"):
        return f"{key}: must be a table, such as [{key}]"
    return f"{key}: {problem['msg'].removeprefix('Input ')}, but is {problem['input']!r}"


def dotted_keys(schema: type[BaseModel]) -> list[str]:
    """A * stands for a name of the user's, or for a place in a list."""

    def within(annotation: Any) -> list[str]:
        arguments = typing.get_args(annotation)
        if not arguments and isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return [f".{key}" for key in dotted_keys(annotation)]
        star = ".*" * (typing.get_origin(annotation) in (dict, tuple))
        return [star + key for argument in arguments for key in within(argument)]

    return [
        (field.alias or name) + rest
        for name, field in schema.model_fields.items()
        for rest in ("", *within(field.annotation))
    ]


def suggestion(word: str, choices: list[str]) -> str:
    """Prefers a choice with the same last part, for a key that is in the wrong section."""
    last = word.lower().rpartition(".")[2]
    lasts = [choice.rpartition(".")[2] for choice in choices]
    swapped = [each for each in lasts if sorted(each) == sorted(last)]
    endings = difflib.get_close_matches(last, swapped or lasts, 1, 0.6)
    pool = [choice for choice in choices if choice.rpartition(".")[2] in endings]
    near = difflib.get_close_matches(word.lower(), pool, 1, 0.0)
    return f"; did you mean {near[0]}?" if near else ""
