"""Finding a config, following its `extends`, and applying overrides."""

import copy
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from qecnet.config.error_bars import Place, set_errors_aside
from qecnet.config.hints import suggestion
from qecnet.config.reading import check_depth, dotted_keys, read_toml, validate
from qecnet.config.schema import FORMAT_VERSION, Config, flattened, schema_for
from qecnet.config.system import ALTERNATIVES
from qecnet.devices.parts import ALTERNATIVES as OF_MODES
from qecnet.devices.parts import BOUNDS
from qecnet.errors import InputError
from qecnet.inputs import files
from qecnet.objectives.registry import FAMILIES

_PRESETS = Path(__file__).parent.parent / "presets"
_DEFAULTS = _PRESETS / "distance2.toml"
_OF_OBJECTIVES = Path(__file__).with_name("objective-defaults.toml")
_FILE_KEYS = [("training", "init"), ("system", "file")]  # relative to the config that names them
_KEY_PART = re.compile(r"""'([^']*)'|"([^"]*)"|([^.]+)""")
_ASSIGNMENT = re.compile(r"""((?:"[^"]*"|[^=])*+)=(.*)""", re.DOTALL)


def preset_names() -> list[str]:
    """List the configs that come with qecnet.

    Returns:
        The names that `load_config` takes in place of a file, sorted.

    Example:
        >>> from qecnet.config import preset_names
        >>> "distance2" in preset_names()
        True
    """
    return sorted(path.stem for path in _PRESETS.glob("*.toml"))


def load_config(
    source: files.PathLike = "distance2", overrides: Mapping[str, Any] | None = None
) -> Config:
    """Read and check a config.

    Args:
        source: the name of a preset, a TOML file, or a run folder.
        overrides: values by dotted key, written as in a file. A key may leave out its section if
            only one section has it.

    Returns:
        The config with its defaults filled in, rates in rad/µs and times in µs.

    Raises:
        InputError: naming the keys that are unknown or wrong.

    Example:
        >>> from qecnet.config import load_config
        >>> config = load_config("distance2", {"cutoff": 10, "system.loss": "1 MHz"})
        >>> config.system.cutoff, round(config.system.loss, 4)  # 2π × 1 MHz
        (10, 6.2832)
    """
    data = _with_ancestors(_find(str(source), Path()), [], _objective_in(overrides or {}))
    return _overridden(data, overrides, str(source))


def config_of(tables: dict[str, Any], overrides: Mapping[str, Any] | None = None) -> Config:
    """As `load_config`, from tables that are already read."""
    objective = _objective_in(overrides or {}) or _objective_in(tables)
    data = _extend(_defaults(tables, objective), copy.deepcopy(tables))
    return _overridden(data, overrides, "the config")


def _defaults(tables: dict[str, Any], objective: str) -> dict[str, Any]:
    return _for_objective(schema_for(tables).defaults(read_toml(_DEFAULTS)), objective)


def _for_objective(defaults: dict[str, Any], objective: str) -> dict[str, Any]:
    return merge(defaults, read_toml(_OF_OBJECTIVES).get(objective, {}))


def _objective_in(settings: Mapping[str, Any]) -> str:
    """That which these tables or overrides name, if any."""
    flat = flattened(dict(settings))
    return str(flat.get("model.objective", flat.get("objective", ""))).strip().lower()


def _overridden(data: dict[str, Any], overrides: Mapping[str, Any] | None, source: str) -> Config:
    before = data
    for key, value in (overrides or {}).items():
        change = _nested(data, _key_parts(key, data), value)
        data = _extend(data, _anchor_paths(change, Path.cwd()))
    _check_names(before, data)
    source += " with its overrides" * bool(overrides)
    return validate(schema_for(data), set_errors_aside(data, source), source)


