"""What release 0.2 wrote and offered, as tests/fixtures records it."""

import json
from pathlib import Path

FIXTURES = Path(__file__).parent / "fixtures"
FILES = FIXTURES / "files-0.2"
# Attributes of built objects, command lines, and the keys of results and of a state_dict.
INTERFACE = json.loads((FIXTURES / "interface-0.2.json").read_text("utf-8"))
# What the release itself reached when it resumed each interrupted folder in FILES.
RESUMED = json.loads((FILES / "resumed.json").read_text("utf-8"))


def dotted_keys(value):
    """Every key of nested JSON, as "outer.inner". The items of a list share their keys."""
    if isinstance(value, list):
        return {key for item in value for key in dotted_keys(item)}
    if isinstance(value, dict):
        return {*value, *(f"{key}.{inner}" for key in value for inner in dotted_keys(value[key]))}
    return set()
