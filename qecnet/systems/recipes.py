"""How a system was made, in a form that a file can keep, so that it can be made larger."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from qecnet.errors import InputError

BUILDERS: dict[str, Callable[..., Any]] = {}  # each takes the dims, and a recipe's keywords


@dataclass(frozen=True)
class Recipe:
    builder: str
    keywords: dict[str, Any]

    def __call__(self, dims: Sequence[int]) -> Any:
        try:
            return BUILDERS[self.builder](dims, **self.keywords)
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
