"""`trace`: what a laboratory measures when it runs a scheme, as CSV files and a figure.

`qecnet.analysis.traces` does the calculation. This module opens the scheme and any measured curves,
shows the progress, and writes the results into a folder.
"""

import os
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, field
from pathlib import Path

from qecnet import plots
from qecnet.analysis import LogicalTrace, Plot, logical_trace
from qecnet.analysis.cutoffs import cutoff_check
from qecnet.analysis.traces import DEFAULT_POINTS, Keep, Row, default_times, is_read_by_cycle
from qecnet.errors import InputError
from qecnet.inputs import arrays, files
from qecnet.objectives.fixed_decoders import misfit_warnings
from qecnet.plots.traces import MeasuredCurve, trace_panels
from qecnet.scheme import Scheme
from qecnet.scheme_decoder import describe_decoder
from qecnet.solvers.threads import threads_for
from qecnet.training.meter import Meter, make_console
from qecnet.workflows.evaluation import Source, open_scheme, path_of
from qecnet.workflows.measured_traces import curves_of_config, read_measured
from qecnet.workflows.output import check_names, new_result, recording_reads
from qecnet.workflows.overrides import Overrides, with_decoder
from qecnet.workflows.reports.figures import draw
from qecnet.workflows.runs.run_folder import Request, output_folder

FORMAT_VERSION = 1  # of `trace.json`

_FILE_NAMES = ["trace.csv", "outcomes.csv", "trace.json", "trace.png", "trace.pdf"]
_MAX_POINTS = 100_000
_PANEL_SIZE = (4.0, 3.3)  # in inches


@dataclass
class TraceRun:
    """The results of `trace`.

    Attributes:
        folder: where its files are.
        trace: the prediction, as arrays.
        warnings: sentences on why it may not mean what it seems to.
    """

    folder: Path
    trace: LogicalTrace = field(repr=False)
    warnings: list[str]


@recording_reads()
def trace(
    scheme: Source,
    *,
    out: files.PathLike | None = None,
    decoder: Source | None = None,
    keep: Keep | None = None,
    measured: Sequence[files.PathLike] | files.PathLike = (),
    points: int | None = None,
    overrides: Overrides | None = None,
    verbose: bool = False,
) -> TraceRun:
    """Follow the logical states, and write `trace.csv`, `outcomes.csv` and a figure.

    Args:
        scheme, decoder, overrides: as for `evaluate`.
        out: the folder. By default `trace/` in the run folder, or a new one in `runs/`.
        keep: post-selection. {4: 0} keeps the shots in which step 4 always reported 0.
        measured: CSV files to draw over the prediction, with the columns of `trace.csv`. The
            logical curves in a device file's table `[fit]` are drawn too.
        points: the number of times, if the scheme has no cycle. By default 101.
        verbose: whether to show progress.

    Returns:
        The folder, the prediction, and any warnings.

    Example:
        >>> from qecnet import AQECModel, oscillator_with_ancilla, workflows
        >>> model = AQECModel(oscillator_with_ancilla(3, 1), solver="auto", seed=0)
        >>> run = workflows.trace(model.to_scheme(), decoder="loss", points=3, out="trace")
        >>> run.trace.times.tolist(), round(float(run.trace.curve("y-", "y")[0]), 3) < 0
        ([0.0, 0.25, 0.5], True)
    """
    opened, notes = open_scheme(scheme, with_decoder(overrides, decoder))
    curves = curves_of_config(scheme, len(opened.code))
    if isinstance(measured, str | os.PathLike):
        measured = [measured]
    for path in measured:
        curves += read_measured(Path(path), len(opened.code))
    folder = output_folder(Request("trace", scheme=path_of(scheme), out=out), "trace")
    check_names(folder, "trace", _FILE_NAMES)

    with threads_for(opened.size):
        prediction = _predict(opened, points, keep, verbose)
        warnings = notes + _warnings_of(opened) + prediction.warnings()
    with new_result(folder, "trace") as draft:
        _write_rows(draft.path / "trace.csv", prediction.rows())
        if prediction.outcomes:
            _write_rows(draft.path / "outcomes.csv", prediction.outcome_rows())
        files.write_json(draft.path / "trace.json", _summary(opened, keep, warnings))
        _save_figure(prediction, curves, draft.path / "trace")
    return TraceRun(folder, prediction, warnings)


def _predict(scheme: Scheme, points: int | None, keep: Keep | None, verbose: bool) -> LogicalTrace:
    dynamics = scheme.dynamics()
    has_cycle = is_read_by_cycle(scheme, dynamics)
    if points is not None and has_cycle:
        raise InputError("points does not apply to a cycle, which has a row for each repetition")
    point_count = arrays.to_count(DEFAULT_POINTS if points is None else points, "points", least=2)
    if point_count > _MAX_POINTS:
        raise InputError(f"points is {point_count}; the limit is {_MAX_POINTS}")

    times = default_times(scheme, dynamics, point_count)
    with closing(Meter(len(times), make_console(quiet=not verbose))) as meter:
        return logical_trace(scheme, times, keep, progress=lambda done: meter.update(done, "times"))


def _warnings_of(scheme: Scheme) -> list[str]:
    """The warnings of `evaluate` that also concern a trace, such as that on a low cutoff."""
    protection = scheme.protection
    warnings = protection.plausibility_warnings() + scheme.caveats()
    return warnings + misfit_warnings(scheme) + cutoff_check(scheme).warnings()


def _summary(scheme: Scheme, keep: Keep | None, warnings: list[str]) -> dict[str, object]:
    return {
        "format_version": FORMAT_VERSION,
        "decoder": scheme.decoder_name,
        "duration": scheme.duration,
        "keep": {str(step): int(outcome) for step, outcome in (keep or {}).items()},
        "origin": scheme.origin,
        "warnings": warnings,
    }


def _write_rows(path: Path, rows: list[Row]) -> None:
    files.write_csv(path, list(rows[0]), rows)


def _save_figure(prediction: LogicalTrace, curves: list[MeasuredCurve], stem: Path) -> None:
    title = f"Lines are predicted, with {describe_decoder(prediction.decoder)}."
    if curves:
        title += " Points are measured."
    panels = trace_panels(prediction, curves)
    figure = draw(Plot("trace", title, panels, _PANEL_SIZE, across=3))
    figure.suptitle(title, parse_math=False, fontsize="medium")
    plots.save_figure(figure, stem)
