"""A scheme, or several side by side, as one page."""

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

import qecnet
from qecnet import plots
from qecnet.analysis.gauge import without_needless_phases
from qecnet.analysis.sections import sections_of
from qecnet.inputs import files
from qecnet.protection.registry import kind_of
from qecnet.scheme import Scheme
from qecnet.solvers.threads import threads_for
from qecnet.training import load_checkpoint
from qecnet.workflows import descriptions, report_figures, tables
from qecnet.workflows.evaluation import Evaluated, Source, compare, path_of
from qecnet.workflows.run_folder import Request, output_folder


def report(
    scheme: Source,
    *others: Source,
    out: files.PathLike | None = None,
    overrides: Mapping[str, Any] | None = None,
    budget: bool = True,
) -> Path:
    """Write an HTML page, with its figures and their data, and return the path of the page.

    Args:
        scheme, overrides, budget: as for `evaluate`.
        others: more schemes to compare it with. Each then has a numbered folder for its files.
        out: the folder. By default `report/` in the run folder, or a new one in `runs/`.

    Returns:
        The path of `report.html`.
    """
    sources = [path_of(source) for source in (scheme, *others)]
    kind = "comparison" if others else "changed" if overrides else "report"
    folder = output_folder(Request("report", scheme=sources[0], out=out), kind)
    found = compare([scheme, *others], overrides=overrides, budget=budget)
    parts, overview = [], None
    for number, (source, each) in enumerate(zip(sources, found, strict=True), 1):
        with threads_for(each.scheme.size):
            training = None if overrides else _training_state(source, each.scheme)
            parts.append(_part(each, training, folder / str(number) if others else folder))
    if others:
        figure = report_figures.comparison(found)
        overview = {
            "rows": tables.comparison(found),
            "warnings": tables.comparison_warnings(found),
            "figure": _saved(figure, folder / "comparison", "Fidelity against time."),
        }
    templates = jinja2.Environment(loader=jinja2.PackageLoader("qecnet.workflows"), autoescape=True)
    template, title = templates.get_template("report.html.j2"), " and ".join(e.name for e in found)
    page = template.render(title=title, overview=overview, parts=parts, version=qecnet.__version__)
    files.write_atomically(folder / "report.html", page)
    return folder / "report.html"


def _part(evaluated: Evaluated, training: dict[str, Any] | None, folder: Path) -> dict[str, Any]:
    """All that the page says of one scheme."""
    name, given, results = evaluated
    scheme = without_needless_phases(given)
    sections = sections_of(scheme)
    sections.export(folder)
    own = sections.plots()
    figures = {
        plot.name: _saved(report_figures.draw(plot), folder / plot.name, plot.caption)
        for plot in [*own, *report_figures.of_scheme(scheme, results, training)]
    }
    return {
        "name": name,
        "verdict": descriptions.in_one_sentence(results),
        "is_beaten": descriptions.outlives(results),
        "measure": descriptions.MEASURES.get(scheme.measure, scheme.measure),
        "warnings": results["warnings"],
        "lifetimes": tables.lifetimes(results),
        "hardware": sections.hardware(),
        "drives": sections.knobs(),
        "of_drives": [plot.name for plot in own],
        "calibration": tables.calibration(results),
        "budget": tables.budget(results),
        "leverage": tables.sensitivities(results),
        "code": descriptions.describe_code(scheme, results),
        "is_turned": scheme is not given,
        "checks": descriptions.describe_checks(scheme, results),
        "figures": figures,
    }


def _saved(figure: Figure, stem: Path, caption: str) -> dict[str, str]:
    png = plots.save_figure(figure, stem)
    # The name tones.csv is taken by the list of tones to play.
    table = stem.with_name("spectrum.csv" if stem.name == "tones" else f"{stem.name}.csv")
    files.write_csv(table, *plots.figure_data(figure))
    png_text, csv_text = (base64.b64encode(data).decode() for data in (png, table.read_bytes()))
    return {"caption": caption, "png": png_text, "csv": csv_text, "file": table.name}


def _training_state(source: Path, scheme: Scheme) -> dict[str, Any] | None:
    """The trainer's state in the run that made this scheme, if its folder has one."""
    path = (source if source.is_dir() else source.parent) / "checkpoints" / "best.pt"
    if not path.exists():
        return None
    is_result = source.name in (path.parents[1].name, "scheme.npz")
    refined = is_result and kind_of(scheme.protection).knobs.refines  # after the checkpoint
    if not (refined or load_checkpoint(path).scheme.is_close(scheme)):
        return None
    last = path.with_name("last.pt")
    return load_checkpoint(last if last.exists() else path).trainer["state"]
