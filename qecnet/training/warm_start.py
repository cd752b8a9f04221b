"""Starting a model from a scheme that was made for a somewhat different device."""

import numpy as np

from qecnet import arrays
from qecnet.errors import InputError
from qecnet.model import AQECModel
from qecnet.scheme import Scheme
from qecnet.systems.cropping import shared_states
from qecnet.systems.fitting import fit_amplitudes

_NEGLIGIBLE = 1e-9


def warm_start(model: AQECModel, scheme: Scheme) -> list[str]:
    """Give `model` as much of the scheme's code, drives and rates as its system allows.

    The model keeps its own drift, fixed rates and duration.

    Returns:
        A sentence for each thing that had to be dropped or clipped.
    """
    system = model.system
    if len(scheme.dims) != len(system.dims) or len(scheme.code) != model.logical_dim:
        raise InputError(
            f"cannot start from a scheme with {len(scheme.code)} words on dims {scheme.dims}: "
            f"the model has {model.logical_dim} words on dims {system.dims}"
        )
    common = np.minimum(scheme.dims, system.dims).tolist()
    source, target = shared_states(common, scheme.dims), shared_states(common, system.dims)
    old, new = np.ix_(source, source), np.ix_(target, target)
    notes = []

    code = np.zeros((model.logical_dim, system.size), complex)
    code[:, target] = scheme.code[:, source]
    model.set_code(arrays.orthonormalise(code, "the code words, cut to the new cutoff,"))
    if (lost := 1 - np.linalg.norm(code, axis=1).min() ** 2) > _NEGLIGIBLE:
        notes.append(f"dropped {lost:.2g} of a code word's weight, which lay above the cutoff")

    whole = scheme.hamiltonian - scheme.drift
    drive = np.zeros((system.size, system.size), complex)
    drive[new] = whole[old]
    above = whole.copy()
    above[old] = 0
    amplitudes = fit_amplitudes(system, drive)
    left_over = drive + system.drift - system.hamiltonian(amplitudes)
    for dropped, why in ((above, "above the cutoff"), (left_over, "that no control can make")):
        if count := np.count_nonzero(np.triu(abs(dropped)) > _NEGLIGIBLE * (1 + abs(whole).max())):
            notes.append(
                f"dropped {count} couplings {why} (the largest was {abs(dropped).max():.3g} rad/µs)"
            )
    excess = abs(amplitudes) / system.bounds
    if count := np.count_nonzero(excess > 1 + _NEGLIGIBLE):
        notes.append(
            f"clipped {count} amplitudes to the bound (from up to {excess.max():.3g} × it)"
        )
    model.amplitudes.set(amplitudes)

    if model.root_rates.trainable:
        rates = np.array([dissipator.rate for dissipator in system.dissipators])
        for index, dissipator in enumerate(system.dissipators):
            if not dissipator.trainable:
                continue
            name = dissipator.name or f"dissipators[{index}]"
            rate = _matching_rate(system.decay_ops[index][new], [j[old] for j in scheme.jump_ops])
            if rate is None:
                notes.append(f"the scheme has no rate for {name}; it starts at {rates[index]:.3g}")
                continue
            rates[index] = np.clip(rate, *dissipator.bounds)
            if not np.isclose(rates[index], rate):
                notes.append(f"clipped the rate of {name} from {rate:.3g} to {rates[index]:.3g}")
        model.root_rates.set(rates)
    return notes


def _matching_rate(op: np.ndarray, jump_ops: list[np.ndarray]) -> float | None:
    """The rate of the last jump operator that is a multiple of `op`."""
    for jump in reversed(jump_ops):
        root = np.vdot(op, jump) / (np.vdot(op, op) or 1)
        if root and np.allclose(jump, root * op):
            return float(abs(root) ** 2)
    return None
