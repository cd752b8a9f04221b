"""`evaluate` and `compare`: a scheme's fidelity, lifetime, structure and checks."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qecnet import analysis
from qecnet.config import load_config
from qecnet.inputs.files import PathLike
from qecnet.scheme import Scheme
from qecnet.solvers.threads import threads_for
from qecnet.workflows.overrides import check_has_effect, describe_overrides, with_settings
from qecnet.workflows.sources import is_config, load_scheme

Source = PathLike | Scheme


class Evaluated(NamedTuple):
    name: str
    scheme: Scheme
    results: dict[str, Any]


def evaluate(
    scheme: Source, *, overrides: Mapping[str, Any] | None = None, budget: bool = True
) -> dict[str, Any]:
    """What `qecnet evaluate --json` prints.

    Args:
        scheme: a `Scheme`, its file, a run folder, a shipped name, or a device file with words.
        overrides: changes to its hardware, as in {"modes.cavity.t1": "200 us"}.
        budget: whether to add the error budget, the sensitivities and the calibration sheet.

    Returns:
        The results as plain values, such as "fidelity", "break_even", "lifetime_us" and "warnings".

    Example:
        >>> from qecnet import AQECModel, oscillator_with_ancilla
        >>> from qecnet.workflows import evaluate
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> results = evaluate(model.to_scheme(), budget=False)
        >>> results["fidelity"] > results["break_even"]  # it has not been trained
        False
    """
    return compare([scheme], overrides=overrides, budget=budget)[0].results


def compare(
    schemes: Sequence[Source], *, overrides: Mapping[str, Any] | None = None, budget: bool = True
) -> list[Evaluated]:
    """`evaluate` for each of several schemes.

    Args:
        schemes: each is anything that `evaluate` takes.
        overrides, budget: as for `evaluate`. They apply to every scheme.

    Returns:
        For each, a `name` that tells it from the others, the `scheme`, and its `results`.

    Example:
        >>> from qecnet import AQECModel, oscillator_with_ancilla
        >>> from qecnet.workflows import compare
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> model.to_scheme().save("first.npz")
        >>> [each.name for each in compare(["first.npz", model.to_scheme()], budget=False)]
        ['first.npz', 'scheme']
    """
    opened, found = [_open(source, overrides or {}) for source in schemes], []
    for name, (scheme, notes) in zip(_names(schemes), opened, strict=True):
        with threads_for(scheme.size):
            results = analysis.evaluate(scheme, budget)
        found.append(Evaluated(name, scheme, results | {"warnings": notes + results["warnings"]}))
    return found


def _open(source: Source, overrides: Mapping[str, Any]) -> tuple[Scheme, list[str]]:
    scheme = load_scheme(source)
    if isinstance(source, Scheme) or not overrides or not is_config(source):
        return with_settings(scheme, overrides)
    # Override the file itself, so that a tone with no stated frequency follows its transition.
    pinned = {"model.duration": f"{scheme.duration!r} us"}
    after = load_config(source, pinned | dict(overrides))
    check_has_effect(load_config(source, pinned), after)
    return after.build_scheme().replace(origin=describe_overrides(overrides)), []


def path_of(source: Source) -> Path:
    """The path that names a source. A `Scheme` in memory is called "scheme"."""
    return Path("scheme" if isinstance(source, Scheme) else source)


def _names(sources: Sequence[Source]) -> list[str]:
    """The last parts of their paths, or as many more as tell them apart."""
    paths = [path_of(source).absolute().parts for source in sources]
    for depth in (1, 2):
        if len(set(names := ["/".join(parts[-depth:]) for parts in paths])) == len(names):
            return names
    return [f"{parts[-1]} ({index})" for index, parts in enumerate(paths, 1)]
