"""Moving a code, with its drives, away from the origin of phase space.

Loss harms a displaced code no more, since a weak drive undoes its pull towards the origin. But the
code then spreads over more levels, so that more drives, each within its bound, work on it at once.
Gradient descent takes thousands of evaluations to move in that direction.
"""

import numpy as np
import scipy.linalg

from qecnet.model import AQECModel
from qecnet.systems.operators import destroy, embed, mode_levels
from qecnet.systems.projection import fit_amplitudes

_AT_THE_TOP = 4e-3  # the most weight that the displaced code may have in the top level
_STRIDE = 0.05


def can_displace(model: AQECModel) -> bool:
    """It takes a free code in an oscillator, and a free drive between any two states."""
    system, n = model.system, model.system.size
    is_free = model.words.raw.requires_grad and model.amplitudes.raw.requires_grad
    in_oscillator = system.storage[0] in (system.oscillators or ())
    has_all_drives = 2 * len(system.controls) >= n * (n - 1)
    return is_free and in_oscillator and has_all_drives and not model.schedule


def displace(model: AQECModel) -> None:
    """As far as the cutoff allows, in the direction in which the code already lies."""
    system, code, mode = model.system, model.code().numpy(force=True), model.system.storage[0]
    levels, cutoff = mode_levels(system.dims)[mode], system.dims[mode]
    a = embed(destroy(cutoff), mode, system.dims).toarray()
    step = _STRIDE * np.exp(1j * np.angle(np.trace(code.conj() @ a @ code.T)))
    move = scipy.linalg.expm(step * a.T - step.conjugate() * a)
    h = model.hamiltonian().numpy(force=True)
    pull = sum(_pull(jump, move) for jump in model.jump_ops().numpy(force=True))
    for _ in range(round(cutoff**0.5 / _STRIDE)):
        if np.linalg.norm((code @ move.T)[:, levels == cutoff - 1]) ** 2 > _AT_THE_TOP * len(code):
            break
        code, h = code @ move.T, move @ h @ move.conj().T + pull
    amplitudes = fit_amplitudes(system, h - system.drift)
    model.set_code(code)
    # Clipping only those that exceed their bounds would spoil what keeps the words dark.
    model.amplitudes.set(amplitudes / max(1.0, 1.01 * (abs(amplitudes) / system.bounds).max()))


def _pull(jump: np.ndarray, move: np.ndarray) -> np.ndarray:
    """The H that makes `jump` act as the displaced jump operator, which is `jump` + constant."""
    constant = (move @ jump @ move.conj().T - jump)[0, 0]
    return 0.5j * (constant.conjugate() * jump - constant * jump.conj().T)
