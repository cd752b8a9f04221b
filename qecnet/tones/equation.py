"""Building the master equation of tones on a device, from the full model or the averaged one.

`SteadyTones.dynamics` calls `master_equation` with the tones as tensors (`ToneTensors`) and with
the model to solve (`ModelChoice`). The equations themselves are in `qecnet.devices.full` and
`qecnet.devices.averaged`.

The *full model* keeps every oscillating term of the master equation. The *averaged model* is a
quicker approximation that is constant in time. A *common frame* is a rotating frame in which all
the tones are constant in time.

The tones of one drive are a *comb*. Combs are *closed* if the tones' frequencies have the same sum
along parallel paths of transitions, such as the paths that restore two levels of a word after a
loss. Otherwise they are *open*.
"""

from typing import NamedTuple

import numpy as np
from torch import Tensor

from qecnet.devices import AveragedModel, FullModel
from qecnet.devices.frames import View
from qecnet.protection.dynamics import MasterEquation
from qecnet.protection.parameters import Values
from qecnet.solvers.lindbladian import AnyLindbladian, Lindbladian, as_dense

# A sector is a set of elements of ρ that the equation couples only to each other. If a constant
# equation has a larger one than this, it is made dense, as the solver for long times needs.
_MAX_SPARSE_SECTOR = 400


class ToneTensors(NamedTuple):
    """The values of m tones, as tensors that may carry gradients. All are in rad/µs.

    Attributes:
        amplitudes: the complex amplitude of each tone, shape (m,).
        offsets: changes of the frequencies that keep the averaged model's combs closed, or that
            keep the tones' common frame, shape (m,).
        errors: further changes of the frequencies, which may be arbitrary, shape (m,).
        energy_shifts: added to the energy of each of the n basis states, shape (n,).
    """

    amplitudes: Tensor
    offsets: Tensor | None = None
    errors: Tensor | None = None
    energy_shifts: Tensor | None = None

    def frequency_changes(self) -> Tensor | None:
        """The sum of `offsets` and `errors`; or None if there are neither."""
        if self.offsets is None:
            return self.errors
        if self.errors is None:
            return self.offsets
        return self.offsets + self.errors


class ModelChoice(NamedTuple):
    """Which model is solved, and how.

    Attributes:
        model: the full model, or the averaged one.
        in_common_frame: whether the full model is solved in the frame in which it is constant.
        ripple: whether the averaged model keeps the fidelity's oscillation at the dispersive
            shifts. The full model always has that oscillation.
        rough: whether the averaged model is solved without error control. That is enough to rank
            the starting points of a search.
        in_own_frame: whether the states stay in the frame in which the equation is solved.
            Otherwise they are returned in the frame of the modes' frequencies.
        eliminates_far_terms: whether the full model's far-detuned terms are eliminated.
    """

    model: AveragedModel | FullModel
    in_common_frame: bool = False
    ripple: bool = False
    rough: bool = False
    in_own_frame: bool = False
    eliminates_far_terms: bool = False


def master_equation(
    choice: ModelChoice,
    tones: ToneTensors,
    duration: float,
    solver: str,
    tolerance: float,
    hardware: Values | None = None,
) -> MasterEquation:
    """The master equation of a device under these tones.

    Args:
        choice: the model.
        tones: the values of its tones.
        duration, solver, tolerance: as for `Protection.dynamics`.
        hardware: other values of the modes and shifts. Only the full model takes them.
    """
    model = choice.model
    amplitudes = tones.amplitudes
    lindbladian: AnyLindbladian
    view: View | None = None  # the change to the frame of the modes' frequencies
    if isinstance(model, AveragedModel):
        offsets = tones.offsets
        if offsets is None:
            offsets = amplitudes.real.new_tensor(model.offsets)  # those that close the combs
        lindbladian = model.lindbladian(amplitudes, offsets, tones.errors)
        lindbladian = lindbladian._replace(rough=choice.rough)
        view = model.views(offsets, choice.ripple, amplitudes)
    elif choice.in_common_frame:
        lindbladian, state_frequencies = model.in_common_frame(
            amplitudes, tones.frequency_changes(), hardware
        )
        view = View(state_frequencies)
        sector_sizes = np.bincount(lindbladian.pattern.sectors)
        if sector_sizes.max() > _MAX_SPARSE_SECTOR:
            lindbladian = as_dense(lindbladian)
    else:
        lindbladian = model.lindbladian(amplitudes, tones.frequency_changes(), hardware)

    if tones.energy_shifts is not None:
        lindbladian = _with_energy_shifts(lindbladian, tones.energy_shifts)
    if choice.in_own_frame:
        view = None
    device = model.device
    return MasterEquation(
        [lindbladian],
        duration,
        solver,
        tolerance,
        device.storage,
        view,
        device.ripple_period,
        choice.eliminates_far_terms,
    )


def _with_energy_shifts(lindbladian: AnyLindbladian, shifts: Tensor) -> AnyLindbladian:
    if isinstance(lindbladian, Lindbladian):
        return lindbladian._replace(hamiltonian=lindbladian.hamiltonian + shifts.diag())
    return lindbladian._replace(energies=lindbladian.energies + shifts)
