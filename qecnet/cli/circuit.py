"""`qecnet circuit`."""

import io
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from qecnet import circuit, files, limits, plots, units
from qecnet.circuit import figures
from qecnet.cli.display import make_console, print_facts, verdict
from qecnet.cli.run_folder import locked, output_folder
from qecnet.config import load_circuit_config
from qecnet.errors import InputError
from qecnet.scheme import Scheme
from qecnet.training.search.tasks import one_thread
from qecnet.units import MHZ

SUMMARY_VERSION = 1

_POINTS = 41
_LEVELS_MAY_DIFFER = 0.15  # of the transfer in the window


def run(arguments: Namespace) -> None:
    scheme, folder = Scheme.load(arguments.scheme), output_folder(arguments, "circuit")
    config, until = load_circuit_config(arguments.device), _time(arguments.until, "--until")
    options, console = dict(config.compiler), make_console()
    if (folder / "config.toml").exists():
        raise InputError(f"{folder} holds a training run, whose summary.json would be lost")
    with one_thread():
        program = circuit.compile_scheme(scheme, config.build_device(), **options)
        sampling = _sampling_times(program, arguments.waveforms) if arguments.waveforms else None
        times, warnings = np.linspace(0, until, _POINTS), program.warnings()
        console.print(f"{len(program.tones)} tones. Simulating level 3, then level 2 ...")
        curves = {level: circuit.simulate(program, times, level) for level in (3, 2)}
        window = None
        if not arguments.skip_lab_frame:
            console.print("Checking level 2 against the lab frame ...")
            window = circuit.compare_levels(program, **options)
            if window.distance > _LEVELS_MAY_DIFFER * window.transfer:
                warnings.append("levels 1 and 2 disagree: do not trust the curves")

    summary = _summary(program, curves, window) | {"compiler": options, "warnings": warnings}
    with locked(folder):
        program.save_tones(folder / "tones.csv")
        if sampling is not None:
            table, samples = io.StringIO(), np.vstack([sampling, program.waveforms(sampling)])
            np.savetxt(table, samples.T, "%.12g", ",", header="time_us,flux_1,flux_2", comments="")
            files.write_atomically(folder / "waveforms.csv", table.getvalue())
        _draw(folder, program, curves, window)
        files.write_json(folder / "summary.json", summary)
    print_facts(console, _facts(summary) | {"Files": str(folder)}, warnings)


def _time(text: str, flag: str) -> float:
    try:
        time = units.parse_time(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if not 0 < time < np.inf:
        raise InputError(f"{flag} must be positive and finite, but is {text}")
    return time


def _sampling_times(program: circuit.Program, span: str) -> np.ndarray:
    """A whole number of samples per ns, and at least four in each period of the fastest tone."""
    fastest = max((tone.frequency for tone in program.tones), default=MHZ) / MHZ
    rate = 1000 * np.ceil(4 * fastest / 1000)
    count = round(_time(span, "--waveforms") * rate)
    if count > limits.MAX_SAMPLES:
        raise InputError(
            f"--waveforms would take {count} samples; the limit is {limits.MAX_SAMPLES}"
        )
    return np.arange(count) / rate


def _summary(
    program: circuit.Program, curves: dict[int, circuit.Curve], window: circuit.Window | None
) -> dict[str, Any]:
    reduction, device, times = program.reduction, program.device, curves[2].times
    spectrum = device.spectrum()
    agreement = {"fidelity_2_3": float(abs(curves[2].fidelity - curves[3].fidelity).max())}
    if window:
        agreement |= {
            "window_speedup": window.speedup,
            "window_us": window.times[-1],
            "window_transfer": window.transfer,
            "window_distance_1_2": window.distance,
        }
    return {
        "format_version": SUMMARY_VERSION,
        "times_ms": (times / 1e3).tolist(),
        "fidelity": curves[2].fidelity.tolist(),
        "level": 2,
        "break_even": program.break_even(times).tolist(),
        "fidelity_level_3": curves[3].fidelity.tolist(),
        "agreement": agreement,
        "slowdown": 1 / program.speed,
        "tones": len(program.tones),
        "scheme_fidelity": reduction.fidelity_before,
        "scheme_fidelity_after_dropping": reduction.fidelity_after,
        "dropped": reduction.dropped,
        "oscillator_frequency_hz": 1e6 * device.omega_a / MHZ,
        "chi_hz": (1e6 * spectrum.chi / MHZ).tolist(),
        "bandwidth_hz": 1e6 * spectrum.bandwidth / MHZ,
    }


def _facts(summary: dict[str, Any]) -> dict[str, str]:
    agreement, chi = summary["agreement"], np.array(summary["chi_hz"]) / 1e6
    facts = {
        "Device": f"χ/2π from {chi[0]:.2f} to {chi[-1]:.2f} MHz, bandwidth "
        f"{summary['bandwidth_hz']:.0f} Hz, {summary['slowdown']:.4g} × slower than the scheme",
        "Dropped": f"{len(summary['dropped'])} couplings; the scheme's F goes from "
        f"{summary['scheme_fidelity']:.6f} to {summary['scheme_fidelity_after_dropping']:.6f}",
    }
    for index in (_POINTS // 4, -1):
        time, fidelity, bare = (summary[k][index] for k in ("times_ms", "fidelity", "break_even"))
        facts[f"F at {time:g} ms"] = (
            f"{fidelity:.6f} at level 2; break-even {verdict(fidelity, bare)}"
        )
    facts["Levels 2 and 3"] = f"differ in F by at most {agreement['fidelity_2_3']:.1e}"
    if "window_us" in agreement:
        facts["Levels 1 and 2"] = (
            f"differ by {agreement['window_distance_1_2']:.3f} in trace distance, while the state "
            f"moves by {agreement['window_transfer']:.2f}"
        )
    return facts


def _draw(
    folder: Path,
    program: circuit.Program,
    curves: dict[int, circuit.Curve],
    window: circuit.Window | None,
) -> None:
    drawn = {name: plots.new_figure(4.8, 3.8) for name in ("fidelity", "bandwidth")}
    named = {"circuit": curves[2], "check": curves[3]}
    figures.plot_curves(program, named, drawn["fidelity"].subplots())
    figures.plot_bandwidth_map(drawn["bandwidth"].subplots())
    if lines := sorted({tone.line for tone in program.tones}):
        drawn["tones"] = plots.new_figure(2.8 * len(lines), 3)
        for place, line in enumerate(lines, 1):
            figures.plot_tones(program, line, drawn["tones"].add_subplot(1, len(lines), place))
    if window:
        drawn["window"] = plots.new_figure(4.8, 3.8)
        figures.plot_window(window, drawn["window"].subplots())
    for name, figure in drawn.items():
        plots.save_figure(figure, folder / name)
