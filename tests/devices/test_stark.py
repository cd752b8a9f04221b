import numpy as np
import pytest
import torch

from qecnet import InputError, Scheme, analysis
from qecnet.config.loading import config_of
from qecnet.devices.tones import amplitude, frequencies
from qecnet.objectives import Miscalibration, scheme_fidelity
from qecnet.objectives.scheme_values import value_under
from qecnet.training import Trainer, warm_start
from qecnet.units import MHZ
from qecnet.workflows.overrides import hardware_of
from tests.analysis.test_error_bars import PUMPED

WRITTEN = {f"drives.add.tones.{i}.frequency": f"{f} MHz" for i, f in enumerate((8998, 8994))}
SHARE = 0.6**2 * (1 + 1 / 3)  # the squared amplitudes, over max_rate squared


def config(stark, **more):
    return config_of(PUMPED, {"drives.add.stark": stark} | more)


@pytest.mark.parametrize("model", ["full", "averaged"])
def test_a_stark_shift_is_a_mode_that_has_moved(model, monkeypatch):
    shifted = config({"q": "-300 kHz", "a": "40 kHz"}, **WRITTEN).build_scheme()
    places = {
        "q.frequency": f"{4000 - 0.3 * SHARE} MHz",
        "a.frequency": f"{5000 + 0.04 * SHARE} MHz",
    }
    moved = config_of(PUMPED, WRITTEN | places).build_scheme()
    schemes = [shifted, moved]
    if model == "averaged":
        monkeypatch.setattr("qecnet.devices.AveragedModel.work", lambda *_: 0.0)
        schemes = [each.replace(protection=each.protection.smoothed(10.0)) for each in schemes]
    assert schemes[0].protection.model_used(10.0) == model
    assert scheme_fidelity(schemes[0]) == pytest.approx(scheme_fidelity(schemes[1]), abs=2e-5)
    assert abs(scheme_fidelity(shifted) - scheme_fidelity(config_of(PUMPED).build_scheme())) > 0.01


def test_qutip_agrees_in_the_frame_of_the_modes():
    scheme = config({"a": "40 kHz", "q": "-100 kHz"}).build_scheme().replace(duration=3.0)
    expected = analysis.qutip_fidelity(scheme, "average")
    assert scheme_fidelity(scheme, "average") == pytest.approx(expected, abs=1e-5)
    smooth = scheme.replace(protection=scheme.protection.smoothed(3.0))
    assert scheme_fidelity(smooth, "average") == pytest.approx(expected, abs=3e-3)


def test_tones_that_ignore_their_shifts_draw_a_warning_and_training_moves_them():
    """The shift is so large that each tone lies nearer to another transition."""
    given = config({"q": "-2.9 MHz"}, **WRITTEN)
    assert any(
        "without Stark shifts" in text for text in analysis.assess(given.build_scheme()).warnings
    )
    models = given.build_model(), config_of(PUMPED).build_model()
    for model in models:
        Trainer(3).fit(model)
    scheme, plain = (model.to_scheme() for model in models)
    assert scheme_fidelity(scheme) == pytest.approx(scheme_fidelity(plain), abs=2e-5)
    share = sum(amplitude(scheme.device, tone) ** 2 for tone in scheme.tones) / (0.1 * MHZ) ** 2
    moves = frequencies(scheme.tones) - frequencies(plain.tones)
    assert moves == pytest.approx([-2.9 * MHZ * share] * 2, 1e-6)
    assert not any("Stark" in text for text in analysis.assess(scheme).warnings)
    warm_start(models[0], plain)
    carried = frequencies(models[0].to_scheme().tones)
    assert carried == pytest.approx(frequencies(scheme.tones), abs=1e-4)


@pytest.mark.parametrize("smooth", [False, True])
def test_gradients_pass_through_the_shift(smooth):
    scheme, key = config({"q": "-900 kHz"}).build_scheme(), "drives.add.tones.0.rate"
    scheme = scheme.replace(protection=scheme.protection.smoothed(10.0)) if smooth else scheme
    rate = torch.tensor(0.07 * MHZ, dtype=torch.float64, requires_grad=True)
    value_under(scheme.dynamics(tolerance=1e-9, values={key: rate}), scheme, None).backward()
    low, high = (
        scheme_fidelity(scheme.with_values({key: rate.item() + step}), tolerance=1e-9)
        for step in (-1e-4, 1e-4)
    )
    assert rate.grad.item() == pytest.approx((high - low) / 2e-4, 2e-2 if smooth else 1e-3)


def test_a_miscalibrated_amplitude_also_detunes():
    model = config({"q": "-2 MHz"}).build_model(averaged=False, miscalibration=Miscalibration(0.1))
    scheme = model.to_scheme()
    stronger = scheme.with_values({f"drives.add.tones.{i}.rate": 0.066 * MHZ for i in (0, 1)})
    value = model.fidelity([(np.full(2, 1.1), 0.0)]).item()
    assert value == pytest.approx(scheme_fidelity(stronger), abs=1e-5)


def test_files_keep_the_shift(tmp_path):
    scheme = config({"q": "-300 kHz"}).build_scheme()
    scheme.save(tmp_path / "s.npz")
    for again in (Scheme.load(tmp_path / "s.npz"), config_of(hardware_of(scheme)).build_scheme()):
        assert again.is_close(scheme)
        assert again.device.drives[0].stark == pytest.approx({"q": -0.3 * MHZ})
    with pytest.raises(InputError, match="stark names the unknown mode 'r'"):
        config({"r": "1 kHz"})
