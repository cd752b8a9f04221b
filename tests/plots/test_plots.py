from pathlib import Path

import numpy as np
import pytest

from qecnet import InputError, plots
from qecnet.config import load_config
from qecnet.plots import style
from tests.schemes import fock_scheme, sqrt3_scheme


@pytest.fixture
def ax():
    return plots.new_figure(4, 3).subplots()


def test_wigner_colours_are_centred_on_zero(ax):
    assert plots.plot_wigner(fock_scheme(1, 3), 0, ax) is ax
    assert ax.images[0].get_clim() == pytest.approx((-1 / np.pi, 1 / np.pi))


def test_each_drive_in_use_is_one_line(ax):
    ends = [
        line.get_xydata()[[0, -1]].tolist()
        for line in plots.plot_levels(fock_scheme(1, 3), ax).lines
    ]
    assert ends == [[[0, 0], [1, 1]], [[2, 0], [3, 1]]]


def test_bars_are_the_photon_distribution(ax):
    first, _ = plots.plot_photons(sqrt3_scheme(), ax).containers
    assert first.datavalues[[0, 3]] == pytest.approx([1 - 3**-0.5, 3**-0.5])


def test_the_fidelity_curve_ends_at_its_reference(ax):
    (line,) = plots.plot_fidelity(sqrt3_scheme(), ax).lines
    assert line.get_xydata()[-1] == pytest.approx([10, 0.79920541], abs=1e-7)


def test_only_partial_protection_has_a_break_even_contour(ax):
    assert "dashed" in plots.plot_bloch(fock_scheme(0, 2), ax).get_title()
    assert (
        "all above"
        in plots.plot_bloch(sqrt3_scheme(), plots.new_figure(4, 3).subplots()).get_title()
    )


def test_a_saved_figure_has_truetype_fonts(ax, tmp_path, monkeypatch):
    monkeypatch.undo()  # the shipped settings
    plots.save_figure(plots.plot_wigner(fock_scheme(1, 3), 0, ax).figure, tmp_path / "figure")
    pdf = (tmp_path / "figure.pdf").read_bytes()
    assert (b"/CIDFontType2" in pdf, b"/Type3" in pdf) == (True, False)


def test_each_storage_mode_has_a_named_wigner_function(ax):
    path = Path(__file__).parents[2] / "examples" / "devices" / "two-cavities.toml"
    scheme = load_config(path).build_scheme()
    assert plots.plot_wigner(scheme, 0, ax) is ax
    centres = {a.get_title().split(":")[0]: a.images[0].get_array()[80, 80] for a in ax.figure.axes}
    assert centres == pytest.approx({"alice": 1 / np.pi, "bob": -1 / np.pi})
    for mode in ("bob", 1, -3):
        alone = plots.new_figure(4, 3).subplots()
        assert plots.plot_wigner(scheme, ax=alone, mode=mode).get_title() == "bob: code"
    with pytest.raises(InputError, match="there are alice, bob"):
        plots.plot_wigner(scheme, ax=ax, mode="carol")


def test_characters_that_the_font_lacks_draw_one_note(tmp_path, caplog, recwarn):
    style._note_missing_glyphs.cache_clear()
    for name in ("泵浦", "पंप"):
        figure = plots.new_figure(1, 1)
        figure.text(0, 0, name)
        plots.save_figure(figure, tmp_path / "figure")
    assert not [each for each in recwarn if each.category is UserWarning]
    assert ["font lacks" in r.message for r in caplog.records if r.name == "qecnet"] == [True]
