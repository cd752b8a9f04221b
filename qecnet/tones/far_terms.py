"""When the full model's far-detuned terms are eliminated, and what that may change.

A tone on a transmon also acts on its second transition, some 200 MHz away. Following that
oscillation takes many more steps, so such *far* terms may be taken to second order instead, by
adiabatic elimination (see `qecnet.solvers.sparse.elimination`). The *far error* estimates how much
that changes an element of ρ.
"""

from qecnet.devices import FullModel
from qecnet.devices.protection import DeviceProtection

# Costs of the full model, in the units of `FullModel.work`.
MAX_QUICK_WORK = 2e7  # well under a second
_MAX_SLOW_WORK = 5e8  # with more, a whole evaluation takes many minutes

_ERROR_OVER_MIXING = 3  # on random devices, the error is at most this × `FullModel.far_mixing`
_MAX_ERROR = 1e-3  # the largest far error that is accepted for a slow model, with a warning


def far_error(model: FullModel) -> float:
    return _ERROR_OVER_MIXING * model.far_mixing


def should_eliminate(model: FullModel, duration: float, tolerance: float) -> bool:
    """Whether to eliminate the far terms in an evolution of that `duration`, in µs."""
    error = far_error(model)
    if not error or model.work(duration) < MAX_QUICK_WORK:
        return False
    if error <= tolerance:
        return True
    has_asked_for_accuracy = tolerance < DeviceProtection.tolerance
    if has_asked_for_accuracy or error > _MAX_ERROR:
        return False

    # An evaluation follows the scheme to its lifetime, however short its duration is.
    device = model.device
    loss_rate = device.loss_rates[list(device.storage)].min()
    time_followed = max(duration, 1 / loss_rate) if loss_rate else duration
    return model.work(time_followed) > _MAX_SLOW_WORK


def elimination_caveats(model: FullModel, tolerance: float) -> list[str]:
    """The warning for a `model` whose far terms are eliminated, if that exceeds the tolerance."""
    error = far_error(model)
    if error <= tolerance:
        return []
    return [
        "the tones' action on far-detuned transitions, such as a transmon's second, is taken "
        "to second order, because following it would take very long. That may change a "
        f"fidelity by up to about {error:.0e}"
    ]
