"""What a kind of protection adds to the terminal's output and to the report."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from qecnet.protection.parameters import grouped
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme
from qecnet.systems.operators import first_element
from qecnet.units import show_rate, show_time, show_value


class Table(NamedTuple):
    """Text to show: a `title`, a `note` below it, and `rows` that map each column to its cell."""

    title: str
    note: str
    rows: list[dict[str, str]]


class Plot(NamedTuple):
    """A figure of the report.

    Attributes:
        name: of its files.
        caption: below it.
        panels: functions that each draw on an `ax`.
        size: the width and the height of one panel, in inches.
        across: the most panels in a row.
    """

    name: str
    caption: str
    panels: list[Callable]
    size: tuple[float, float] = (4.5, 3.2)
    across: int = 2


class Sections:
    """The parts of a report that differ between kinds. These defaults follow from the parameters.

    Args:
        scheme: that is reported on.
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme

    def hardware(self) -> list[Table]:
        """What the scheme runs on."""
        scheme, modes, channels = self.scheme, [], []
        for index, name in enumerate(scheme.mode_names()):
            role = " (storage)" if index in scheme.storage else ""
            modes.append({"mode": name + role, "levels": str(scheme.dims[index])})
        for name, jump in zip(scheme.channel_names(), scheme.slices()[0][1], strict=True):
            rate = abs(first_element(jump)) ** 2
            time = show_time(1 / rate) if rate else "∞"
            channels.append({"channel": name, "rate/2π": show_rate(rate), "1/rate": time})
        note = "Each rate is that of the operator's first element."
        return [Table("Modes", "", modes), Table("Channels", note, channels)]

    def knobs(self) -> Table:
        """What to play."""
        roles = grouped(self.scheme.protection.parameters(), "role")
        knobs = [item for role in roles if role != "hardware" for item in roles[role].items()]
        rows = [{"knob": key, "value": show_value(p.value, p.unit)} for key, p in knobs]
        return Table("Knobs", "", rows)

    def plots(self) -> list[Plot]:
        """Figures of what is played."""
        return []

    def export(self, folder: Path) -> None:
        """Write what a laboratory needs into a run's or a report's `folder`."""

    def lines(self) -> dict[str, str]:
        """What is played, in words, for a terminal."""
        return {}

    def facts(self, results: dict[str, Any]) -> dict[str, str]:
        """The kind's own `results` of `evaluate`, in words."""
        return {}

    def checks(self, results: dict[str, Any]) -> dict[str, str]:
        """The kind's own checks in words, from the `results` of `evaluate` or a run's summary."""
        return {}


def sections_of(scheme: Scheme) -> Sections:
    return (kind_of(scheme.protection).sections or Sections)(scheme)
