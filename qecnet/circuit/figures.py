"""Figures of a circuit. Each function draws on `ax`, or on a new figure, and returns the axes."""

import numpy as np
from matplotlib.axes import Axes

from qecnet.circuit.compiler import Program
from qecnet.circuit.fabrication import Tolerance
from qecnet.circuit.parameters import MODEL_NAMES
from qecnet.circuit.simulation import LEVEL_NAMES, Curve
from qecnet.circuit.spectrum import bandwidth_map
from qecnet.circuit.transfer import Transfer
from qecnet.circuit.window import Window
from qecnet.plots.curves import shade_break_even
from qecnet.plots.style import axes_or_new, colour
from qecnet.units import MHZ

_SYMBOLS = {
    "omega_a": r"$\omega_a$",
    "coupling": "$g_1$",
    "e_c": "$E_C$",
    "e_j": "$E_J$",
    "e_l": "$E_L$",
    "flux": "flux",
}


def plot_bandwidth_map(ax: Axes | None = None) -> Axes:
    """The paper's figure 4(d), at Δ₁/2π = 1 GHz and g₁/2π = 100 MHz."""
    ax = axes_or_new(ax)
    ratios = np.linspace(0.5, 2.5, 101)
    values = np.log10(bandwidth_map(ratios, ratios) / MHZ * 1e6)
    image = ax.pcolormesh(ratios, ratios, values, rasterized=True)
    ax.figure.colorbar(
        image, ax.inset_axes((1.04, 0, 0.05, 1)), label=r"$\log_{10}(\mathcal{B}/2\pi$ in Hz$)$"
    )
    ax.set(xlabel="$g_2^2/g_1^2$", ylabel=r"$\Delta_2/\Delta_1$", aspect="equal")
    ax.set_title(f"the {MODEL_NAMES['paper']}", fontsize="medium")
    return ax


def plot_curves(program: Program, curves: dict[str, Curve], ax: Axes | None = None) -> Axes:
    """Fidelities against time. Each label is followed by the level that made the curve."""
    ax = axes_or_new(ax)
    times = max((curve.times for curve in curves.values()), key=max)
    shade_break_even(ax, times / 1e3, program.break_even(times))
    for index, (name, curve) in enumerate(curves.items()):
        style: dict = {"ls": "-" if curve.level == 2 else "--", "color": colour(index)}
        ax.plot(curve.times / 1e3, curve.fidelity, label=f"{name} ({curve.label})", **style)
    lowest = min(curve.fidelity.min() for curve in curves.values())
    ax.set_title(f"the {MODEL_NAMES[program.device.model]}", fontsize="medium")
    ax.set(xlabel="time (ms)", ylim=(min(ax.get_ylim()[0], lowest - 0.02), 1))
    ax.legend(frameon=False, fontsize="small", loc="upper center", bbox_to_anchor=(0.5, -0.18))
    return ax


def plot_tones(program: Program, line: str, ax: Axes | None = None) -> Axes:
    """The comb of one line, with each tone's transition."""
    ax = axes_or_new(ax)
    tones = [tone for tone in program.tones if tone.line == line]
    centre = round(float(np.mean([tone.frequency for tone in tones])) / MHZ)
    places = [tone.frequency / MHZ - centre for tone in tones]
    heights = [1e3 * tone.coupling / MHZ for tone in tones]
    ax.stem(places, heights, basefmt=" ")
    for place, height, tone in zip(places, heights, tones, strict=True):
        text = tone.transition.replace(" -> ", "→")
        options: dict = {"textcoords": "offset points", "ha": "center", "fontsize": "x-small"}
        ax.annotate(text, (place, height), (0, 6), rotation=90, **options)
    ax.set(xlabel=f"MHz from {centre / 1e3:g} GHz", ylabel="coupling/2π (kHz)")
    ax.set(title=rf"$f_{line[1]}$, on $\varepsilon_{tones[0].flux}$", ylim=(0, 1.6 * max(heights)))
    ax.margins(x=0.1)
    return ax


def plot_window(window: Window, ax: Axes | None = None) -> Axes:
    ax = axes_or_new(ax)
    for level, style in zip((1, 2), ("o", "-"), strict=True):
        for index, (qubit, values) in enumerate(zip("bc", window.excitation(level), strict=True)):
            label = f"{qubit}, {LEVEL_NAMES[level]}"
            ax.plot(window.times, values, style, color=colour(index), mfc="none", label=label)
    ax.set(xlabel="time (µs)", ylabel="excited population")
    ax.set_title(f"all rates × {window.speedup:.3g}", fontsize="medium")
    ax.legend(frameon=False, fontsize="x-small")
    return ax


def plot_transfer(transfers: list[Transfer], ax: Axes | None = None) -> Axes:
    """The population that each tone transfers in the bare circuit, and the expected one."""
    ax, places = axes_or_new(ax), np.arange(len(transfers))
    ax.bar(places, [t.expected for t in transfers], color="0.85", label="on resonance")
    ax.plot(places, [t.found for t in transfers], "o", color=colour(0), label="bare circuit")
    names = [t.transition.replace(" -> ", "→") for t in transfers]
    ax.set_xticks(places, names, rotation=90, fontsize="x-small")
    ax.set(ylabel="population transferred", ylim=(-0.02, 1.2))
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper center")
    return ax


def plot_tolerances(rows: list[Tolerance], nominal: float, ax: Axes | None = None) -> Axes:
    """The fidelity against each error of fabrication. Hollow marks have the flux retuned."""
    ax = axes_or_new(ax)
    for index, name in enumerate(dict.fromkeys(row.parameter for row in rows)):
        own = [row for row in rows if row.parameter == name]
        points = sorted([(0.0, nominal), *((100 * row.error, row.fidelity) for row in own)])
        ax.plot(*zip(*points, strict=True), "o-", ms=4, color=colour(index), label=_SYMBOLS[name])
        mended = [(100 * r.error, r.retuned_fidelity) for r in own if r.retuned_fidelity]
        ax.plot(*np.reshape(mended, (-1, 2)).T, "D", mfc="none", color=colour(index))
    ax.plot([], "D", mfc="none", color="0.3", label="flux retuned")
    ax.set(xlabel="error (%; for the flux, of a flux quantum)", ylabel="fidelity")
    ax.legend(frameon=False, fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax
