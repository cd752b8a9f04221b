"""The objective "bit-flip": the longest logical decay time, with a floor under the shortest."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.objectives.fidelities import modified_fidelity
from qecnet.protection.evolution import Evolution

_STEEPNESS = 40.0  # far above what a cat gains in log(longest) for each log(shortest) given up
_WIDTH = 0.01  # of the bend at the floor, as a share of it
_WELL_KEPT, _PRICE = 0.9, 100.0  # so that training stays well clear of modes that are no qubit


@dataclass(frozen=True)
class BitFlip:
    """log₁₀ of the longest decay time in µs, less a steep penalty if the shortest is too short.

    The times are those of the slow modes, so the drives must be constant in some frame. The code
    words are not trained: they are those that the drives hold. Slow modes that are no qubit get a
    very low value.

    Args:
        min_phase_flip: the least that the shortest decay time may be, in µs.

    Example:
        A bare qubit with T₁ = 50 µs keeps two axes for 100 µs.

        >>> import qutip
        >>> from qecnet import Scheme, codes, objectives
        >>> loss = [qutip.destroy(2) / 50**0.5]
        >>> qubit = Scheme([2], 1.0, codes.fock(cutoff=2), qutip.qzero(2), loss)
        >>> round(objectives.scheme_fidelity(qubit, objectives.BitFlip(min_phase_flip=10.0)), 6)
        2.0
    """

    min_phase_flip: float

    reads_rates, symbol = True, "log₁₀(bit-flip time/µs)"
    reported = staticmethod(modified_fidelity)

    def __post_init__(self) -> None:
        arrays.to_number(self.min_phase_flip, "min_phase_flip")

    def __call__(self, evolution: Evolution) -> Tensor:
        if not (qubit := evolution.slow_qubit):
            raise InputError('the objective "bit-flip" is of the slow modes, and not of one time')
        logs = qubit.log_rates
        shortfall = logs[0] + math.log(self.min_phase_flip)
        penalty = _STEEPNESS * _WIDTH * torch.nn.functional.softplus(shortfall / _WIDTH)
        value = -(logs[-1] + penalty) / math.log(10)
        value = value if qubit.is_qubit else value.clamp(max=0)
        return value - _PRICE * max(0.0, _WELL_KEPT - qubit.kept)

    def warnings(self, decay_times: list[float | None] | None) -> list[str]:
        """A warning if a result with these `decay_times` falls short of the floor."""
        if not decay_times or (decay_times[0] or math.inf) >= self.min_phase_flip:
            return []
        return [
            f"min_phase_flip = {self.min_phase_flip:g} µs was not reached: the shortest decay time "
            f"is {decay_times[0]:.4g} µs. If a search ends so, these drives cannot reach it"
        ]
