"""What the commands print."""

import shlex
from pathlib import Path
from typing import Any

from rich.console import Console

from qecnet.scheme import Scheme
from qecnet.training.meter import make_console
from qecnet.workflows.describing import describe_device, describe_words, format_word, verdict

__all__ = ["format_word", "make_console", "print_facts", "print_summary", "print_table", "verdict"]


def print_facts(console: Console, facts: dict[str, str], warnings: list[str]) -> None:
    width = max(map(len, facts))
    for name, text in facts.items():
        console.print(f"{name:{width}}  {_printable(text)}")
    for warning in warnings:
        console.print(f"warning: {warning}", style="yellow")


def print_table(console: Console, rows: list[dict[str, str]]) -> None:
    """In plain columns, which are never cut to the width of a terminal."""
    lines = [list(map(_printable, line)) for line in (rows[0], *(row.values() for row in rows))]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for index, line in enumerate(lines):
        text = "  ".join(map(str.ljust, line, widths)).rstrip()
        console.print(text, style=None if index else "bold")


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def print_summary(console: Console, summary: dict[str, Any], folder: Path) -> None:
    scheme = Scheme.load(folder)
    checker = summary.get("checked_by", "adjoint")
    checker = (
        "the adjoint solver" if checker == "adjoint" else f"as adjoint would be slow, {checker}"
    )
    facts = {
        "Fidelity": f"{summary['fidelity']:.6f} at {scheme.duration:g} µs",
        "Break-even": verdict(summary["fidelity"], summary["break_even"]),
        **(describe_device(scheme, summary) if scheme.device else describe_words(scheme)),
        "Cross-check": f"{checker} differs by {summary['adjoint_difference']:.1e}",
        "Stopped": f"{summary['stop_reason']}, after {summary['evaluations']} gradient evaluations",
        "Files": str(folder),
        "Curves": shlex.join(["tensorboard", "--logdir", str(folder)]),
    }
    if abs(summary["objective_value"] - summary["fidelity"]) > (1e-5 if scheme.device else 1e-7):
        facts = {"Objective": f"{summary['objective_value']:.6f} as trained"} | facts
    if summary.get("horizon_us") and summary["gain"]:
        gain = f"{summary['gain']:.2f}, trained at a horizon of {summary['horizon_us']:.3g} µs"
        facts = {"Lifetime gain": gain} | facts
    console.print()
    print_facts(console, facts, summary["warnings"])
