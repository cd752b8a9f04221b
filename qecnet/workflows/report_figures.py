"""Which figures a report has, and how they are laid out."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from qecnet import plots
from qecnet.plots.curves import long_time
from qecnet.plots.style import colour
from qecnet.scheme import Scheme
from qecnet.systems.operators import is_oscillator
from qecnet.workflows.evaluating import Evaluated


def _panels(
    draws: Sequence[Callable], width: float = 4.5, height: float = 3.2, across: int = 2
) -> Figure:
    columns, rows = min(across, len(draws)), -(-len(draws) // across)
    figure = plots.new_figure(width * columns, height * rows)
    for place, draw in enumerate(draws, 1):
        draw(ax=figure.add_subplot(rows, columns, place))
    return figure


def of_scheme(
    scheme: Scheme, results: dict[str, Any], training: dict[str, Any] | None
) -> Iterator[tuple[str, str, Figure]]:
    """The name of each figure's files, its caption, and the figure."""
    words = len(scheme.code)
    until = 1.5 * results["lifetime_us"] if results["lifetime_us"] else None
    until = min(until or long_time(scheme), 25 * long_time(scheme))
    curve = partial(plots.plot_fidelity, scheme, until=until)
    yield "fidelity", "Fidelity against time.", _panels([curve])
    if words == 2:
        yield (
            "bloch",
            "Each logical state's fidelity.",
            _panels([partial(plots.plot_bloch, scheme)]),
        )
    if not scheme.device:
        yield "levels", "The drives in use.", _panels([partial(plots.plot_levels, scheme)])
    elif drives := dict.fromkeys(tone.drive for tone in scheme.tones):
        spectra = [partial(plots.plot_tones, scheme, drive) for drive in drives]
        yield (
            "tones",
            "The tones, over the transitions of their processes.",
            _panels(spectra, 4.2, 3),
        )
    mode, *others = scheme.storage
    if not others and is_oscillator(scheme.dims, scheme.idle_jump_ops, mode):
        maps = [partial(plots.plot_wigner, scheme, word) for word in (None, *range(words))]
        caption = "Wigner functions; x = (a + a†)/√2 and p = i(a† − a)/√2."
        yield "wigner", caption, _panels(maps, 3.4, 2.7, 3)
    photons = partial(plots.plot_photons, scheme)
    yield "photons", "The quanta that the storage holds.", _panels([photons])
    if results["budget"]:
        bars = partial(plots.plot_budget, results["budget"], results["fidelity"])
        yield "budget", "What each source of error costs.", _panels([bars])
    if results["leverage"]:
        bars = partial(plots.plot_leverage, results["leverage"])
        yield "leverage", "What 10% more of each parameter would do.", _panels([bars], 5.4)
    yield "sensitivity", "Miscalibration.", _panels([partial(plots.plot_sensitivity, scheme)])
    if training and len(training["history"]):
        history = training["history"].tolist()
        curve = partial(plots.plot_learning_curve, history, training["break_even"])
        yield "learning", "Training, after any screening or search.", _panels([curve])


def comparison(found: Sequence[Evaluated]) -> Figure:
    """All curves, over the break-even of the first."""
    figure, until = plots.new_figure(5.6, 3.6), min(long_time(each.scheme) for each in found)
    ax = figure.subplots()
    for index, (name, scheme, _) in enumerate(found):
        line: dict[str, Any] = {"label": f"{index + 1}: {name}", "color": colour(index)}
        plots.plot_fidelity(scheme, ax, until=until, break_even=not index, **line)
    for text in ax.legend(frameon=False, loc="lower left").get_texts():
        text.set_parse_math(False)
        text.set_text(text.get_text().replace("below break-even", "below the break-even of 1"))
    return figure
