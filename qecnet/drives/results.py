"""The results that only ideal drives have: decay rates, other measures and the couplings."""

import math
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from qecnet import analysis
from qecnet.analysis.decay_rates import LogicalDecay, gain_of, logical_decay
from qecnet.analysis.evaluation import AMPLITUDE_ERROR, AxisTimes, DecayTimes
from qecnet.analysis.trajectory import Trajectory
from qecnet.drives.diagnostics import rotation_warnings, system_warnings
from qecnet.errors import InputError, SolverError
from qecnet.objectives import Gate, best_decoder, best_unprotected, get_objective
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label

_HIDDEN = 1e-2  # of the fastest logical rate
_RATE_MAY_CHANGE = 0.1
_DETUNING_PHASE = 0.1  # δ·T, in radians
_DECAY_KEYS = {
    "decay_rates": "rates",
    "decay_weights": "weights",
    "decay_labels": "labels",
    "decay_is_bound": "bounds",
    "decay_is_single": "single",
}


class DriveResults(analysis.Results):
    """`Results` of ideal drives. Their decay times and their `gain` come from the decay rates.

    Args:
        scheme: one of ideal drives.
        *measuring: the objective, the solver and the tolerance, as for `assess`.
    """

    def __init__(self, scheme: Scheme, *measuring: Any) -> None:
        super().__init__(scheme, *measuring)
        self.warnings += system_warnings(scheme)
        self._decays: dict[bytes, LogicalDecay | None] = {}

    def _decay(self, scheme: Scheme) -> LogicalDecay | None:
        """Of the scheme itself, or of one of its idle modes."""
        key = b"" if scheme is self.scheme else scheme.code.tobytes()
        if key not in self._decays and len(scheme.code) > 1:
            self._decays[key] = None
            try:
                self._decays[key] = decay = logical_decay(scheme)
            except SolverError as error:
                self.warnings.append(f"no decay rates: {error}")
            else:
                self.warnings += _decay_warnings(
                    decay, "the unprotected reference" if key else "the code"
                )
                self.warnings += [] if key else _slow_rate_warnings(scheme, decay)
        return self._decays.get(key)

    @cached_property
    def decays(self) -> tuple[LogicalDecay, LogicalDecay] | None:
        """The logical decay modes of the code, and of the best idle mode at the duration."""
        decay = self._decay(self.scheme)
        bare = decay and self._decay(best_unprotected(self.scheme))
        return (decay, bare) if decay and bare else None

    @property
    def gain(self) -> float | None:
        """The sum of the unprotected decay rates, over that of the code's."""
        gain = gain_of(*self.decays) if self.decays else math.nan
        return gain if math.isfinite(gain) else None

    def gain_of(self, scheme: Scheme) -> float | None:
        return analysis.lifetime_gain(scheme)

    def _decay_times(self, path: Trajectory) -> DecayTimes | None:
        if not (decay := self._decay(path.scheme)):
            return super()._decay_times(path)
        modes = zip(decay.rates[::-1], decay.bounds[::-1], strict=True)
        return [None if is_bound else float(1 / rate) for rate, is_bound in modes]

    def _axis_times(self, path: Trajectory) -> AxisTimes:
        """Where a qubit's modes lie near those axes, and are resolved."""
        decay = self._decay(path.scheme)
        if not decay or len(decay.rates) != 3:
            return None, None

        def time(modes: np.ndarray, count: int) -> float | None:
            is_known = modes.sum() == count and not decay.bounds[modes].all()
            return float(1 / decay.rates[modes].mean()) if is_known else None

        return time(decay.diagonal > 0.75, 1), time(decay.diagonal < 0.25, 2)

    def summary(self) -> dict[str, Any]:
        return super().summary() | {"decay_rate_gain": self.gain}

    def as_data(self, budget: bool = True) -> dict[str, Any]:
        scheme, data = self.scheme, super().as_data(budget)
        data["warnings"] += rotation_warnings(scheme)
        final, (decay, bare) = self.trajectory.at(scheme.duration), self.decays or (None, None)
        for name in ("average", "entanglement", "traced", "unitary"):
            data[f"{name}_fidelity"] = float(get_objective(name)(final))
        for key, field in _DECAY_KEYS.items():
            data[key] = decay and np.asarray(getattr(decay, field)).tolist()
        decoder, couplings = best_decoder(final), analysis.couplings_in_use(scheme)
        return data | {
            "decoded_fidelity": decoder.fidelity,
            "decoder_gap": decoder.gap,
            "gate_fidelity": None if scheme.target is None else float(Gate(scheme.target)(final)),
            "slices": len(scheme.slices()),
            "break_even_decay_rates": bare and bare.rates.tolist(),
            "hamiltonian_distance": analysis.hamiltonian_distance(scheme),
            "distance_in_use": analysis.hamiltonian_distance(scheme, couplings),
            "couplings": [
                {
                    "ket": basis_label(scheme.dims, row),
                    "bra": basis_label(scheme.dims, column),
                    "modulus": abs(amplitude),
                    "phase": float(np.angle(amplitude)),
                }
                for row, column, amplitude in couplings
            ],
            "qutip_fidelity": data["cross_check"]["fidelity"],
            "checked_by": data["cross_check"]["method"],
            "sensitivity": data["sensitivity"] | _sensitivity(scheme),
        }


def _decay_warnings(decay: LogicalDecay, whose: str) -> list[str]:
    found = []
    if not decay.single.all():
        axes = "; ".join(dict.fromkeys(np.array(decay.labels)[~decay.single]))
        found.append(
            f"the decay of {whose} is far from one exponential, on {axes}: no single rate "
            "tells it, and the decay times and the decay-rate gain are only a guide"
        )
    if decay.bounds.any() and whose == "the code":
        found.append(
            f"{decay.bounds.sum()} of the decay rates are too slow to resolve: "
            f"{decay.rates[0]:.1e}/µs is an upper bound"
        )
    return found


def _slow_rate_warnings(scheme: Scheme, decay: LogicalDecay) -> list[str]:
    """A rate far below the others can be set by a cutoff that leaves the fidelity untouched."""
    if decay.bounds[0] or decay.rates[0] > _HIDDEN * decay.rates[-1]:
        return []
    found = []
    for mode in (scheme.oscillators or scheme.storage) if scheme.rebuild else ():
        dims = list(scheme.dims)
        dims[mode] += 4 if mode in scheme.storage else 1
        with suppress(InputError, SolverError):
            larger = scheme.protection.resized(tuple(dims))
            slowest = (logical_decay(scheme.moved_to(larger)) if larger else decay).rates[0]
            ratio = slowest / decay.rates[0]
            if abs(math.log(ratio)) > _RATE_MAY_CHANGE:
                found.append(
                    f"the slowest decay rate leans on the cutoff of {scheme.mode_names()[mode]}: "
                    f"with {dims[mode]} levels it is {ratio:.2g} times as large. Raise the cutoff."
                )
    return found


def _sensitivity(scheme: Scheme) -> dict[str, Any]:
    detuning, modes = _DETUNING_PHASE / scheme.duration, range(len(scheme.dims))
    detuned = (analysis.detuning_sensitivity(scheme, [-detuning, detuning], m) for m in modes)
    scattered = analysis.scatter_fidelity(scheme, AMPLITUDE_ERROR)
    return {
        "independent_error_fidelity": float(scattered.mean()),
        "detuning": detuning,
        "detuned_fidelities": [float(values.min()) for values in detuned],
    }