def _check_names(before: dict[str, Any], after: dict[str, Any]) -> None:
    """A mode or a drive that overrides only begin to describe is a mistyped name."""
    required = {"modes": [{"levels", "frequency"}], "drives": [{key} for key in BOUNDS]}
    for table, choices in required.items():
        old, new = before.get(table), after.get(table)
        if not (isinstance(old, dict) and isinstance(new, dict)):
            continue
        for name in new.keys() - old.keys():
            if isinstance(new[name], dict) and not any(k <= new[name].keys() for k in choices):
                raise InputError(f"{table} has no {name!r} to change; there are {', '.join(old)}")


def default_settings(config: Config) -> dict[str, Any]:
    """The default of each key of `Config.flat`, for a file of the same kind."""
    usual = _for_objective(config.defaults(read_toml(_DEFAULTS)), config.model.objective)
    own = flattened(usual).items()
    return load_config().flat() | {k: tuple(v) if isinstance(v, list) else v for k, v in own}


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """From "key=value" texts. A value is TOML, or else plain text."""
    parsed = {}
    for assignment in assignments:
        if not (match := _ASSIGNMENT.fullmatch(assignment)):
            raise InputError(
                f"--set needs key=value, such as system.cutoff=10, but got {assignment.strip()!r}"
            )
        parsed[match[1].strip()] = parse_value(match[2].strip())
    return parsed


def parse_value(text: str) -> Any:
    if text.lstrip().startswith(("[", "{")):
        check_depth(text, "a value")
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def _find(name: str, folder: Path) -> Path:
    if name.strip().lower() in preset_names():
        return _PRESETS / f"{name.strip().lower()}.toml"
    path = folder / Path(name).expanduser()
    if path.is_dir():
        path /= "config.toml"
    if not path.exists():
        raise InputError(
            f"{name} is neither a config file nor a preset ({', '.join(preset_names())})"
            + suggestion(name, preset_names())
        )
    return path


def _with_ancestors(path: Path, descendants: list[Path], objective: str) -> dict[str, Any]:
    if path.resolve() in descendants or len(descendants) > 32:
        raise InputError(f"{path}: `extends` goes round in a circle")
    data = _anchor_paths(read_toml(path), path.absolute().parent)
    files.check_version(path, data.get("format_version", 1), FORMAT_VERSION)
    objective = objective or _objective_in(data)
    if path == _DEFAULTS:
        return _for_objective(data, objective)
    parent = _find(str(data.pop("extends", _DEFAULTS.stem)), path.parent)
    if parent == _DEFAULTS:
        return _extend(_defaults(data, objective), data)
    return _extend(_with_ancestors(parent, [*descendants, path.resolve()], objective), data)


def place_of(key: str, tables: dict[str, Any]) -> Place:
    """The keys and indices that lead to the value which `--set` would change."""
    parts, place, table = _key_parts(key, tables), [], tables
    while parts:
        count = _name_length(table, parts)
        part: Any = ".".join(parts[:count])
        is_index = isinstance(table, list | tuple) and part.isdecimal() and int(part) < len(table)
        if not (is_index or (isinstance(table, dict) and part in table)):
            known = list(table) if isinstance(table, dict) else []
            raise InputError(f"the config has no value {key}{suggestion(part, known)}")
        place.append(part := int(part) if is_index else part)
        table, parts = table[part], parts[count:]
    return tuple(place)


def _name_length(base: Any, parts: list[str]) -> int:
    """A user's name may hold dots, so the longest that exists is taken."""
    names = base if isinstance(base, dict) else ()
    return max((n for n in range(1, len(parts)) if ".".join(parts[:n]) in names), default=1)


