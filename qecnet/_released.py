"""Where names are found: on first use, and under the import paths of earlier releases."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from importlib.util import find_spec
from pkgutil import resolve_name
from types import ModuleType
from typing import Any

# A module that moved whole; or the new home of most of its names, and "module:name" of the others.
MOVED: dict[str, str | tuple[str, dict[str, str]]] = {
    "arrays": "inputs.arrays",
    "files": "inputs.files",
    "limits": "inputs.limits",
    "demands": "objectives",
    "dynamics": ("objectives", {"Motion": "objectives:MasterEquation"}),
    "fused": "solvers.chebyshev.fused",
    "parameters": "model.parameters",
    "schedules": "model.schedules",
    "circuit.terms": "devices.frames",
    "cli.paper": "workflows.paper",
    "cli.paper.figures": "workflows.paper.figures",
    "cli.paper.runs": "workflows.paper.runs",
    "cli.pipeline": "workflows.pipeline",
    "cli.run_folder": "workflows.run_folder",
    "solvers.chebyshev.simd": "solvers.simd",
    "systems.storage": ("systems.archive", {"load_system": "systems:System.load"}),
}


class _Finder(MetaPathFinder, Loader):
    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        ours = name.startswith("qecnet.") and name.removeprefix("qecnet.") in MOVED
        return ModuleSpec(name, self) if ours else None

    def exec_module(self, module: ModuleType) -> None:
        entry = MOVED[module.__name__.removeprefix("qecnet.")]
        if isinstance(entry, str):
            sys.modules[module.__name__] = import_module(f"qecnet.{entry}")
            return
        names = vars(import_module(f"qecnet.{entry[0]}"))
        vars(module).update({name: names[name] for name in names if not name.startswith("_")})
        vars(module).update({name: resolve_name(f"qecnet.{to}") for name, to in entry[1].items()})


def install() -> None:
    # First, or a moved package would have its modules loaded again under their old names.
    sys.meta_path.insert(0, _Finder())


def lazy_names(package: str, **homes: str) -> tuple[Any, Any, list[str]]:
    """A package's `__getattr__`, `__dir__` and `__all__`, given the names in each module."""
    home_of = {name: module for module, names in homes.items() for name in names.split()}

    def get(name: str) -> Any:
        if name in home_of:
            return resolve_name(f"{package}.{home_of[name]}:{name}")
        if name.isidentifier() and not name.startswith("_") and find_spec(f"{package}.{name}"):
            return import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return get, lambda: sorted({*vars(sys.modules[package]), *home_of}), sorted(home_of)
