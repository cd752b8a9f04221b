import numpy as np
import pytest
import qutip as qt

from qecnet import Scheme, analysis
from qecnet.objectives import scheme_fidelity
from tests.schemes import sqrt3_scheme


def driven_and_heated(cutoff):
    a, b = qt.destroy(cutoff) & qt.qeye(2), qt.qeye(cutoff) & qt.destroy(2)
    drift = 0.3 * a.dag() ** 2 * a**2 + a.dag() * a * b.dag() * b
    drive = 2j * a.dag() * b.dag() + 0.5 * a**2 + 3 * (qt.projection(cutoff, 0, 3) & qt.destroy(2))
    jumps = [a, 0.7 * a.dag(), 0.2 * a**2, 0.1 * a.dag() * a, 3 * b]
    code = [qt.basis(cutoff, n) for n in (1, 3)]
    return Scheme(
        (cutoff, 2), 0.5, code, drift + drive + drive.dag(), jumps, drift=drift, oscillators=[0]
    )


def test_a_larger_cutoff_is_what_one_would_have_built():
    with pytest.warns(UserWarning, match="no recipe"):
        assert analysis.with_cutoff(driven_and_heated(7), 15).is_close(driven_and_heated(15))


def test_a_result_that_leans_on_the_cutoff_is_caught():
    check = analysis.cutoff_check(driven_and_heated(6), lambda dims: driven_and_heated(dims[0]))
    assert check.larger_fidelity == pytest.approx(scheme_fidelity(driven_and_heated(16)), abs=1e-7)
    (warning,) = check.modes[0].warnings
    assert "reaches the top two levels; F changes by -2.3e-02" in warning
    assert check.closed is False


def test_a_code_at_the_cutoff_is_caught_even_if_nothing_leads_upward():
    tight, roomy = analysis.cutoff_check(sqrt3_scheme(7)), analysis.cutoff_check(sqrt3_scheme(10))
    assert "top two levels" in tight.warnings()[0]
    assert roomy.warnings() == []


def test_the_qutip_export_has_the_right_dims_and_the_reference_fidelity():
    h, jumps, kets = sqrt3_scheme().to_qutip()
    assert h.dims == jumps[0].dims == [[10, 2], [10, 2]]
    assert qt.expect(qt.num(10) & qt.qeye(2), kets) == pytest.approx([np.sqrt(3)] * 2)
    assert analysis.qutip_fidelity(sqrt3_scheme()) == pytest.approx(0.96574650, abs=1e-7)


def test_the_checker_is_right_over_a_long_undamped_oscillation():
    """Strong drives on the star code of two qutrits, over hundreds of their periods."""
    dims = [3, 3, 2, 2]

    def ket(*levels):
        return qt.basis([3, 3], list(levels))

    def on(mode, op):
        return qt.expand_operator(op, dims, mode)

    pairs = [(0, 2), (2, 0), (0, 0), (2, 2)]
    h = sum(30 * (ket(1, 1) @ ket(*pair).dag()) for pair in pairs) & qt.qeye([2, 2])
    h += sum(6 * on(q, qt.projection(3, 2, 1)) * on(q + 2, qt.create(2)) for q in (0, 1))
    h += sum(15 * on(mode, qt.num(dims[mode])) for mode in range(4))
    jumps = [
        rate**0.5 * on(m, qt.destroy(dims[m])) for m, rate in enumerate([0.05, 0.05, 3.1, 3.1])
    ]
    words = [(ket(*a) - ket(*b)).unit() for a, b in (pairs[:2], pairs[2:])]
    scheme = Scheme(dims, 10, words, h + h.dag(), jumps, storage=(0, 1))
    assert analysis.qutip_fidelity(scheme) == pytest.approx(scheme_fidelity(scheme), abs=5e-8)
