"""A scheme as the paper's circuit."""

import io
from pathlib import Path
from typing import Any

import numpy as np

from qecnet import circuit as circuits
from qecnet import plots, units
from qecnet.circuit import figures
from qecnet.config import load_circuit_config
from qecnet.errors import InputError
from qecnet.inputs import files, limits
from qecnet.scheme import Scheme
from qecnet.training.meter import make_console
from qecnet.training.search.tasks import one_thread
from qecnet.units import MHZ
from qecnet.workflows.run_folder import Request, Run, locked, output_folder
from qecnet.workflows.sources import load_scheme

SUMMARY_VERSION = 1

_POINTS = 41
_LEVELS_MAY_DIFFER = 0.15  # of the transfer in the window


def circuit(
    scheme: files.PathLike | Scheme,
    *,
    out: files.PathLike | None = None,
    device: files.PathLike | None = None,
    until: str = "2 ms",
    waveforms: str | None = None,
    skip_lab_frame: bool = False,
    verbose: bool = False,
) -> Run:
    """Compile a scheme to flux tones, and simulate the circuit.

    Args:
        scheme: as for `evaluate`.
        out: the folder. By default `circuit/` in the run folder, or a new one in `runs/`.
        device: a TOML file of changes to the paper's circuit.
        until: how long to simulate.
        waveforms: if given, also sample the flux for this long.
        skip_lab_frame: whether to leave out the check in the lab frame.
        verbose: whether to print progress.
    """
    request = Request("circuit", scheme="scheme" if isinstance(scheme, Scheme) else scheme, out=out)
    scheme, folder = load_scheme(scheme), output_folder(request, "circuit")
    config, end = load_circuit_config(device), _time(until, "--until")
    options, console = dict(config.compiler), make_console(quiet=not verbose)
    if (folder / "config.toml").exists():
        raise InputError(f"{folder} holds a training run, whose summary.json would be lost")
    with one_thread():
        program = circuits.compile_scheme(scheme, config.build_device(), **options)
        sampling = _sampling_times(program, waveforms) if waveforms else None
        times, warnings = np.linspace(0, end, _POINTS), program.warnings()
        console.print(f"{len(program.tones)} tones. Simulating level 3, then level 2 ...")
        curves = {level: circuits.simulate(program, times, level) for level in (3, 2)}
        window = None
        if not skip_lab_frame:
            console.print("Checking level 2 against the lab frame ...")
            window = circuits.compare_levels(program, **options)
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
    return Run(folder, summary, scheme)


def _time(text: str, flag: str) -> float:
    try:
        time = units.parse_time(text)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None
    if not 0 < time < np.inf:
        raise InputError(f"{flag} must be positive and finite, but is {text}")
    return time


def _sampling_times(program: circuits.Program, span: str) -> np.ndarray:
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
    program: circuits.Program, curves: dict[int, circuits.Curve], window: circuits.Window | None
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


def _draw(
    folder: Path,
    program: circuits.Program,
    curves: dict[int, circuits.Curve],
    window: circuits.Window | None,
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
