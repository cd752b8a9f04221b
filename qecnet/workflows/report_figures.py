"""Which figures a report has, and how they are laid out."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

from matplotlib.figure import Figure

from qecnet import plots
from qecnet.analysis import Plot
from qecnet.plots.curves import long_time
from qecnet.plots.style import colour
from qecnet.scheme import Scheme
from qecnet.systems.operators import is_oscillator
from qecnet.workflows.evaluation import Evaluated


def draw(plot: Plot) -> Figure:
    columns, rows = min(plot.across, len(plot.panels)), -(-len(plot.panels) // plot.across)
    figure = plots.new_figure(plot.size[0] * columns, plot.size[1] * rows)
    for place, panel in enumerate(plot.panels, 1):
        panel(ax=figure.add_subplot(rows, columns, place))
    return figure


def of_scheme(
    scheme: Scheme, results: dict[str, Any], training: dict[str, Any] | None
) -> Iterator[Plot]:
    words = len(scheme.code)
    until = 1.5 * results["lifetime_us"] if results["lifetime_us"] else None
    until = min(until or long_time(scheme), 25 * long_time(scheme))
    curve = partial(plots.plot_fidelity, scheme, until=until)
    yield Plot("fidelity", "Fidelity against time.", [curve])
    if words == 2:
        yield Plot("bloch", "Each logical state's fidelity.", [partial(plots.plot_bloch, scheme)])
    mode, *others = scheme.storage
    if not others and is_oscillator(scheme.dims, scheme.idle_jump_ops, mode):
        maps: Any = [partial(plots.plot_wigner, scheme, word) for word in (None, *range(words))]
        caption = "Wigner functions; x = (a + a†)/√2 and p = i(a† − a)/√2."
        yield Plot("wigner", caption, maps, (3.4, 2.7), 3)
    photons = partial(plots.plot_photons, scheme)
    yield Plot("photons", "The quanta that the storage holds.", [photons])
    if results["budget"]:
        bars = partial(plots.plot_budget, results["budget"], results["fidelity"])
        yield Plot("budget", "What each source of error costs.", [bars])
    if results["leverage"]:
        bars = partial(plots.plot_parameter_sensitivity, results["leverage"])
        yield Plot("leverage", "What 10% more of each parameter would do.", [bars], (5.4, 3.2))
    yield Plot("sensitivity", "Miscalibration.", [partial(plots.plot_sensitivity, scheme)])
    if training and len(training["history"]):
        history = training["history"].tolist()
        curve = partial(plots.plot_learning_curve, history, training["break_even"])
        yield Plot("learning", "Training, after any screening or search.", [curve])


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
