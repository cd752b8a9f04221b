from importlib.util import find_spec

import pytest

from qecnet.benchmark import cycle, device
from qecnet.benchmark.cases import random_model
from qecnet.benchmark.measures import converged, gradient_error
from qecnet.benchmark.methods import METHODS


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
    theirs, ours = cycle.dynamiqs_gradient(scheme), cycle.gradient_of(scheme)()
    assert theirs()[0] == pytest.approx(ours[0], abs=1e-5)
    assert gradient_error(theirs, ours) < 1e-3
