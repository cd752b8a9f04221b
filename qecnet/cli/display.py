"""What the commands print."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label

_SMALLEST_SHOWN = 0.03  # amplitude
_MOST_SHOWN = 10


def make_console() -> Console:
    """Users' text is never read as markup, and paths are never wrapped."""
    return Console(highlight=False, markup=False, emoji=False, soft_wrap=True)


def format_word(word: np.ndarray, dims: tuple[int, ...]) -> str:
    """The largest amplitudes, as modulus and phase, with the global phase taken out."""
    shown = sorted(
        i for i in np.argsort(-abs(word))[:_MOST_SHOWN] if abs(word[i]) > _SMALLEST_SHOWN
    )
    terms = []
    for index in shown:
        label = basis_label(dims, index).removesuffix(",g")
        degrees = round(float(np.angle(word[index] / word[shown[0]], deg=True)))
        terms.append(f"{abs(word[index]):.3f}{f'∠{degrees}°' if degrees else ''} |{label}⟩")
    return " + ".join(terms)


def print_facts(console: Console, facts: dict[str, str], warnings: list[str]) -> None:
    width = max(map(len, facts))
    for name, text in facts.items():
        printable = "".join(character if character.isprintable() else " " for character in text)
        console.print(f"{name:{width}}  {printable}")
    for warning in warnings:
        console.print(f"warning: {warning}", style="yellow")


def verdict(fidelity: float, break_even: float) -> str:
    margin = fidelity - break_even
    return f"{break_even:.6f} ({f'beaten by {margin:.6f}' if margin > 5e-7 else 'not beaten'})"


def print_summary(console: Console, summary: dict[str, Any], folder: Path) -> None:
    scheme = Scheme.load(folder)
    facts = {
        "Fidelity": f"{summary['fidelity']:.6f} at {scheme.duration:g} µs",
        "Break-even": verdict(summary["fidelity"], summary["break_even"]),
        **{f"Word {i}": format_word(word, scheme.dims) for i, word in enumerate(scheme.code)},
        "Cross-check": f"the adjoint solver differs by {summary['adjoint_difference']:.1e}",
        "Stopped": f"{summary['stop_reason']}, after {summary['evaluations']} gradient evaluations",
        "Files": str(folder),
        "Curves": shlex.join(["tensorboard", "--logdir", str(folder)]),
    }
    if abs(summary["objective_value"] - summary["fidelity"]) > 1e-7:
        facts = {"Objective": f"{summary['objective_value']:.6f} as trained"} | facts
    console.print()
    print_facts(console, facts, summary["warnings"])
