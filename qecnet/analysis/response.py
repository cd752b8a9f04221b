"""How a small change of the fidelity at the end of the lifetime moves that end."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from qecnet.analysis.survival import lifetime_measure
from qecnet.devices import AveragedModel, FullModel
from qecnet.devices.tones import phasors
from qecnet.objectives import MasterEquation
from qecnet.scheme import Scheme

_TOLERANCE = 1e-5
_SPAN = 0.1  # of the lifetime, on each side, over which the slope is taken


class Response:
    """A scheme's fidelity without the ripple, which would swamp any derivative.

    A device is taken in its averaged model if that holds its tones, or if `averaged` says so.
    """

    def __init__(self, scheme: Scheme, averaged: bool | None = None) -> None:
        self.scheme = scheme
        self.averaged: AveragedModel | None = None
        if scheme.device and averaged is not False:
            model = AveragedModel(scheme.device, scheme.tones)
            self.averaged = model if averaged or model.holds(scheme.duration) else None

    def fidelity(
        self, time: float, gains: Tensor | None = None, errors: Tensor | None = None
    ) -> Tensor:
        """With `gains` on a device's rates, and `errors` in its tones' frequencies."""
        scheme, code = self.scheme, torch.from_numpy(self.scheme.code)
        equation = self._of_tones(gains, errors) if scheme.device else MasterEquation.of(scheme)
        return lifetime_measure(scheme)(next(equation.follow(code, scheme.dims, [time])))

    def _of_tones(self, gains: Tensor | None, errors: Tensor | None) -> MasterEquation:
        scheme, view = self.scheme, None
        assert scheme.device
        amplitudes = torch.from_numpy(phasors(scheme.device, scheme.tones))
        amplitudes = amplitudes if gains is None else amplitudes * gains
        if self.averaged:
            offsets = torch.from_numpy(self.averaged.offsets)
            lindbladian = self.averaged.lindbladian(amplitudes, offsets, errors)
            view = partial(self.averaged.view, offsets)
        else:
            lindbladian = FullModel(scheme.device, scheme.tones).lindbladian(amplitudes, errors)
        return MasterEquation(
            [lindbladian], scheme.duration, "auto", _TOLERANCE, scheme.storage, view
        )

    def fidelity_per_lifetime(self, lifetime: float) -> float:
        """How much the fidelity at that time gains, for each fraction that the lifetime does."""
        earlier, later = (float(self.fidelity(lifetime * x)) for x in (1 - _SPAN, 1 + _SPAN))
        return float(np.maximum((earlier - later) / (2 * _SPAN), 1e-9))
