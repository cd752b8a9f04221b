"""Names for the modes and the decay channels of a system that gave them none."""

from collections.abc import Sequence

import numpy as np

from qecnet.systems.operators import destroy, embed, is_multiple


def mode_names(dims: Sequence[int], storage: Sequence[int]) -> list[str]:
    """ "oscillator" or "storage", and "ancilla"; with the mode's index where there are several."""
    kinds = ["ancilla"] * len(dims)
    for mode in storage:
        kinds[mode] = "oscillator" if len(storage) == 1 and dims[mode] > 2 else "storage"
    return [kind + str(i) * (kinds.count(kind) > 1) for i, kind in enumerate(kinds)]


def channel_name(jump: np.ndarray, dims: Sequence[int], storage: Sequence[int]) -> str | None:
    """Such as "oscillator.loss", if the jump operator is one of the usual ones."""
    for mode, name in enumerate(mode_names(dims, storage)):
        a = destroy(dims[mode])
        kinds = [("loss", a), ("heating", a.T), ("dephasing", a.T @ a), ("two_photon_loss", a @ a)]
        kinds.append(("dephasing", 2 * a.T @ a - np.eye(len(a))))
        for kind, op in kinds:
            if is_multiple(jump, embed(op, mode, dims).toarray()):
                return f"{name}.{kind}"
    return None
