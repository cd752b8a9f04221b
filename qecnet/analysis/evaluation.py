"""Every number about a scheme, as plain data that JSON can hold."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from qecnet.analysis import sensitivity, structure, trust
from qecnet.analysis.budget import error_budget
from qecnet.analysis.calibration import calibration_sheet, is_affordable
from qecnet.analysis.cautions import system_warnings
from qecnet.analysis.cutoffs import cutoff_check
from qecnet.analysis.device_evaluation import device_results, evaluate_device
from qecnet.analysis.fidelity import break_even_curve, fidelity_curve
from qecnet.analysis.leverage import lifetime_leverage
from qecnet.analysis.lifetime import LogicalDecay, gain_of, logical_decay
from qecnet.analysis.resizing import rebuilt
from qecnet.analysis.second_opinion import adjoint_is_quick, second_opinion
from qecnet.analysis.survival import Trajectory, lifetime_measure, lifetimes
from qecnet.errors import InputError, SolverError
from qecnet.objectives import (
    Gate,
    best_decoder,
    best_unprotected,
    break_even,
    evolve_scheme,
    get_objective,
    scheme_fidelity,
)
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label

FORMAT_VERSION = 1

_SOLVERS_MAY_DIFFER = 1e-6
_HIDDEN = 1e-2  # of the fastest logical rate
_RATE_MAY_CHANGE = 0.1
_AMPLITUDE_ERROR = 0.05
_DETUNING_PHASE = 0.1  # δ·T, in radians


def evaluate(scheme: Scheme, budget: bool = True) -> dict[str, Any]:
    """`docs/analysis.md` explains each key. Rates are in 1/µs or rad/µs, and times in µs.

    Without `budget`, the error budget, the leverage and the calibration sheet are None.
    """
    results: dict[str, Any] = {"format_version": FORMAT_VERSION}
    results |= evaluate_device(scheme) if scheme.device else _evaluate_system(scheme)
    lifetime = results["lifetime_us"] if budget else None
    if lifetime and scheme.device and not is_affordable(scheme, lifetime):
        lifetime = None
        results["warnings"].append(
            "the budget's lifetimes, the leverage and the calibration sheet would take many "
            "minutes: ask error_budget, lifetime_leverage or calibration_sheet of qecnet.analysis"
        )
    return results | {
        "budget": error_budget(scheme, lifetime or 0.0) if budget else None,
        "leverage": lifetime_leverage(scheme, lifetime) if lifetime else None,
        "calibration": calibration_sheet(scheme, lifetime) if lifetime and scheme.tones else None,
    }


def headline(scheme: Scheme) -> dict[str, Any]:
    """The fidelity and the lifetime, each with its break-even; and warnings about those."""
    if scheme.device:
        return device_results(scheme)
    warnings = cutoff_check(scheme).warnings() + system_warnings(scheme)
    found = {"fidelity": scheme_fidelity(scheme), "break_even": break_even(scheme)}
    return found | _lifetimes(scheme, warnings) | {"warnings": warnings}


def _lifetimes(scheme: Scheme, warnings: list[str]) -> dict[str, Any]:
    protected, bare = (
        Trajectory(s, lifetime_measure(s)) for s in (scheme, best_unprotected(scheme))
    )
    return lifetimes(protected, bare, warnings)


def _evaluate_system(scheme: Scheme) -> dict[str, Any]:
    fidelity = scheme_fidelity(scheme)
    cutoff, quick = cutoff_check(scheme), adjoint_is_quick(scheme)
    method, independent = (
        ("QuTiP", trust.qutip_fidelity(scheme))
        if quick
        else second_opinion(scheme, get_objective("modified"))
    )
    warnings = cutoff.warnings() + system_warnings(scheme)
    if abs(independent - fidelity) > _SOLVERS_MAY_DIFFER:
        warnings.append(
            f"{method} differs by {independent - fidelity:.1e}: do not trust this result"
        )
    within = scheme.duration * np.array([0.13, 0.37, 0.71])
    dip = (fidelity_curve(scheme, within, "unitary") - fidelity_curve(scheme, within)).max()
    if dip > 0.01 and scheme.target is None:
        warnings.append(
            "the logical state rotates about an axis other than Z, so between multiples of the "
            f"duration the fidelity is lower, by {dip:.2f} or more"
        )
    decoder = best_decoder(next(evolve_scheme(scheme, [scheme.duration])))
    times = scheme.duration * np.array([1, 2, 4, 10, 20])
    return {
        "fidelity": fidelity,
        "break_even": break_even(scheme),
        "average_fidelity": scheme_fidelity(scheme, "average"),
        "entanglement_fidelity": scheme_fidelity(scheme, "entanglement"),
        "traced_fidelity": scheme_fidelity(scheme, "traced"),
        "unitary_fidelity": scheme_fidelity(scheme, "unitary"),
        "decoded_fidelity": decoder.fidelity,
        "decoder_gap": decoder.gap,
        "gate_fidelity": None
        if scheme.target is None
        else scheme_fidelity(scheme, Gate(scheme.target)),
        "slices": len(scheme.slices()),
        "duration": scheme.duration,
        "dims": list(scheme.dims),
        "storage": list(scheme.storage),
        "curve": {
            "times": times.tolist(),
            "fidelity": fidelity_curve(scheme, times).tolist(),
            "break_even": break_even_curve(scheme, times).tolist(),
        },
        "modes": scheme.mode_names(),
        **_lifetimes(scheme, warnings),
        **decay_results(scheme, warnings),
        **structure.code_facts(scheme),
        **drives_in_use(scheme),
        "cutoff_check": cutoff.as_data(),
        "qutip_fidelity": independent,
        "checked_by": method,
        "sensitivity": _sensitivity(scheme),
        "origin": scheme.origin,
        "warnings": warnings,
    }


def decay_results(scheme: Scheme, warnings: list[str]) -> dict[str, Any]:
    keys = ["decay_rates", "decay_weights", "decay_labels", "decay_is_bound", "decay_is_single"]
    times = [f"{whose}_{axis}_us" for whose in ("logical", "break_even") for axis in ("t1", "t2")]
    unknown = dict.fromkeys([*keys, *times, "break_even_decay_rates", "gain"])
    if len(scheme.code) < 2:
        return unknown
    try:
        decay, bare = logical_decay(scheme), logical_decay(best_unprotected(scheme))
    except SolverError as error:
        warnings.append(f"no lifetime: {error}")
        return unknown
    for each, whose in ((decay, "the code"), (bare, "the unprotected reference")):
        if not each.single.all():
            axes = "; ".join(dict.fromkeys(np.array(each.labels)[~each.single]))
            warnings.append(
                f"the decay of {whose} is far from one exponential, on {axes}: no single rate "
                "tells it, and the gain is only a guide"
            )
    if decay.bounds.any():
        warnings.append(
            f"{decay.bounds.sum()} of the decay rates are too slow to resolve: "
            f"{decay.rates[0]:.1e}/µs is an upper bound"
        )
    warnings += _slow_rate_warnings(scheme, decay)
    values = decay.rates, decay.weights, decay.labels, decay.bounds, decay.single
    gain = gain_of(decay, bare)
    return {key: np.asarray(value).tolist() for key, value in zip(keys, values, strict=True)} | {
        **dict(zip(times, [*_axis_times(decay), *_axis_times(bare)], strict=True)),
        "break_even_decay_rates": bare.rates.tolist(),
        "gain": gain if math.isfinite(gain) else None,
    }


def _slow_rate_warnings(scheme: Scheme, decay: LogicalDecay) -> list[str]:
    """A rate far below the others can be set by a cutoff that leaves the fidelity untouched."""
    if decay.bounds[0] or decay.rates[0] > _HIDDEN * decay.rates[-1]:
        return []
    found = []
    for mode in (scheme.oscillators or scheme.storage) if scheme.rebuild else ():
        dims = list(scheme.dims)
        dims[mode] += 4 if mode in scheme.storage else 1
        with suppress(InputError, SolverError):
            larger = rebuilt(scheme, tuple(dims))
            ratio = logical_decay(larger).rates[0] / decay.rates[0] if larger else 1.0
            if abs(math.log(ratio)) > _RATE_MAY_CHANGE:
                found.append(
                    f"the slowest decay rate leans on the cutoff of {scheme.mode_names()[mode]}: "
                    f"with {dims[mode]} levels it is {ratio:.2g} times as large. Raise the cutoff."
                )
    return found


def _axis_times(decay: LogicalDecay) -> list[float | None]:
    """A qubit's logical T₁ and T₂, where its modes lie near those axes and are resolved."""
    if len(decay.rates) != 3:
        return [None, None]
    chosen = decay.diagonal > 0.75, decay.diagonal < 0.25
    return [
        float(1 / decay.rates[modes].mean())
        if modes.sum() == count and not decay.bounds[modes].all()
        else None
        for count, modes in enumerate(chosen, 1)
    ]


def drives_in_use(scheme: Scheme) -> dict[str, Any]:
    couplings = structure.couplings_in_use(scheme)
    return {
        "hamiltonian_distance": structure.hamiltonian_distance(scheme),
        "distance_in_use": structure.hamiltonian_distance(scheme, couplings),
        "couplings": [
            {
                "ket": basis_label(scheme.dims, row),
                "bra": basis_label(scheme.dims, column),
                "modulus": abs(amplitude),
                "phase": float(np.angle(amplitude)),
            }
            for row, column, amplitude in couplings
        ],
    }


def _sensitivity(scheme: Scheme) -> dict[str, Any]:
    error, detuning = _AMPLITUDE_ERROR, _DETUNING_PHASE / scheme.duration
    detuned = (
        sensitivity.detuning_sensitivity(scheme, [-detuning, detuning], mode)
        for mode in range(len(scheme.dims))
    )
    return {
        "amplitude_error": error,
        "common_error_fidelity": float(
            sensitivity.amplitude_sensitivity(scheme, [-error, error]).min()
        ),
        "independent_error_fidelity": float(sensitivity.scatter_fidelity(scheme, error).mean()),
        "detuning": detuning,
        "detuned_fidelities": [float(values.min()) for values in detuned],
    }
