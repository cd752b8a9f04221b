"""What a kind of protection adds to the terminal's output and to the report."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qecnet.protection.parameters import grouped
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme
from qecnet.systems.operators import first_element
from qecnet.units import show_column, show_value


class Table(NamedTuple):
    """A table of text, for the terminal and the report.

    Attributes:
        title: above it.
        note: below it.
        rows: each maps the name of a column to its cell.
    """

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

    Example:
        >>> import qutip
        >>> from qecnet import Scheme, analysis, codes
        >>> loss = [qutip.destroy(2)]  # a bare qubit with T₁ = 1 µs
        >>> qubit = Scheme([2], 0.1, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> modes, channels = analysis.Sections(qubit).hardware()
        >>> channels.rows
        [{'channel': 'storage.loss', 'rate/2π': '159.2 kHz', '1/rate': '1 µs'}]
    """

    def __init__(self, scheme: Scheme) -> None:
        self.scheme = scheme

    def hardware(self) -> list[Table]:
        """Describe the hardware.

        Returns:
            Tables of its modes and its decay channels.
        """
        scheme, modes = self.scheme, []
        for index, name in enumerate(scheme.mode_names()):
            role = " (storage)" if index in scheme.storage else ""
            modes.append({"mode": name + role, "levels": str(scheme.dims[index])})
        rates = [abs(first_element(jump)) ** 2 for jump in scheme.slices()[0][1]]
        times = show_column([1 / rate if rate else math.inf for rate in rates], "us")
        columns = zip(scheme.channel_names(), show_column(rates, "rad/us"), times, strict=True)
        channels = [{"channel": name, "rate/2π": rate, "1/rate": t} for name, rate, t in columns]
        note = "A jump operator is √rate times an operator whose first element is 1, such as a."
        return [Table("Modes", "", modes), Table("Channels", note, channels)]

    def knobs(self) -> Table:
        """Describe the settings to apply to the hardware.

        Returns:
            A table with a row for each knob.
        """
        roles = grouped(self.scheme.protection.parameters(), "role")
        knobs = {key: p for role in roles if role != "hardware" for key, p in roles[role].items()}
        texts = {key: show_value(p.value, p.unit) for key, p in knobs.items()}
        for unit, alike in grouped(knobs, "unit").items():
            if unit in ("us", "rad/us"):
                column = show_column([np.ravel(p.value) for p in alike.values()], unit)
                texts.update(zip(alike, column, strict=True))
        return Table("Knobs", "", [{"knob": key, "value": text} for key, text in texts.items()])

    def origins(self) -> dict[str, str]:
        """Say where the scheme and the numbers of its hardware come from, as far as is known.

        Returns:
            Lines of text, by their labels.
        """
        return {"Made by": self.scheme.origin} if self.scheme.origin else {}

    def parameter_names(self) -> dict[str, str]:
        """Name the parameters whose keys do not say what they are.

        Returns:
            A name for a reader, by the key among the sensitivities.
        """
        return {}

    def plots(self) -> list[Plot]:
        """Draw the settings.

        Returns:
            The figures that this kind adds to the report.
        """
        return []

    def export(self, folder: Path) -> None:
        """Write the files that a laboratory needs to run the scheme.

        Args:
            folder: of the run or the report.
        """

    def lines(self) -> dict[str, str]:
        """Describe the settings for a terminal.

        Returns:
            Lines of text, by their labels.
        """
        return {}

    def facts(self, results: dict[str, Any]) -> dict[str, str]:
        """Describe the results that only this kind has.

        Args:
            results: of `evaluate`.

        Returns:
            Lines of text, by their labels.
        """
        return {}

    def checks(self, results: dict[str, Any]) -> dict[str, str]:
        """Describe the checks that only this kind has.

        Args:
            results: of `evaluate`, or a run's summary.

        Returns:
            Lines of text, by their labels.
        """
        return {}


def sections_of(scheme: Scheme) -> Sections:
    return (kind_of(scheme.protection).sections or Sections)(scheme)
