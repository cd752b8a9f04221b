"""The usual drives for a device that has none, as text for its file."""

import itertools
from typing import Any

import numpy as np
import tomli_w

from qecnet.devices import Device
from qecnet.units import MHZ

# A tone stays selective at these fractions of χ, as in the published experiments.
_ADD, _RESET = 1 / 35, 1 / 15
_MOST_TONES = 4


def propose_drives(device: Device) -> str:
    """Restore a lost photon while exciting an ancilla, and hand that on to the lossiest mode."""
    names, losses = [mode.name for mode in device.modes], device.loss_rates
    ancillas = [mode for mode in range(len(names)) if mode not in device.storage]
    if not ancillas:
        return (
            "Correction needs an ancilla that carries the errors away: add a lossy mode, its "
            "[[shifts]] with the storage, and a drive that raises both"
        )
    drives: dict[str, dict[str, Any]] = {}
    lossiest = max(ancillas, key=lambda mode: losses[mode])
    for stored in device.storage:
        qubit = max(ancillas, key=lambda mode: (_chi(device, stored, mode), -losses[mode]))
        # Without a shift no tone is selective, and only the ancilla's decay sets a scale.
        scale = _chi(device, stored, qubit) or 3 * losses[lossiest] or MHZ
        tones = min(device.dims[stored] // 2, _MOST_TONES)
        add = {"raises": [names[stored], names[qubit]]}
        drives[f"add_{names[stored]}"] = add | _bounds(_ADD * scale, tones)
        if losses[lossiest] > losses[qubit]:
            reset = {"raises": [names[lossiest]], "lowers": [names[qubit]]}
            drives.setdefault(f"reset_{names[qubit]}", reset | _bounds(_RESET * scale, tones))
    text = tomli_w.dumps({"drives": drives})
    for long, short in (("[\n    ", "["), (",\n    ", ", "), (",\n]", "]")):
        text = text.replace(long, short)
    return (
        "These are the usual processes. Paste them at the end of its file, and set each max_rate "
        f"to what your pumps reach:\n\n{text}"
    )


def _chi(device: Device, first: int, second: int) -> float:
    """The size of the shift between the first excited levels of two modes."""
    energies, unit = (
        device.nonlinear_energies.reshape(device.dims),
        np.eye(len(device.dims), dtype=int),
    )
    both, one, other, neither = (
        energies[tuple(n * unit[first] + k * unit[second])]
        for n, k in itertools.product((1, 0), repeat=2)
    )
    return float(abs(both - one - other + neither))


def _bounds(rate: float, tones: int) -> dict[str, Any]:
    return {"max_rate": f"{float(f'{1e3 * rate / MHZ:.2g}'):g} kHz", "max_tones": tones}