def _nested(base: Any, parts: list[str], value: Any) -> Any:
    """The nested change that sets `value` at that key of `base`. A number indexes a list."""
    if not parts:
        return value
    count = _name_length(base, parts)
    key, rest = ".".join(parts[:count]), parts[count:]
    if not (isinstance(base, list) and key.isdecimal()):
        return {key: _nested(base.get(key) if isinstance(base, dict) else None, rest, value)}
    if (index := int(key)) >= len(base):
        raise InputError(f"there is no item {index} in a list of {len(base)}: they count from 0")
    item = _nested(base[index], rest, value)
    item = merge(base[index], item) if rest and isinstance(base[index], dict) else item
    return [*base[:index], item, *base[index + 1 :]]


def _anchor_paths(data: dict[str, Any], folder: Path) -> dict[str, Any]:
    for section, key in _FILE_KEYS:
        table = data.get(section)
        if isinstance(table, dict) and isinstance(table.get(key), str):
            path = folder / Path(table[key]).expanduser()
            table[key] = path if path.exists() else table[key]
    steps = cycle.get("steps") if isinstance(cycle := data.get("cycle"), dict) else None
    for step in steps if isinstance(steps, list) else ():
        if isinstance(step, dict) and isinstance(step.get("waveform"), str):
            step["waveform"] = folder / Path(step["waveform"]).expanduser()
    curves = fit.get("curves") if isinstance(fit := data.get("fit"), dict) else None
    for curve in curves if isinstance(curves, list) else ():
        if isinstance(curve, dict) and isinstance(curve.get("file"), str):
            curve["file"] = folder / Path(curve["file"]).expanduser()
    return data


def _extend(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """`merge`, after dropping the keys that the changes replace, as `t1` replaces `loss`."""
    base = copy.deepcopy(base)
    places = [(base.get("system"), changes.get("system"), ALTERNATIVES)]
    places.append((base.get("model"), changes.get("model"), [("code", "words")]))
    for table, pairs in (("modes", OF_MODES), ("drives", [BOUNDS])):
        if isinstance(parts := changes.get(table), dict) and isinstance(base.get(table), dict):
            places += [(base[table].get(name), new, pairs) for name, new in parts.items()]
    for old, new, pairs in places:
        if isinstance(old, dict) and isinstance(new, dict):
            replaced = [pair[1 - i] for pair in pairs for i in (0, 1) if pair[i] in new]
            usual = "oscillator_with_ancilla"
            is_other = "family" in new and str(new["family"]).lower() != old.get("family", usual)
            for key in list(old) if "file" in new or is_other else replaced:
                old.pop(key, None)
            if "objective" in new:  # the key that went with another objective
                for name, (key, _) in FAMILIES.items():
                    if str(new["objective"]).lower() != name == old.get("objective"):
                        old.pop(key, None)
            if isinstance(new.get("words"), list) and new["words"]:
                old["logical_dim"] = len(new["words"])
    return merge(base, changes)


def merge(base: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    merged = dict(base)
    for key, value in changes.items():
        both_tables = isinstance(value, dict) and isinstance(base.get(key), dict)
        merged[key] = merge(base[key], value) if both_tables else value
    return merged


def _key_parts(key: str, data: dict[str, Any]) -> list[str]:
    """The parts of its full key. As in TOML, a part may be in quotes."""
    check_depth(key, "an override")
    parts = ["".join(groups) for groups in _KEY_PART.findall(key)] or [key]
    unquoted = ".".join(parts)
    return [*_full_key(unquoted, data).removesuffix(unquoted).split(".")[:-1], *parts]


def _full_key(key: str, data: dict[str, Any]) -> str:
    """A key may leave out its section, where only one section has it."""
    keys = dotted_keys(schema_for(data))
    known = [full for full in keys if "*" not in full]
    for table, names in data.items():
        each = [full for full in keys if full.startswith(f"{table}.*.") and isinstance(names, dict)]
        known += [full.replace("*", name, 1) for full in each for name in names]
    matches = [full for full in known if full.endswith(f".{key}")]
    if key not in known and len(matches) > 1:
        raise InputError(f"{key} could be {' or '.join(matches)}: say which")
    return matches[0] if key not in known and matches else key
