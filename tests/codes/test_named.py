import numpy as np
import pytest
import qutip as qt
import scipy.optimize

from qecnet import InputError, codes
from tests.reference import destroy


def test_the_papers_six_equations_give_the_closed_form():
    def equations(unknowns):
        a0, a3, a1, a4, a6, beta = unknowns
        return [
            a0**2 + a3**2 - 1,
            a1**2 + a4**2 + a6**2 - 1,
            a0 * a1 + 2 * a3 * a4,
            3 * a3**2 - (a1**2 + 4 * a4**2 + 6 * a6**2),
            a1**2 + 4 * a4**2 + 6**0.5 * beta * a6,
            beta * (1 - a1**2) + 6**0.5 * a6 * a1**2,
        ]

    solved = scipy.optimize.fsolve(equations, [0.7, 0.7, 0.8, -0.5, 0.3, -2], xtol=1e-13)
    np.testing.assert_allclose(codes.sqrt3()[[0, 0, 1, 1, 1], [0, 3, 1, 4, 6]], solved[:5], 1e-10)


@pytest.mark.parametrize(
    ("name", "photons"),
    [
        ("sqrt3", 3**0.5),
        ("√3_variant", 3**0.5),
        ("SQRT17", (17**0.5 - 1) / 2),
        ("binomial", 2),
        ("binomial:2,2", 4.5),
    ],
)
def test_exact_codes_correct_one_loss(name, photons):
    code, a = codes.named_code(name), destroy(20)
    for op, value in [(np.eye(20), 1), (a, 0), (a.T @ a, photons)]:
        np.testing.assert_allclose(code.conj() @ op @ code.T, value * np.eye(2), atol=1e-12)


def test_a_cat_is_a_sum_of_coherent_states():
    for word, sign in zip(codes.cat(1.8, cutoff=30), (1, -1), strict=True):
        wanted = sum(sign**k * qt.coherent(30, 1.8 * 1j**k) for k in range(4)).unit()
        np.testing.assert_allclose(word, wanted.full().ravel(), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("toric", "not a named code"),
        ("gkp", "does not fit under the cutoff"),
        ("sqrt3", "cutoff of at least 7"),
        ("fock:1,1", "independent"),
        ("fock:-1,1", "Fock level"),
        ("cat:3.0", "does not fit"),
        ("sqrt17:1", "cannot make"),
    ],
)
def test_bad_names_say_why(name, cause):
    with pytest.raises(InputError, match=cause):
        codes.named_code(name, 6)


def test_the_sparsest_basis_undoes_a_logical_rotation():
    mixed = qt.rand_unitary(2, seed=1).full() @ codes.sqrt3()
    np.testing.assert_allclose(codes.sparsest_basis(mixed), codes.sqrt3(), atol=1e-8)
