"""The search for the first crossing, against a dense grid."""

import numpy as np
import pytest

from qecnet.analysis.error_limits import Expansion, LimitFinder
from qecnet.analysis.first_crossing import Fringes, first_crossing
from tests.seeds import seeds


@pytest.mark.parametrize("seed", seeds(40))
def test_no_smaller_step_costs_more_than_the_crossing(seed):
    rng = np.random.default_rng(seed)
    phases, slopes = rng.uniform(-60, 60, 2), rng.choice([-1.0, 1.0], 2)
    shares = rng.dirichlet(np.ones(3))[:2]
    width = 10 ** rng.uniform(1.5, 3)

    def loss(step):
        fringes = np.sinc((phases + np.multiply.outer(step, slopes)) / np.pi)
        return 20 * (np.sinc(phases / np.pi) - fringes) @ shares + (step / width) ** 2

    reach = 400.0
    found = first_crossing(loss, 10 ** rng.uniform(-1, 4), reach, Fringes(phases, slopes, 20.0))
    assert loss(np.linspace(0, found or reach, 20000)).max() < 1.1
    if found:
        assert loss(found) == pytest.approx(1, abs=0.03)


def test_a_guess_far_beyond_a_periodic_loss_is_not_trusted():
    def loss(step):
        return 20 * np.sin(step) ** 2

    assert first_crossing(loss, np.inf, 100.0) == pytest.approx(np.arcsin(20**-0.5), rel=0.02)


@pytest.mark.parametrize("edge", [0.0, 0.37])
def test_a_jump_of_the_loss_is_found(edge):
    found = first_crossing(lambda step: 1000.0 * (step > edge), np.inf, reach=1.0)
    assert found == pytest.approx(edge, abs=1e-3)


@pytest.mark.parametrize("count", [0, 1, 4])
def test_values_give_the_derivatives_of_a_quadratic(count):
    rng = np.random.default_rng(count)
    gradient, root = rng.normal(size=count), rng.normal(size=(count, count))
    hessian = root + root.T
    found = Expansion.from_values(
        lambda x: 3 + gradient @ x.numpy() + x.numpy() @ hessian @ x.numpy() / 2, count, step=0.1
    )
    assert found.gradient == pytest.approx(gradient)
    assert found.hessian == pytest.approx(hessian)


@pytest.mark.parametrize("width", [0.002, 0.04, 0.3, 2.0])
def test_two_trials_guide_the_search_however_near_the_limits_are(width):
    def loss(errors):
        return 20 * -np.expm1(-((errors.item() / width) ** 2))  # it saturates, as a real one does

    limit = width * np.sqrt(-np.log(1 - 1 / 20))
    found = LimitFinder(loss, guide=0.05).limits(np.ones(1), allowed=1, reach=0.4, unit=1)
    assert found == (pytest.approx([-limit, limit], rel=0.012) if limit < 0.4 else [None, None])
