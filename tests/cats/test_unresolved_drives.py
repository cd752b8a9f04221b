import csv

import numpy as np
import pytest

from qecnet import InputError, Scheme, UnresolvedTone, analysis, workflows
from qecnet.analysis.sections import sections_of
from qecnet.config import load_config
from qecnet.config.loading import config_of
from qecnet.devices.tones import COLUMNS, amplitude
from qecnet.objectives import scheme_fidelity
from qecnet.training import warm_start
from qecnet.units import MHZ
from qecnet.workflows.overrides import hardware_of, with_settings
from tests.cats.small_cat import write

OUT_OF_STEP = {"drives.third.tones": [{"amplitude": "50 kHz", "frequency": "7000.003 MHz"}]}


@pytest.fixture
def file(tmp_path):
    return write(tmp_path)


def test_a_tone_is_at_the_bare_frequency_and_keeps_the_columns(file, tmp_path):
    sections_of(workflows.load_scheme(file)).export(tmp_path)
    with (tmp_path / "tones.csv").open() as table:
        pairs, fill = csv.DictReader(table)
    assert tuple(pairs) == COLUMNS
    assert [float(row["frequency_hz"]) for row in (pairs, fill)] == [-1e9, 7e9]
    assert (float(fill["amplitude_hz"]), float(fill["phase_rad"])) == pytest.approx((432e3, np.pi))


def test_a_scheme_keeps_its_amplitudes_through_files_and_other_cutoffs(file, tmp_path):
    scheme = load_config(file, {"drives.pairs.tones.0.frequency": "-999.9 MHz"}).build_scheme()
    scheme.save(tmp_path / "cat.npz")
    assert Scheme.load(tmp_path / "cat.npz").is_close(scheme)
    assert config_of(hardware_of(scheme)).build_scheme().is_close(scheme)
    model = load_config(file, {"memory.levels": 8, "memory.frequency": "4.1 GHz"}).build_model()
    warm_start(model, scheme)
    moved = model.to_scheme()
    assert moved.tones[0].frequency == pytest.approx(-1199.9 * MHZ, abs=1e-6)
    assert [amplitude(moved.device, t) / MHZ for t in moved.tones] == pytest.approx([0.3, 0.432])


def test_a_comb_may_be_given_by_its_amplitudes():
    scheme = workflows.load_scheme("shirol")
    tables = hardware_of(scheme)
    name, drive = next(iter(tables["drives"].items()))
    del drive["max_rate"]
    own = [tone for tone in scheme.tones if tone.drive == name]
    drive["max_amplitude"] = "100 kHz"
    drive["tones"] = [
        {"amplitude": f"{amplitude(scheme.device, t)} rad/us", "phase": t.phase}
        | {"frequency": f"{t.frequency} rad/us"}
        for t in own
    ]
    config = config_of(tables)
    assert config.build_scheme().is_close(scheme)
    trained, usual = config.build_model(), config_of(hardware_of(scheme)).build_model()
    assert trained.fidelity().item() == pytest.approx(usual.fidelity().item(), abs=1e-3)


def test_the_common_frame_changes_no_fidelity(file):
    scheme = load_config(file, {"drives.pairs.tones.0.frequency": "-999.98 MHz"}).build_scheme()
    assert scheme.dynamics().is_constant
    expected = analysis.qutip_fidelity(scheme, "average")
    assert scheme_fidelity(scheme, "average") == pytest.approx(expected, abs=3e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"drives.fill.tones.0.rate": "1 MHz"}, "give rate or amplitude, not both"),
        ({"drives.fill.tones.0.from": [0, 0]}, "give from or amplitude, not both"),
        ({"drives.fill.tones": [{"phase": 1}]}, "from and rate, or amplitude"),
        (
            {"drives.fill": {"max_rate": "1 MHz", "max_amplitude": "1 MHz"}},
            "max_amplitude, not both",
        ),
        ({"drives.fill.tones.0.frequency": "8 GHz"}, "far from every transition"),
        (OUT_OF_STEP, r"fill\[0\], third\[0\] have no common frame.* 3 kHz out of step"),
        ({"objective": "decoded", "min_phase_flip": "1 us"}, "go together"),
    ],
)
def test_bad_input_is_named(file, changes, message):
    with pytest.raises(InputError, match=message):
        load_config(file, changes)


def test_tones_without_a_common_frame_have_a_fidelity_but_no_flip_times(file):
    scheme = load_config(file, OUT_OF_STEP | {"objective": "decoded"}).build_scheme()
    assert "no common frame" in scheme.protection.caveats(scheme.duration)[0]
    with pytest.raises(InputError, match="constant in some frame"):
        analysis.flip_times(scheme)
    with pytest.raises(InputError, match="no common frame"):
        load_config(file).build_model().set_tones(scheme.tones)


def test_settings_reach_the_amplitudes_of_a_finished_scheme(file):
    scheme = workflows.load_scheme(file)
    changed, _ = with_settings(scheme, {"drives.pairs.tones.0.amplitude": "200 kHz"})
    tones = [UnresolvedTone("pairs", 0.2 * MHZ), scheme.tones[1]]
    assert changed.is_close(scheme.replace(tones=tones))
