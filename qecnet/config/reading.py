"""Reading TOML in any common encoding, and explaining what is wrong with it."""

import re
import tomllib
import typing
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from qecnet.config.hints import suggestion
from qecnet.errors import InputError, LimitError
from qecnet.inputs import limits
from qecnet.inputs.text import decode

_Schema = TypeVar("_Schema", bound=BaseModel)
_MOST_ERRORS = 5
_MOST_DEPTH = 12  # no setting needs more than 5
_STRING_OR_COMMENT = re.compile(
    r'"""(?:\\.?|[^\\])*?(?:"{3,5}|\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:\\.|[^"\\\n])*"?'
    r"|'[^'\n]*'?"
    r"|#[^\n]*",
    re.DOTALL,
)


def toml_text(path: Path) -> str:
    with path.open("rb") as file:
        raw = file.read(limits.MAX_CONFIG_BYTES + 1)
    if len(raw) > limits.MAX_CONFIG_BYTES:
        raise LimitError(f"{path} is too large for a config: the limit is 1 MiB")
    try:
        return re.sub(r"\r\n?", "\n", decode(raw)).replace("\u00a0", " ").rstrip("\x1a")
    except UnicodeDecodeError:
        raise InputError(f"{path} is not a TOML text file") from None


def read_toml(path: Path) -> dict[str, Any]:
    if not (text := toml_text(path)).strip():
        raise InputError(f"{path} is empty")
    check_depth(text, str(path))
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}{_hint(text, error)}") from None


def check_depth(text: str, place: str) -> None:
    """Refuse deep nesting before it is parsed, which would take quadratic time and memory."""
    depth = parts = 0
    for sign in re.findall(r"[][{}.=,\n]", _STRING_OR_COMMENT.sub("", text)):
        depth += (sign in "[{") - (sign in "]}")
        parts = parts + 1 if sign == "." else 0
        if max(depth, parts + 1) > _MOST_DEPTH:
            what = "a key of more dotted parts" if parts else "lists or tables nested deeper"
            raise LimitError(f"{place} has {what} than the limit on depth, which is {_MOST_DEPTH}")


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
    elif re.search(r"=\s*[−–—]", line):
        cure = "Use a plain hyphen for minus, or put the value in quotes."
    elif "\\" in line:
        cure = "Write paths with / or within single quotes."
    elif re.search(r"=\s*[^\"'\[]*([^\W\d]|%)", line):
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
        return f"{key}: unknown key{_cure(dotted_keys(schema), problem['loc'], problem['input'])}"
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}".removeprefix(": ")
    if problem["type"] == "missing":
        return f"{key}: is missing"
    if problem["type"] == "tuple_type":
        return f"{key}: must be a list{', written as [[shifts]]' * (key == 'shifts')}"
    if problem["type"] in ("model_type", "dict_type"):
        return f"{key}: must be a table, such as [{key}]"
    return f"{key}: {problem['msg'].removeprefix('Input ')}, but is {problem['input']!r}"


def _cure(known: list[str], place: tuple[Any, ...], value: Any) -> str:
    """For an unknown key. Its `place` is not split at dots, since a user's name may hold some."""
    *parents, last = map(str, place)
    tables = [key.split(".") for key in known if "*" in key and key.count(".") == len(parents)]
    siblings = [
        ".".join([*parents, name])
        for *table, name in tables
        if all(part in ("*", parent) for part, parent in zip(table, parents, strict=True))
    ]
    if siblings and len(parents) == 2 and isinstance(value, dict):
        return f'; a name with a dot needs quotes, as in [{parents[0]}."{parents[1]}.{last}"]'
    if len(parents) <= 2 and last in {"source", "seed"} & set(known):
        return "; it belongs at the top of the file, before the first table"
    return suggestion(".".join([*parents, last]), siblings or [k for k in known if "*" not in k])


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
