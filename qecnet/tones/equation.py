"""The master equation of tones on a device, in either of its two models."""

import numpy as np
from torch import Tensor

from qecnet.devices import AveragedModel, FullModel
from qecnet.devices.frames import View
from qecnet.protection.dynamics import MasterEquation
from qecnet.protection.parameters import Values
from qecnet.solvers.lindbladian import AnyLindbladian, as_dense

_LARGE_SECTOR = 400  # elements of ρ


def master_equation(
    model: AveragedModel | FullModel,
    amplitudes: Tensor,
    solving: tuple[float, str, float],
    *,
    offsets: Tensor | None = None,
    errors: Tensor | None = None,
    hardware: Values | None = None,
    ripple: bool = False,
    keeps_frame: bool = False,
) -> MasterEquation:
    """The equation of the `model`, for tones with these amplitudes and frequencies.

    Args:
        amplitudes: of the tones, complex.
        solving: the duration, the solver and its tolerance.
        offsets: of the tones' frequencies. In the averaged model they keep the combs closed.
        errors: further changes of the frequencies, in place of `offsets` in the full model.
        hardware: values of the modes and shifts, for the full model.
        ripple: whether the averaged model shows the oscillation that the full one has.
        keeps_frame: whether the full model's tones have a common frame, also with the `offsets`.
    """
    lindbladian: AnyLindbladian
    view: View | None
    if isinstance(model, FullModel) and keeps_frame:
        lindbladian, turning = model.in_common_frame(amplitudes, offsets, hardware)
        view = View(turning)
        if np.bincount(lindbladian.pattern.sectors).max() > _LARGE_SECTOR:
            lindbladian = as_dense(lindbladian)  # for the solver of long times
    elif isinstance(model, FullModel):
        detunings = offsets if errors is None else errors
        lindbladian, view = model.lindbladian(amplitudes, detunings, hardware), None
    else:
        offsets = amplitudes.real.new_tensor(model.offsets) if offsets is None else offsets
        lindbladian = model.lindbladian(amplitudes, offsets, errors)
        view = model.views(offsets, ripple, amplitudes)
    device = model.device
    return MasterEquation([lindbladian], *solving, device.storage, view, device.ripple_period)
