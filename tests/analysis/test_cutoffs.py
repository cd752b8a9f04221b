import numpy as np
import pytest
import qutip as qt

from qecnet import (
    AQECModel,
    Control,
    Dissipator,
    Scheme,
    System,
    analysis,
    cat_with_buffer,
    oscillator_with_ancilla,
)
from qecnet.objectives import scheme_fidelity
from qecnet.training import warm_start
from tests.reference import MHZ


def squeezed(dims):
    a = qt.destroy(*dims)
    return Scheme(dims, 1, np.eye(2, *dims), 2j * (a.dag() ** 2 - a**2), [a**2])


def hot_second_mode(dims):
    a, b = qt.destroy(dims[0]) & qt.qeye(dims[1]), qt.qeye(dims[0]) & qt.destroy(dims[1])
    words = [qt.basis(list(dims), levels) for levels in ([1, 0], [0, 1])]
    return Scheme(dims, 0.5, words, 0 * a, [0.3 * a, b, 0.7 * b.dag()])


def displaced(dims):
    a, faint = qt.destroy(*dims), 0.01 * qt.projection(*dims, 0, 1)
    h = 10 * (a + a.dag()) + faint + faint.dag()
    return Scheme(dims, 0.5, np.eye(2, *dims), h, [(0.1 * MHZ) ** 0.5 * a])


def cubic(dims):
    a = qt.destroy(*dims)
    return Scheme(dims, 0.5, np.eye(2, *dims), 0.5 * (a + a.dag()) ** 3, [0.3 * a])


@pytest.mark.parametrize(
    ("make", "dims", "mode", "levels", "right"),
    [
        (squeezed, (5,), 0, 25, 0.0997),
        (hot_second_mode, (5, 2), 1, 12, 0.618),
        (displaced, (6,), 0, 16, 0.0018),
        (cubic, (8,), 0, 18, 0.411),
    ],
)
def test_a_cutoff_is_checked_by_its_recipe_or_said_to_be_unchecked(make, dims, mode, levels, right):
    scheme = make(dims)
    blind = analysis.cutoff_check(scheme)
    name = scheme.mode_names()[mode]
    assert f"the cutoff of {name} could not be checked" in " ".join(blind.warnings())
    assert f"leans on the cutoff of {name}" in " ".join(
        analysis.evaluate(scheme, budget=False)["warnings"]
    )
    assert not blind.closed

    (check,) = [each for each in analysis.cutoff_check(scheme, make).modes if each.mode == mode]
    larger = (*dims[:mode], check.larger_cutoff)
    assert check.larger_fidelity == pytest.approx(scheme_fidelity(make(larger)), abs=1e-7)
    assert "F changes by" in check.warnings[-1]
    converged = analysis.with_cutoff(scheme.replace(rebuild=make), levels, mode)
    assert scheme_fidelity(converged) == pytest.approx(right, abs=1e-3)


def test_a_system_is_rebuilt_with_its_trained_amplitudes_and_rates():
    def build(dims):
        a = qt.destroy(*dims)
        noise = [Dissipator(a, 0.3, bounds=(0.1, 1))]
        return System(dims, a.dag() * a, [Control((a + a.dag()) ** 3, 1)], noise, rebuild=build)

    small, large = (AQECModel(build((n,)), seed=0) for n in (5, 9))
    for model in (small, large):
        model.set_code(["|0>", "|1>"])
        model.amplitudes.set(np.array([0.4]))
        model.root_rates.set(np.array([0.7]))
    assert analysis.with_cutoff(small.to_scheme(), 9).is_close(large.to_scheme())


def test_a_scheme_file_keeps_the_recipe_of_every_oscillator(tmp_path):
    options = {"ancilla_levels": 3, "ancilla_loss": 3, "ancilla_thermal_occupation": 0.5}
    model = AQECModel(
        oscillator_with_ancilla(4, 1, couplings=["sideband", "displacement"], **options), seed=0
    )
    model.to_scheme().save(tmp_path / "scheme.npz")
    scheme = Scheme.load(tmp_path)
    modes = analysis.cutoff_check(scheme).modes
    assert [(check.rebuilt, abs(check.change) > 1e-4) for check in modes] == [(True, True)] * 2
    edited = scheme.replace(hamiltonian=scheme.hamiltonian + np.diag(np.arange(12.0) ** 5) / 1e5)
    assert not any(check.rebuilt for check in analysis.cutoff_check(edited).modes)


def test_shipped_schemes_and_declared_qudits_draw_no_warning():
    assert analysis.cutoff_check(Scheme.load("distance1")).warnings() == []
    assert analysis.cutoff_check(squeezed((5,)).replace(oscillators=())).modes == ()


def test_a_bit_flip_rate_that_the_cutoff_sets_is_warned_of():
    model = AQECModel(cat_with_buffer(16), 2.0)
    warm_start(model, Scheme.load("cat"))
    results = analysis.assess(model.to_scheme())
    assert results.decays
    assert "the slowest decay rate leans on the cutoff of oscillator" in " ".join(results.warnings)
