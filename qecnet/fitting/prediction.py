"""The curves that a device's full model predicts, with their exact derivatives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from qecnet.fitting.experiments import Experiment
from qecnet.protection.parameters import Values, real_tensor
from qecnet.solvers.sparse import Block
from qecnet.solvers.sparse.tangents import with_tangents
from qecnet.tones import SteadyTones

TOLERANCE = 1e-5

Steps = dict[str, Any]  # the change of some parameters, for one unit of a variable


def predict(
    protection: SteadyTones,
    experiments: Sequence[Experiment],
    times: Sequence[np.ndarray],
    variables: Sequence[Steps] = (),
) -> list[np.ndarray]:
    """For each experiment, the complex mean at its `times` and its derivatives: (1 + p, times)."""
    groups: dict[tuple[bool, bytes, bytes], list[int]] = {}
    for index, (experiment, own) in enumerate(zip(experiments, times, strict=True)):
        offsets = np.unique(np.subtract(*np.nonzero(experiment.observable)))
        groups.setdefault((experiment.tones, offsets.tobytes(), own.tobytes()), []).append(index)
    found: dict[int, np.ndarray] = {}
    for (has_tones, *_), indices in groups.items():
        alike, played = (
            [experiments[i] for i in indices],
            protection if has_tones else protection.idle(),
        )
        found |= dict(
            zip(indices, _together(played, alike, times[indices[0]], variables), strict=True)
        )
    return [found[index] for index in range(len(experiments))]


def _together(
    protection: SteadyTones,
    experiments: list[Experiment],
    times: np.ndarray,
    variables: Sequence[Steps],
) -> np.ndarray:
    """Only the elements of ρ that can reach an observable are followed."""
    weights = np.array([experiment.observable.T.ravel() for experiment in experiments])
    lindbladian = protection.full_lindbladian({})
    pattern = lindbladian.pattern
    selection = pattern.select(tuple(np.unique(pattern.sectors[weights.any(0)]).tolist()))
    block, known = lindbladian.block(selection), protection.parameters()

    def starts(values: Values) -> Tensor:
        return torch.stack([each.start(values).ravel()[selection.elements] for each in experiments])

    changes, vectors = [], [starts({})]
    for steps in variables:
        own = {key: step for key, step in steps.items() if protection.has_parameter(key)}

        def moved(x: Tensor, own: Steps = own) -> tuple[Tensor, ...]:
            values = {
                key: real_tensor(known[key].value if key in known else 0.0) + x * real_tensor(step)
                for key, step in own.items()
            }
            found = protection.full_lindbladian(values).block(selection)
            turning = found.diagonal.real[:0] if found.frequencies is None else found.frequencies
            return tuple(
                part + 0 * x for part in (found.diagonal, found.amplitudes, turning, starts(values))
            )

        with torch.enable_grad():
            *slopes, start = torch.autograd.functional.jvp(
                moved, real_tensor(0.0), real_tensor(1.0)
            )[1]
        turning = None if block.frequencies is None else slopes[2]
        changes.append(Block(slopes[0], block.rows, block.columns, slopes[1], turning, block.edges))
        vectors.append(start)

    distinct, places = np.unique(times, return_inverse=True)
    path = torch.stack(vectors, 1)[None]
    if len(later := distinct[distinct > 0]):
        evolved = with_tangents(block, changes, path[0], later, TOLERANCE)
        path = torch.cat([path[: len(distinct) - len(later)], evolved])
    return np.einsum("bm,tbpm->bpt", weights[:, selection.elements], path.numpy())[..., places]
