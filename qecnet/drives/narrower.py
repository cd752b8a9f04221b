"""The same system with only its simpler controls, whose winners are good starts for all of them."""

import numpy as np

from qecnet.systems import System
from qecnet.systems.operators import mode_levels

_NARROWEST = 2  # quanta: with fewer, little can be corrected
_WIDEST = 4


def narrower_controls(system: System) -> np.ndarray | None:
    """The controls that move the storage by a quantum less than the widest do, and by at most 4.

    If the widest reach further, and not all are sidebands, it is the sidebands of up to 2 quanta.
    None if there is no such step.
    """
    quanta = system.quanta
    others = mode_levels(system.dims).sum(0) - quanta
    ops = [control.op for control in system.controls]
    reaches = np.array([abs(quanta[op.row] - quanta[op.col]).max() for op in ops], int)
    if (widest := reaches.max(initial=0)) <= _NARROWEST:
        return None
    kept = reaches <= min(widest - 1, _WIDEST)
    sidebands = (reaches > 0) & [(others[op.row] != others[op.col]).any() for op in ops]
    if widest > _WIDEST and sidebands.any() and not sidebands.all():
        kept = sidebands & (reaches <= _NARROWEST)
    return np.flatnonzero(kept) if reaches[kept].any() else None
