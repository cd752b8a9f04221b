import numpy as np
import pytest

from qecnet import AQECModel, codes, oscillator_with_ancilla
from qecnet.training.search import search
from tests.reference import ladder


@pytest.mark.parametrize(
    ("stabilised", "values"),
    [(False, (0.95457587, 0.82247664, 0.52906480)), (True, (0.96574650, 0.93433770, 0.79920541))],
)
def test_the_analytic_sqrt3_scheme_has_its_reference_fidelities(
    solver_and_duration, stabilised, values
):
    solver, duration = solver_and_duration
    wanted = values[(0.5, 2, 10).index(duration)]
    model = AQECModel(oscillator_with_ancilla(10, 2), duration, solver).requires_grad_(False)
    model.set_code("sqrt3")
    model.set_hamiltonian(codes.with_ancilla(codes.sqrt3_coupling(stabilised, cutoff=10)))
    assert model.fidelity().item() == pytest.approx(wanted, abs=1e-7)


def test_textbook_recovery_of_known_codes():
    pair = codes.recovery_coupling(codes.fock(1, 3, cutoff=5))
    np.testing.assert_allclose(pair, ladder(5, (0, 1), (2, 3)), atol=1e-14)
    binomial = ladder(5, (1, 2)) + ladder(5, (3, 0), (3, 4)) / 2**0.5
    np.testing.assert_allclose(
        codes.recovery_coupling(codes.binomial(cutoff=5)), binomial, atol=1e-14
    )
    with_vacuum = codes.recovery_coupling(codes.fock(0, 2, cutoff=5))
    np.testing.assert_allclose(with_vacuum, ladder(5, (1, 2)), atol=1e-14)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "distance", "known"),
    [
        ("sqrt3", 2, 0.97124),
        ("sqrt3-variant", 2, 0.97081),
        ("sqrt17", 2, 0.95796),
        ("binomial", 2, 0.8443),
        ("binomial", 3, 0.9634),
        ("sqrt17", "all", 0.9767),
    ],
)
def test_frozen_codes_reach_their_known_fidelities(name, distance, known):
    model = AQECModel(oscillator_with_ancilla(10, distance), solver="chebyshev")
    model.set_code(name)
    model.freeze(code=True)
    best = search(model, starts=24, finalists=2, workers=1).leaderboard[0].fidelity
    print(name, distance, best)
    assert best > known - 5e-5
