import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qecnet import AQECModel, InputError, evolve, units
from qecnet.config import load_config, preset_names
from qecnet.config.loading import parse_assignments
from tests.hardware import SMALL, write

CLEAN = """# Gerät
extends = "distance1"
[system]
distance = "all"
loss = "0.07 MHz"
[model]
duration = "0.3 µs"
solver = "adjoint"
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "mon modèle.toml"
    path.write_bytes(text.encode(encoding))
    return load_config(path)


def test_megahertz_means_rate_over_two_pi(tmp_path):
    config = load(tmp_path, CLEAN)
    assert config.system.loss == pytest.approx(2 * math.pi * 0.07)
    assert (config.model.duration, config.system.cutoff) == (0.3, 20)
    assert load_config(overrides={"loss": "0.628 rad/us"}).system.loss == 0.628


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_files_as_people_save_them(tmp_path, encoding, newline):
    assert load(tmp_path, CLEAN.replace("\n", newline), encoding) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed"),
    [
        *[("0.3 µs", x) for x in ("0.3 μs", "0.3us", "300 ns", "3e-7 s", " 0.3\u00a0US ")],
        *[("0.07 MHz", x) for x in ("70 kHz", "70KHZ", "0.07Mhz", "7e4 Hz", "0.00007 GHz")],
        ('"all"', '"All"'),
        ("adjoint", "ADJOINT"),
        ("distance1", "Distance1"),
    ],
)
def test_values_as_people_type_them(tmp_path, clean, typed):
    assert load(tmp_path, CLEAN.replace(clean, typed)) == load(tmp_path, CLEAN)


@pytest.mark.parametrize(
    ("clean", "typed", "message"),
    [
        ('"0.07 MHz"', "0.07", r"system\.loss: 0\.07 needs its unit.*MHz"),
        ("0.07 MHz", "0.07 mHz", r"system\.loss.*millihertz.*0\.07 MHz"),
        ("0.07 MHz", "0,07 MHz", r"system\.loss.*decimal point"),
        ("0.07 MHz", "-1 MHz", r"system\.loss.*greater than or equal to 0"),
        ("0.07 MHz", "1 us", r"system\.loss.*no unit of rate"),
        ("0.07 MHz", "1e999 MHz", r"system\.loss.*finite"),
        ('"0.07 MHz"', "0.07 MHz", "need quotes"),
        ('"0.07 MHz"', "“0.07 MHz”", "straight quotes"),
        ("0.3 µs", "0 us", r"model\.duration"),
        ("loss", "los", r"did you mean system\.loss"),
        ("solver", "cutoff", r"model\.cutoff: unknown key; did you mean system\.cutoff"),
        ("[model]", "[modle]", "did you mean model"),
        ('"all"', "true", r"system\.distance"),
        ("distance1", "distanse1", "did you mean distance1"),
        ("distance1", "mon modèle.toml", "circle"),
        (CLEAN, "\n", "is empty"),
        ("# Gerät", "format_version = 99", "Upgrade"),
    ],
)
def test_a_mistake_names_its_key_and_its_fix(tmp_path, clean, typed, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, CLEAN.replace(clean, typed))


@pytest.mark.parametrize("preset", [name for name in preset_names() if name != "shirol"])
def test_a_written_config_reads_back_the_same(tmp_path, preset):
    is_plain = (system := load_config(preset).system) and not system.family
    config = load_config(
        preset, {"ancilla_loss_bounds": ["1 rad/us", "0.3 GHz"]} if is_plain else {}
    )
    assert load(tmp_path, config.to_toml()) == config


@given(st.floats(0, 1e9))
def test_any_rate_survives_being_written(rate):
    assert units.parse_rate(units.format_rate(rate)) == rate


def test_from_config_builds_the_standard_problem():
    model = AQECModel.from_config("distance2", seed=3)
    assert (model.system.dims, model.solver) == ((20, 2), "auto")
    assert model.break_even() == pytest.approx(0.90661245, abs=1e-8)
    assert AQECModel.from_config("paper", solver="adjoint").solver == "adjoint"


def test_t1_and_t2_are_the_times_that_one_would_measure():
    times = {"t1": "2 us", "t2": "1500 ns", "cutoff": 3}
    system = load_config(overrides=times).system.build()
    start = np.kron(np.ones((3, 3)) - np.eye(3)[2] - np.eye(3)[2][:, None] > 0, np.diag([1, 0]))
    rho = evolve(system.drift, system.idle_jump_ops(), start, [1.0], "chebyshev")[0].numpy()
    assert [rho[2, 2], rho[0, 2]] == pytest.approx([math.exp(-1 / 2), math.exp(-1 / 1.5)])


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ('[system]\nloss = "1 kHz"\nt1 = "1 ms"', "give loss or t1, not both"),
        ('[system]\nt1 = "1 us"\nt2 = "3 us"', "cannot exceed"),
        ('[system]\nfile = "a.npz"\ncutoff = 4', "whole device"),
        ('[model]\nobjective = "gate"', "go together"),
    ],
)
def test_settings_that_contradict_each_other(tmp_path, lines, message):
    with pytest.raises(InputError, match=message):
        load(tmp_path, lines)


@pytest.mark.parametrize(
    ("old", "new", "hint"),
    [
        ("loss =", "kappa =", r"mean modes\.buffer\.loss\?"),
        ("loss =", "Linewidth =", r"mean modes\.buffer\.loss\?"),
        ("thermal_occupation", "n_th", r"mean modes\.qubit\.thermal_occupation"),
        ("dephasing", "T_phi", "dephasing, which is the rate 2/Tφ"),
        (', rate = "80', ', rabi = "80', r"tones\.0\.rate, which is half the Rabi"),
        ("= 0.01", "= 1%", "need quotes"),
        ("= 0.4", "= –0.4", "plain hyphen"),
        ("[modes.qubit]", "[modes.q.1]", r'needs quotes, as in \[modes\."q\.1"\]'),
        ("[model]", '[model]\nsource = "mine"', "top of the file"),
    ],
)
def test_a_laboratorys_habits_get_a_hint(tmp_path, old, new, hint):
    with pytest.raises(InputError, match=hint):
        load_config(write(tmp_path, SMALL, old, new))


@pytest.mark.parametrize(
    "text",
    [
        "a." * 60_000 + "a = 1",
        "[" + '"a" . ' * 60_000 + "a]",
        "a = " + "[" * 100_000 + "]" * 100_000,
        "a = " + "{a=" * 100_000,
    ],
    ids=["key", "header", "lists", "tables"],
)
def test_deep_nesting_is_refused_by_its_depth(tmp_path, text):
    with pytest.raises(InputError, match="depth, which is 12"):
        load(tmp_path, text)
    if "=" in text:
        with pytest.raises(InputError, match="depth, which is 12"):
            load_config(overrides=parse_assignments([text]))


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_dots_and_brackets_in_text_are_no_nesting(tmp_path, quote):
    text = "[." * 50
    assert load(tmp_path, f"source = {quote}{text}{quote} # it's {text}{SMALL}").source == text


@pytest.mark.parametrize(
    ("name", "key"),
    [
        ("q.1", "modes.q.1.t1"),
        ("q.1", 'modes."q.1".t1'),
        ("q.1", "q.1.t1"),
        ("cavity.b", "modes.cavity.b.t1"),
        ("=1+1", 'modes."=1+1".t1'),
    ],
)
def test_an_override_finds_a_mode_whatever_its_name(tmp_path, name, key):
    path = write(tmp_path, SMALL, '"qubit"', f'"{name}"', "modes.qubit", f'modes."{name}"')
    config = load_config(path, parse_assignments([f"{key}=7 usec"]))
    assert [mode.t1 for mode in config.modes.values()] == [30, 7, None]
    with pytest.raises(InputError, match="modes has no 'qbit' to change; there are cavity"):
        load_config(path, {"modes.qbit.t1": "7 us"})


def test_a_number_may_be_a_percentage():
    assert load_config(overrides={"thermal_occupation": "1.5%"}).system.thermal_occupation == 0.015
