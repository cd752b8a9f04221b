"""Saying beforehand that some work will take long."""

from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme

_WORTH_SAYING = 120.0  # seconds


def time_notes(scheme: Scheme, steps: int = 0, checks: int = 1) -> list[str]:
    """A note, if so many training `steps` and `checks` of such a scheme would take minutes."""
    each = kind_of(scheme.protection).knobs.seconds(scheme)
    training, checking = steps * each.step, checks * each.check
    if training + checking < _WORTH_SAYING:
        return []
    parts = [f"up to {_shown(training)} to train"] * bool(steps)
    parts.append(f"{_shown(checking)} to evaluate")
    return [
        f"at dimension {scheme.size}, expect roughly {' and '.join(parts)} on one core. "
        "Fewer levels or a shorter duration would be quicker"
    ]


def _shown(seconds: float) -> str:
    unit, size = ("h", 3600) if seconds > 5400 else ("min", 60) if seconds > 90 else ("s", 1)
    return f"{max(1, float(f'{seconds / size:.1g}')):g} {unit}"
