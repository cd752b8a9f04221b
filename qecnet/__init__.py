"""Discover autonomous quantum error correction schemes by gradient descent."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qecnet import _released
from qecnet.errors import InputError, QecnetError, SolverError, TrainingError

if TYPE_CHECKING:
    from qecnet.devices import Device, Drive, Mode, Shift, Tone
    from qecnet.model import AQECModel
    from qecnet.scheme import Scheme
    from qecnet.solvers import evolve
    from qecnet.systems import (
        Control,
        Dissipator,
        EngineeredDissipator,
        System,
        oscillator_with_ancilla,
    )
    from qecnet.training import Trainer

_released.install()

__version__ = "0.1.0"
__all__ = [
    "AQECModel",
    "Control",
    "Device",
    "Dissipator",
    "Drive",
    "EngineeredDissipator",
    "InputError",
    "Mode",
    "QecnetError",
    "Scheme",
    "Shift",
    "SolverError",
    "System",
    "Tone",
    "Trainer",
    "TrainingError",
    "evolve",
    "oscillator_with_ancilla",
]

# Names load on first use, so that `qecnet --help` does not wait for torch.
_HOMES = {
    "AQECModel": "model",
    "Control": "systems",
    "Device": "devices",
    "Dissipator": "systems",
    "Drive": "devices",
    "Mode": "devices",
    "Shift": "devices",
    "Tone": "devices",
    "EngineeredDissipator": "systems",
    "Scheme": "scheme",
    "System": "systems",
    "Trainer": "training",
    "evolve": "solvers",
    "oscillator_with_ancilla": "systems",
}
_SUBMODULES = {
    "analysis",
    "circuit",
    "plots",
    "codes",
    "config",
    "devices",
    "objectives",
    "solvers",
    "systems",
    "training",
    "workflows",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"qecnet.{_HOMES[name]}"), name)
    if name in _SUBMODULES or name in _released.MOVED:
        return import_module(f"qecnet.{name}")
    raise AttributeError(f"module 'qecnet' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *_HOMES, *_SUBMODULES})
