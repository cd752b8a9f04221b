"""The paper's figures, drawn from our own results."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from qecnet import codes, plots
from qecnet.circuit import Curve, Program
from qecnet.circuit.figures import plot_bandwidth_map, plot_curves
from qecnet.plots.style import colour
from qecnet.scheme import Scheme
from qecnet.training import TrainerState

_REACH = 4.5


def _wigner(scheme: Scheme, word: int | None, ax: Axes, title: str | None = None) -> None:
    drawn = plots.plot_wigner(scheme, word, ax, colorbar=False, reach=_REACH)
    if title:
        drawn.set_title(title, fontsize="medium")


def figure_2(pairs: dict[str, tuple[Scheme, Scheme]]) -> Figure:
    """Two codes for each set of controls, and their fidelities."""
    figure = plots.new_figure(11.5, 4.8)
    axes = figure.subplot_mosaic("ABCFF;abcFF")
    for column, (name, pair) in enumerate(pairs.items()):
        for row, scheme in enumerate(pair):
            label = f"{name} ({'i' * (row + 1)})"
            _wigner(scheme, None, axes[("ABC", "abc")[row][column]], label)
            line: dict = {"color": colour(column), "ls": ("-", "--")[row], "label": label}
            plots.plot_fidelity(scheme, axes["F"], break_even=not (row or column), **line)
    axes["F"].legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), fontsize="small")
    return figure


def code_figure(scheme: Scheme, analytic: str) -> Figure:
    """Figure 3, and the appendix's figure of the variant: words, photons and drives."""
    figure = plots.new_figure(8.5, 5.6)
    axes = figure.subplot_mosaic("aabbcc;PPPLLL")
    for key, word in zip("abc", (None, 0, 1), strict=True):
        _wigner(scheme, word, axes[key])
    plots.plot_photons(scheme, axes["P"], codes.named_code(analytic))
    plots.plot_levels(scheme, axes["L"])
    return figure


def figure_4(program: Program, curves: dict[str, Curve]) -> Figure:
    figure = plots.new_figure(10, 5.2)
    left, right = figure.subplots(1, 2)
    plot_bandwidth_map(left)
    plot_curves(program, curves, right)
    return figure


def partial_protection(partial: Scheme, full: Scheme) -> Figure:
    figure = plots.new_figure(11.5, 5.8)
    axes = figure.subplot_mosaic("abc;PBF")
    for key, word in zip("abc", (None, 0, 1), strict=True):
        _wigner(partial, word, axes[key])
    plots.plot_photons(partial, axes["P"])
    for key, scheme, name in (("B", partial, "this code"), ("F", full, "the √3 code")):
        ax = plots.plot_bloch(scheme, axes[key])
        ax.set_title(f"{name}\n{ax.get_title()}", fontsize="medium")
    return figure


def learning(state: TrainerState, stages: dict[int, Scheme]) -> Figure:
    figure = plots.new_figure(11.5, 5)
    top, bottom = figure.subfigures(2, squeeze=False)[:, 0]
    plots.plot_learning_curve(state.history, state.break_even, top.subplots())
    for ax, step in zip(np.ravel(bottom.subplots(1, len(stages))), stages, strict=True):
        _wigner(stages[step], None, ax, f"step {step}")
    return figure
