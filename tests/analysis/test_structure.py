import numpy as np
import pytest
import qutip as qt

from qecnet import analysis, codes
from tests.reference import ladder
from tests.schemes import fock_scheme, sqrt3_scheme, standard_scheme


def test_knill_laflamme_violation():
    assert analysis.knill_laflamme(sqrt3_scheme()) == pytest.approx({0: 0}, abs=1e-12)
    assert analysis.knill_laflamme(fock_scheme(0, 1)) == pytest.approx({0: 2**0.5})
    assert analysis.knill_laflamme(fock_scheme(1, 3)) == pytest.approx({0: 0.5})


def test_drives_on_levels_that_are_never_reached_are_not_in_use():
    scheme = standard_scheme(codes.fock(1, 3, cutoff=9), ladder(9, (0, 1), (2, 3), (5, 8)))
    in_use = analysis.couplings_in_use(scheme)
    assert [coupling[:2] for coupling in in_use] == [(0, 3), (4, 7)]
    assert analysis.hamiltonian_distance(scheme) == 3
    assert analysis.hamiltonian_distance(scheme, in_use) == 1


@pytest.mark.parametrize("name", ["sqrt3", "sqrt3-variant", "sqrt17", "fock:2,4", "binomial:1,1"])
def test_a_moved_code_is_recognised(name):
    motion = (qt.displace(24, 0.3 + 0.5j) * (1.1j * qt.num(24)).expm()).full()
    moved = qt.rand_unitary(2, seed=0).full() @ codes.named_code(name, 24) @ motion.T
    assert analysis.nearest_named_code(moved, [24]) == (name, pytest.approx(1, abs=1e-4))


def test_wigner_uses_the_papers_axes():
    axis = np.linspace(-4, 4, 81)
    values = analysis.wigner(qt.coherent(20, (1 + 2j) / 2**0.5).full().T, [20], axis)
    p, x = np.unravel_index(values.argmax(), values.shape)
    assert (axis[x], axis[p], values.max()) == pytest.approx((1, 2, 1 / np.pi), abs=1e-6)
