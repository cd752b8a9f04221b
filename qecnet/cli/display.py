"""What the commands print."""

import shlex
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from qecnet.scheme import Scheme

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
        levels = np.unravel_index(index, dims)
        label = ",".join(map(str, levels if any(levels[1:]) else levels[:1]))
        degrees = round(float(np.angle(word[index] / word[shown[0]], deg=True)))
        terms.append(f"{abs(word[index]):.3f}{f'∠{degrees}°' if degrees else ''} |{label}⟩")
    return " + ".join(terms)


def print_facts(console: Console, facts: dict[str, str]) -> None:
    width = max(map(len, facts))
    for name, text in facts.items():
        console.print(f"{name:{width}}  {text}")


def print_summary(console: Console, summary: dict[str, Any], folder: Path) -> None:
    scheme, margin = Scheme.load(folder), summary["fidelity"] - summary["break_even"]
    verdict = f"beaten by {margin:.6f}" if margin > 5e-7 else "not beaten"
    facts = {
        "Fidelity": f"{summary['fidelity']:.6f} at {scheme.duration:g} µs",
        "Break-even": f"{summary['break_even']:.6f} ({verdict})",
        **{f"Word {i}": format_word(word, scheme.dims) for i, word in enumerate(scheme.code)},
        "Cross-check": f"the adjoint solver differs by {summary['adjoint_difference']:.1e}",
        "Stopped": f"{summary['stop_reason']}, after {summary['evaluations']} gradient evaluations",
        "Files": str(folder),
        "Curves": shlex.join(["tensorboard", "--logdir", str(folder)]),
    }
    console.print()
    print_facts(console, facts)
    for warning in summary["warnings"]:
        console.print(f"warning: {warning}", style="yellow")
