"""Every number about a scheme on a device. All come from the full model, unless named otherwise."""

import math
from functools import partial
from typing import Any

import numpy as np
import torch

from qecnet.analysis import structure
from qecnet.analysis.cutoffs import cutoff_check
from qecnet.analysis.fidelity import decoded_channel
from qecnet.analysis.sensitivity import amplitude_sensitivity
from qecnet.analysis.survival import Trajectory, lifetimes
from qecnet.analysis.trust import qutip_fidelity
from qecnet.devices import AveragedModel
from qecnet.devices.tones import phasors, tone_rows, tone_warnings
from qecnet.objectives import MasterEquation, best_decoder, best_unprotected, decoded_fidelity
from qecnet.objectives.equation import stand_in
from qecnet.scheme import Scheme

_SOLVERS_MAY_DIFFER = 2e-5
_MODELS_MAY_DIFFER = 0.02  # of the infidelity, beyond the ripple
_QUTIP_WORK = 4e6  # the fastest phase times the elements of ρ: a few seconds
_AMPLITUDE_ERROR = 0.05


def evaluate_device(scheme: Scheme) -> dict[str, Any]:
    """`docs/devices.md` explains each key."""
    assert scheme.device
    protected, bare = Trajectory(scheme), Trajectory(best_unprotected(scheme))
    results = device_results(scheme, protected, bare)
    times, window = scheme.duration * np.array([0.13, 0.5, 1, 2]), _qutip_window(scheme)
    independent = qutip_fidelity(scheme.replace(duration=window))
    substitute = stand_in(scheme)
    allowed = _SOLVERS_MAY_DIFFER + (substitute.mixing**2 if substitute else 0)
    if abs(difference := independent - protected.fidelity(window)) > allowed:
        results["warnings"].append(f"QuTiP differs by {difference:.1e}: do not trust this result")
    errors = [-_AMPLITUDE_ERROR, _AMPLITUDE_ERROR]
    return results | {
        **_axis_times(protected, results["lifetime_us"], "logical_"),
        **_axis_times(bare, results["break_even_lifetime_us"], "break_even_"),
        "duration": scheme.duration,
        "dims": list(scheme.dims),
        "storage": list(scheme.storage),
        "modes": [mode.name for mode in scheme.device.modes],
        "dephasing": dict(
            zip((m.name for m in scheme.device.modes), scheme.device.dephasing, strict=True)
        ),
        "curve": {
            "times": times.tolist(),
            "fidelity": [protected.fidelity(time) for time in times],
            "break_even": [bare.fidelity(time) for time in times],
        },
        **structure.code_facts(scheme),
        "tones": tone_rows(scheme.device, scheme.tones),
        "qutip_check": {"time": window, "fidelity": independent, "difference": difference},
        "sensitivity": {
            "amplitude_error": _AMPLITUDE_ERROR,
            "common_error_fidelity": float(amplitude_sensitivity(scheme, errors).min()),
        },
        "origin": scheme.origin,
    }


def device_results(
    scheme: Scheme, protected: Trajectory | None = None, bare: Trajectory | None = None
) -> dict[str, Any]:
    """The keys that `evaluate` shares with a run's summary."""
    assert scheme.device
    protected, bare = protected or Trajectory(scheme), bare or Trajectory(best_unprotected(scheme))
    cutoff = cutoff_check(scheme, trajectory=protected)
    warnings = tone_warnings(scheme.device, scheme.tones) + cutoff.warnings()
    decoder, ripple = best_decoder(protected.at(scheme.duration)), protected.ripple(scheme.duration)
    if decoder.gap > _SOLVERS_MAY_DIFFER:
        warnings.append(f"the best decoder may give a fidelity up to {decoder.gap:.1e} higher")
    averaged = averaged_fidelity(scheme)
    if substitute := stand_in(scheme):
        warnings.append(
            "these figures are of the averaged model: the full one would take hours, and no tone "
            f"is over {substitute.mixing:.1%} of its distance from another transition"
        )
    if averaged is not None:
        excess = abs(averaged - np.clip(averaged, ripple.min(), ripple.max()))
        if excess > _MODELS_MAY_DIFFER * (1 - decoder.fidelity) + _SOLVERS_MAY_DIFFER:
            warnings.append(
                f"the averaged training model gives {averaged:.5f}, and the full model, whose "
                f"figures these are, {decoder.fidelity:.5f}. Train with model.averaged = false"
            )
    lives = lifetimes(protected, bare, warnings)
    ours, theirs = lives.values()
    return {
        "fidelity": decoder.fidelity,
        "break_even": bare.fidelity(scheme.duration),
        **lives,
        "gain": ours / theirs if ours and theirs else None,
        "model": "averaged" if substitute else "full",
        "decoder_gap": decoder.gap,
        "fidelity_ripple": [float(ripple.min()), float(ripple.max())],
        "training_model_fidelity": averaged,
        "training_model_difference": None if averaged is None else averaged - decoder.fidelity,
        "cutoff_check": cutoff.as_data(),
        "warnings": warnings,
    }


def averaged_fidelity(scheme: Scheme) -> float | None:
    """The decoded fidelity in the training model; None where that cannot hold these tones."""
    assert scheme.device
    model = AveragedModel(scheme.device, scheme.tones)
    if not model.holds(scheme.duration):
        return None
    offsets = torch.from_numpy(model.offsets)
    lindbladian = model.lindbladian(torch.from_numpy(phasors(scheme.device, scheme.tones)), offsets)
    equation = MasterEquation(
        [lindbladian], scheme.duration, storage=scheme.storage, view=partial(model.view, offsets)
    )
    code = torch.from_numpy(scheme.code)
    return float(decoded_fidelity(equation.evolution_for(decoded_fidelity, code, scheme.dims)))


def _axis_times(path: Trajectory, lifetime: float | None, prefix: str) -> dict[str, float | None]:
    """A qubit's logical T₁ and T₂, from how far its decoded axes have shrunk at its lifetime."""
    times: list[float | None] = [None, None]
    if lifetime and len(path.scheme.code) == 2:
        channel = decoded_channel(path.at(lifetime))
        z = np.einsum("iikk,i,k", channel, [1, -1], [1, -1]).real / 2
        times = [
            -lifetime / math.log(x) if 0 < x < 1 - 1e-9 else None
            for x in (z, abs(channel[0, 1, 0, 1]))
        ]
    return {f"{prefix}t1_us": times[0], f"{prefix}t2_us": times[1]}


def _qutip_window(scheme: Scheme) -> float:
    """As much of the duration as QuTiP can follow in a few seconds."""
    assert scheme.device
    lines = scheme.device.transitions
    detunings = [abs(lines[tone.drive].frequencies - tone.frequency).max() for tone in scheme.tones]
    shifts = [np.abs(shift.chi).max() * max(scheme.dims) for shift in scheme.device.shifts]
    fastest = max([*detunings, *shifts, 0]) + scheme.device.linewidth * max(scheme.dims)
    return min(scheme.duration, float(f"{_QUTIP_WORK / (fastest * scheme.size**2 + 1e-9):.2g}"))
