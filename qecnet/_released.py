"""Import paths of earlier releases, and where their names are now."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

MOVED = {
    "arrays": "inputs.arrays",
    "files": "inputs.files",
    "limits": "inputs.limits",
    "demands": "objectives",
    "dynamics": "objectives",
    "fused": "model.fused",
    "parameters": "model.parameters",
    "schedules": "model.schedules",
    "cli.pipeline": "workflows.pipeline",
    "cli.run_folder": "workflows.run_folder",
    "cli.paper": "workflows.paper",
    "cli.paper.figures": "workflows.paper.figures",
    "cli.paper.runs": "workflows.paper.runs",
    "circuit.terms": "devices.frames",
    "solvers.chebyshev.simd": "solvers.simd",
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        ours = name.startswith("qecnet.") and name.removeprefix("qecnet.") in MOVED
        return ModuleSpec(name, self) if ours else None

    def exec_module(self, module: ModuleType) -> None:
        home = MOVED[module.__name__.removeprefix("qecnet.")]
        sys.modules[module.__name__] = import_module(f"qecnet.{home}")


def install() -> None:
    sys.meta_path.append(_Finder())
