"""A scheme as one page."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

import qecnet
from qecnet import plots
from qecnet.analysis import evaluate
from qecnet.devices.tones import save_tones
from qecnet.inputs import files
from qecnet.scheme import Scheme
from qecnet.systems.operators import is_oscillator
from qecnet.training import load_checkpoint
from qecnet.training.search.tasks import threads_for
from qecnet.units import MHZ
from qecnet.workflows.describing import describe
from qecnet.workflows.run_folder import Request, output_folder
from qecnet.workflows.sources import load_scheme


def report(scheme: files.PathLike | Scheme, *, out: files.PathLike | None = None) -> Path:
    """Write a scheme's HTML page and its figures, and return the path of the page.

    Args:
        scheme: as for `evaluate`.
        out: the folder. By default `report/` in the run folder, or a new one in `runs/`.
    """
    source = Path("scheme" if isinstance(scheme, Scheme) else scheme)
    scheme, folder = (
        load_scheme(scheme),
        output_folder(Request("report", scheme=source, out=out), "report"),
    )
    with threads_for(scheme.size):
        results, training = evaluate(scheme), _training_state(source, scheme)
        figures = [
            {
                "caption": caption,
                "png": base64.b64encode(plots.save_figure(figure, folder / name)).decode(),
            }
            for name, caption, figure in _figures(scheme, training)
        ]
    templates = jinja2.Environment(loader=jinja2.PackageLoader("qecnet.workflows"), autoescape=True)
    page = templates.get_template("report.html.j2").render(
        title=source.absolute().name,
        facts=describe(scheme, results),
        results=results,
        figures=figures,
        megahertz=MHZ,
        version=qecnet.__version__,
    )
    files.write_atomically(folder / "report.html", page)
    if scheme.device:
        save_tones(scheme.device, scheme.tones, folder / "tones.csv")
    return folder / "report.html"


def _training_state(source: Path, scheme: Scheme) -> dict[str, Any] | None:
    """From the run that made this scheme, if it lies beside it."""
    path = (source if source.is_dir() else source.parent) / "checkpoints" / "best.pt"
    if not path.exists():
        return None
    # A device's scheme has been refined since its checkpoint.
    refined = scheme.device and source.name in (path.parents[1].name, "scheme.npz")
    if not (refined or load_checkpoint(path).scheme.is_close(scheme)):
        return None
    last = path.with_name("last.pt")
    return load_checkpoint(last if last.exists() else path).trainer["state"]


def _figures(scheme: Scheme, training: dict[str, Any] | None) -> Iterator[tuple[str, str, Figure]]:
    def single(draw: Callable[..., Any], width: float = 4.5) -> Figure:
        figure = plots.new_figure(width, 3.2)
        draw(ax=figure.subplots())
        return figure

    words = len(scheme.code)
    if not scheme.storage[1:] and is_oscillator(
        scheme.dims, scheme.idle_jump_ops, scheme.storage[0]
    ):
        rows = words // 3 + 1
        figure = plots.new_figure(3.4 * min(3, words + 1), 2.7 * rows)
        for place, word in enumerate([None, *range(words)], 1):
            plots.plot_wigner(scheme, word, figure.add_subplot(rows, min(3, words + 1), place))
        yield "wigner", "Wigner functions; x = (a + a†)/√2 and p = i(a† − a)/√2.", figure
    yield (
        "photons",
        "The quanta that the storage holds.",
        single(partial(plots.plot_photons, scheme)),
    )
    if not scheme.device:
        yield "levels", "The drives in use.", single(partial(plots.plot_levels, scheme))
    elif drives := list(dict.fromkeys(tone.drive for tone in scheme.tones)):
        figure = plots.new_figure(4.2 * min(2, len(drives)), 3 * ((len(drives) + 1) // 2))
        for place, drive in enumerate(drives, 1):
            plots.plot_tones(
                scheme,
                drive,
                figure.add_subplot((len(drives) + 1) // 2, min(2, len(drives)), place),
            )
        yield "tones", "The tones, over the transitions of their processes.", figure
    yield "fidelity", "Fidelity against time.", single(partial(plots.plot_fidelity, scheme))
    if words == 2:
        yield "bloch", "Each logical state's fidelity.", single(partial(plots.plot_bloch, scheme))
    yield "sensitivity", "Miscalibration.", single(partial(plots.plot_sensitivity, scheme))
    if training and len(training["history"]):
        history = training["history"].tolist()
        curve = partial(plots.plot_learning_curve, history, training["break_even"])
        yield "learning", "Training, after any screening or search.", single(curve)
