"""How the fidelity falls when the drives are miscalibrated."""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import numpy as np

from qecnet.objectives import scheme_fidelity
from qecnet.protection.parameters import grouped
from qecnet.scheme import Scheme


def _with_errors(scheme: Scheme, draws: Iterable[Callable[[tuple[int, ...]], Any]]) -> np.ndarray:
    """The fidelity for each function, which gives the relative errors of a strength's shape."""
    knobs = grouped(scheme.protection.parameters(), "role").get("strength", {}).items()
    changes = ({key: p.value * (1 + draw(np.shape(p.value))) for key, p in knobs} for draw in draws)
    return np.array([scheme_fidelity(scheme.with_values(values)) for values in changes])


def amplitude_sensitivity(scheme: Scheme, errors: Iterable[float]) -> np.ndarray:
    """The fidelity with all drives off by the same fraction, for each of `errors`."""
    return _with_errors(scheme, (partial(np.full, fill_value=error) for error in errors))


def scatter_fidelity(scheme: Scheme, spread: float, samples: int = 32, seed: int = 0) -> np.ndarray:
    """Sampled fidelities, with each drive off by its own Gaussian fraction of size `spread`."""
    return _with_errors(scheme, [partial(np.random.default_rng(seed).normal, 0, spread)] * samples)


def detuning_sensitivity(scheme: Scheme, detunings: Iterable[float], mode: int = 0) -> np.ndarray:
    """The fidelity with δ·n̂ of one mode added to H, for each δ in rad/µs."""
    key = f"modes.{scheme.mode_names()[mode]}.frequency"
    own = scheme.protection.parameter(key).value
    return np.array([scheme_fidelity(scheme.with_values({key: own + d})) for d in detunings])
