"""Each command as a function. They return their results, and print only if `verbose`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from qecnet.workflows.compiling import circuit
    from qecnet.workflows.evaluating import evaluate
    from qecnet.workflows.paper.reproducing import reproduce
    from qecnet.workflows.reporting import report
    from qecnet.workflows.run_folder import Run
    from qecnet.workflows.sources import load_scheme
    from qecnet.workflows.training import search, train

__all__ = ["Run", "circuit", "evaluate", "load_scheme", "report", "reproduce", "search", "train"]

# Names load on first use, so that training does not wait for Matplotlib.
_HOMES = {
    "Run": "run_folder",
    "circuit": "compiling",
    "evaluate": "evaluating",
    "load_scheme": "sources",
    "report": "reporting",
    "reproduce": "paper.reproducing",
    "search": "training",
    "train": "training",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES})
