"""How the reference reads a docstring. `zensical.toml` gives this extension to mkdocstrings."""

import re
from typing import Any

import griffe

_CODE_OR_INDICES = re.compile(r"`[^`]*`|(\]\[)")


class PlainDocstrings(griffe.Extension):
    """Docstrings are written for `help`. This marks up what Markdown would misread in them."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if not obj.docstring:
            return
        # Griffe shows a doctest as code only under the heading "Examples:".
        text = re.sub(r"(?m)^Example:$", "Examples:", obj.docstring.value)
        prose, heading, examples = text.partition("\nExamples:\n")
        # Indices such as [n][k] would be taken for a link.
        prose = _CODE_OR_INDICES.sub(lambda match: r"\]\[" if match[1] else match[0], prose)
        obj.docstring.value = prose + heading + examples


class DescribedAttributes(griffe.Extension):
    """An attribute is shown where a docstring describes it, and not as the line that sets it."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        self._hide(pkg)

    def _hide(self, parent: griffe.Object) -> None:
        for name, member in list(parent.members.items()):
            if isinstance(member, griffe.Module | griffe.Class):
                self._hide(member)
            elif parent.is_class and isinstance(member, griffe.Attribute):
                is_field = "__init__" not in parent.members  # as in a dataclass
                if not (member.docstring or is_field or "property" in member.labels):
                    parent.del_member(name)
