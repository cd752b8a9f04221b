from importlib.util import find_spec

import numpy as np
import pytest

from qecnet.benchmark import commands, cycle, device, driven, pulse
from qecnet.benchmark.cases import random_model
from qecnet.benchmark.measures import converged, gradient_error
from qecnet.benchmark.methods import METHODS
from qecnet.benchmark.random_devices import random_device
from qecnet.solvers.sparse.beats import find_beats
from qecnet.workflows import load_scheme


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * ("dynamiqs" in n)) for n in METHODS]
)
def test_every_timed_method_solves_the_same_problem(name):
    if "dynamiqs" in name and not find_spec("dynamiqs"):
        pytest.skip('needs the extra "bench"')
    model = random_model("noisy", cutoff=6, duration=0.1)
    assert gradient_error(METHODS[name](model), converged(model)) < 2e-6


@pytest.mark.slow
def test_dynamiqs_solves_the_same_device():
    pytest.importorskip("dynamiqs")
    model = device.full_model(duration=2)
    assert gradient_error(device.dynamiqs_gradient(model), device.gradient_of(model, 1e-8)()) < 1e-2


@pytest.mark.slow
def test_dynamiqs_solves_the_same_cycles():
    pytest.importorskip("dynamiqs")
    scheme = cycle.grid_code(cycles=2, levels=20)
    theirs, ours = cycle.dynamiqs_gradient(scheme), cycle.gradient_of(scheme, tolerance=1e-8)()
    assert theirs()[0] == pytest.approx(ours[0], abs=1e-5)
    assert gradient_error(theirs, ours) < 1e-3


@pytest.mark.parametrize("case", driven.CASES)
def test_qutip_solves_the_same_driven_problem(case):
    problem = driven.Problem(case)
    problem.end = 0.02
    theirs = problem.by_qutip("vern7", np.linspace(0, 0.02, 41))(1e-10)
    assert abs(problem.ours(1e-8) - theirs).max() < 1e-7
    assert abs(theirs - problem.start.full()).max() > 1e-3


def test_the_uneven_tones_have_no_common_period(tmp_path):
    (path := tmp_path / "uneven.toml").write_text(commands.UNEVEN_TONES)
    generator = load_scheme(path).dynamics().slices[0]
    block = generator.block(generator.pattern.select((0,))).in_interaction_picture()
    assert find_beats(block, 1e-9, max_generators=1) is None


@pytest.mark.slow
def test_dynamiqs_solves_the_same_pulse():
    pytest.importorskip("dynamiqs")
    scheme = pulse.one_cycle()
    theirs, ours = pulse.dynamiqs_gradient(scheme)(), pulse.gradient_of(scheme)()
    assert theirs[0] == pytest.approx(ours[0], abs=1e-5)
    assert gradient_error(lambda: theirs, ours) < 1e-2


@pytest.mark.parametrize("seed", range(5))
def test_a_random_device_is_valid_and_small(tmp_path, seed):
    (path := tmp_path / "device.toml").write_text(random_device(seed)[1])
    assert load_scheme(path).size <= 60
