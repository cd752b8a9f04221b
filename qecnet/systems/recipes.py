"""How a system was made, in a form that a file can keep, so that it can be made larger."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qecnet.errors import InputError

# By name, each function that makes a system, and the keyword that sets each mode's levels.
BUILDERS: dict[str, tuple[Callable[..., Any], dict[int, str]]] = {}


@dataclass(frozen=True)
class Recipe:
    builder: str
    keywords: dict[str, Any]

    def __call__(self, dims: Sequence[int]) -> Any:
        try:
            build, size_keys = BUILDERS[self.builder]
            sizes = {key: dims[mode] for mode, key in size_keys.items() if mode < len(dims)}
            return build(**self.keywords | sizes)
        except (KeyError, TypeError) as error:
            raise InputError(f"the recipe of the system is unknown or damaged: {error}") from None

    def to_json(self) -> str:
        return json.dumps(vars(self), default=lambda value: value.tolist())

    @classmethod
    def from_json(cls, text: str) -> "Recipe":
        try:
            return cls(**json.loads(text))
        except (ValueError, TypeError, RecursionError) as error:
            raise InputError(f"the recipe of the system is damaged: {error}") from None
