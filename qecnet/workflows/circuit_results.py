"""What `circuit` found: its warnings, its summary, and its figures."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from qecnet import plots
from qecnet.analysis import fidelity_curve
from qecnet.circuit import Curve, DressedSpectrum, Program, Window, figures
from qecnet.circuit.fabrication import Tolerance
from qecnet.circuit.reduction import HORIZON, Reduction
from qecnet.circuit.transfer import Transfer
from qecnet.inputs import files
from qecnet.units import HZ

SUMMARY_VERSION = 1

_WINDOW_MAY_DIFFER = 0.15  # of the transfer in it
_LEVELS_MAY_DIFFER = 0.005
_CIRCUIT_MAY_COST = 0.02


@dataclass
class CircuitResults:
    program: Program
    reduction: Reduction  # as it was before any fine-tuning
    options: dict[str, Any]
    designed: list[str]
    compiled: float | None = None  # the fidelity at the horizon, before fine-tuning
    tuned: float = 0.0  # and after it
    curves: dict[int, Curve] = field(default_factory=dict)
    window: Window | None = None
    transfers: list[Transfer] = field(default_factory=list)
    tolerances: list[Tolerance] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)

    def save(self, folder: Path) -> dict[str, Any]:
        summary = self._summary()
        self._draw(folder)
        files.write_json(folder / "summary.json", summary)
        return summary

    def _warnings(self) -> list[str]:
        found, device = self.program.warnings(), self.program.device
        if device.model == "paper":
            found.append("this is the paper's model, whose tones miss a real qubit's transitions")
        elif not device.fluxonium:
            found.append(
                "only three levels of a measured qubit are known, and higher ones can move the "
                "transitions by megahertz: give e_c, e_j, e_l and flux"
            )
        if self.compiled is not None:
            scheme = self.reduction.scheme
            ideal = fidelity_curve(scheme, [HORIZON * scheme.duration])[0]
            given = {"omega_a", "coupling"} - set(self.designed)
            if self.tuned < ideal - _CIRCUIT_MAY_COST:
                found.append(
                    f"this circuit gives F = {self.tuned:.3f} where the scheme has {ideal:.3f}"
                    + ". Leave out its frequency and coupling to have them chosen" * bool(given)
                )
        if self.window and self.window.distance > _WINDOW_MAY_DIFFER * self.window.transfer:
            found.append("levels 1 and 2 disagree: do not trust the curves")
        if (gap := self._levels_differ()) > _LEVELS_MAY_DIFFER:
            found.append(f"levels 2 and 3 differ by {gap:.3f}: crosstalk is strong")
        if failed := [transfer for transfer in self.transfers if not transfer.passed]:
            found.append(
                f"on the bare circuit {len(failed)} tones fail to drive their transitions, such as "
                f"{failed[0].transition}, which is {abs(failed[0].miss) / HZ:.3g} Hz away"
            )
        return found + self.notes

    def _levels_differ(self) -> float:
        return float(abs(self.curves[2].fidelity - self.curves[3].fidelity).max())

    def _summary(self) -> dict[str, Any]:
        program, times = self.program, self.curves[2].times
        agreement = {"fidelity_2_3": self._levels_differ()}
        if window := self.window:
            agreement |= {
                "window_speedup": window.speedup,
                "window_us": window.times[-1],
                "window_transfer": window.transfer,
                "window_distance_1_2": window.distance,
            }
        tuning = {"time_ms": HORIZON * program.duration / 1e3, "before": self.compiled}
        return {
            "format_version": SUMMARY_VERSION,
            "model": program.device.model,
            "times_ms": (times / 1e3).tolist(),
            "fidelity": self.curves[2].fidelity.tolist(),
            "level": 2,
            "break_even": program.break_even(times).tolist(),
            "fidelity_level_3": self.curves[3].fidelity.tolist(),
            "agreement": agreement,
            "slowdown": 1 / program.speed,
            "tones": len(program.tones),
            "scheme_fidelity": self.reduction.fidelity_before,
            "scheme_fidelity_after_dropping": self.reduction.fidelity_after,
            "dropped": self.reduction.dropped,
            **self._hardware(),
            "fine_tuning": None if self.compiled is None else tuning | {"after": self.tuned},
            "tolerances": [row._asdict() for row in self.tolerances],
            "transfer": [
                {
                    "transition": row.transition,
                    "miss_hz": row.miss / HZ,
                    "time_us": row.time,
                    "found": row.found,
                    "expected": row.expected,
                    "passed": row.passed,
                }
                for row in self.transfers
            ],
            "compiler": self.options,
            "warnings": self._warnings(),
        }

    def _hardware(self) -> dict[str, Any]:
        device = self.program.device
        spectrum, qubit, basis = device.spectrum(), None, None
        if device.fluxonium:
            qubit = {f"{key}_hz": device.value(key) / HZ for key in ("e_c", "e_j", "e_l")}
            qubit["flux"] = device.fluxonium.flux
        if isinstance(used := self.program.hardware.spectrum, DressedSpectrum):
            photons, levels = used.dims
            basis = {"photons": photons, "qubit_levels": levels, "last_change_hz": used.change / HZ}
        return {
            "oscillator_frequency_hz": device.omega_a / HZ,
            "coupling_hz": device.coupling / HZ,
            "fluxonium": qubit,
            "designed": self.designed,
            "spectrum": basis,
            "chi_hz": (spectrum.chi / HZ).tolist(),
            "bandwidth_hz": spectrum.bandwidth / HZ,
        }

    def _draw(self, folder: Path) -> None:
        program = self.program
        drawn = {name: plots.new_figure(4.8, 3.8) for name in ("fidelity", "bandwidth")}
        named = {"circuit": self.curves[2], "check": self.curves[3]}
        figures.plot_curves(program, named, drawn["fidelity"].subplots())
        figures.plot_bandwidth_map(drawn["bandwidth"].subplots())
        if lines := sorted({tone.line for tone in program.tones}):
            drawn["tones"] = plots.new_figure(2.8 * len(lines), 3)
            for place, line in enumerate(lines, 1):
                figures.plot_tones(program, line, drawn["tones"].add_subplot(1, len(lines), place))
        if self.window:
            drawn["window"] = plots.new_figure(4.8, 3.8)
            figures.plot_window(self.window, drawn["window"].subplots())
        if self.transfers:
            drawn["transfer"] = plots.new_figure(6.4, 3.8)
            figures.plot_transfer(self.transfers, drawn["transfer"].subplots())
        if self.tolerances:
            drawn["tolerances"] = plots.new_figure(6, 3.8)
            figures.plot_tolerances(self.tolerances, self.tuned, drawn["tolerances"].subplots())
        for name, figure in drawn.items():
            plots.save_figure(figure, folder / name)
