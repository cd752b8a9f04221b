"""Every public name of release 0.1 must import, and take the arguments that it took."""

import inspect
import re
from pathlib import Path
from pkgutil import resolve_name

import qecnet

NAMES = (Path(__file__).parent / "fixtures" / "names-0.1.txt").read_text().splitlines()


def mismatch(line):
    name, released = re.fullmatch(r"([^(]+)(?:\((.*)\))?", line).groups()
    try:
        found = resolve_name(name)
    except (ImportError, AttributeError) as error:
        return error
    if released is None:
        return None
    now, positional, given = inspect.signature(found), True, {}
    for place, argument in enumerate(released.split()):
        if argument.startswith("*"):
            positional = False
            if argument != "*" and argument.lstrip("*") not in now.parameters:
                return f"has lost {argument}"
            continue
        key = argument.removesuffix("=")
        if key not in now.parameters or (positional and list(now.parameters)[place] != key):
            return f"has lost or moved {key}"
        if argument == key:
            given[key] = None
    variable = inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD
    needed = {
        k for k, p in now.parameters.items() if p.default is p.empty and p.kind not in variable
    }
    return f"now needs {needed - given.keys()}" if needed - given.keys() else None


def test_released_names_and_arguments():
    assert {line: problem for line in NAMES if (problem := mismatch(line))} == {}


def test_the_check_can_fail():
    changed = ["qecnet:gone", "qecnet:evolve(jump_ops hamiltonian)", "qecnet:evolve(hamiltonian)"]
    assert all(map(mismatch, changed))


def test_an_old_path_is_the_new_module_and_an_attribute():
    assert qecnet.schedules is qecnet.model.schedules
    assert qecnet.demands.Miscalibration is qecnet.objectives.Miscalibration
