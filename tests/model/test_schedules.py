import numpy as np
import pytest
import qutip as qt
import torch

from qecnet import AQECModel, InputError, Scheme, analysis, oscillator_with_ancilla
from qecnet.model.schedules import Fourier, PiecewiseConstant
from qecnet.objectives import Gate, Miscalibration, PhotonPenalty, TonePenalty, scheme_fidelity
from qecnet.training import warm_start
from tests.model.test_model import scramble
from tests.schemes import fock_scheme


def rich_system():
    return oscillator_with_ancilla(3, 1, ancilla_loss_bounds=(20, 200), engineered_dissipators=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"schedule": PiecewiseConstant(3)},
        {"schedule": Fourier(1, 5), "objective": "lifetime"},
        {"objective": "unitary"},
        {"objective": "traced", "logical_dim": 3},
        {"objective": Gate(qt.sigmay())},
        {"miscalibration": Miscalibration(0.2, 3.0, 2)},
        {"penalties": [PhotonPenalty(0.1), TonePenalty(0.1)], "schedule": PiecewiseConstant(2)},
    ],
    ids=lambda options: ",".join(options),
)
def test_gradients_match_finite_differences(solver, options):
    model = scramble(AQECModel(rich_system(), 0.03, solver, **options), 0)
    model.fidelity().backward()
    exact = model.variant(keep=True, solver="chebyshev", tolerance=1e-13).requires_grad_(False)
    for parameter, moved in zip(model.parameters(), exact.parameters(), strict=True):
        direction = parameter.grad / parameter.grad.norm() + 0.1 * torch.ones_like(parameter)
        values = []
        for step in (1e-5, -1e-5):
            moved.copy_(parameter.detach() + step * direction)
            values.append(exact.fidelity().item())
        moved.copy_(parameter.detach())
        slope = (parameter.grad * direction).sum().item()
        assert (values[0] - values[1]) / 2e-5 == pytest.approx(slope, rel=1e-6)


def test_a_file_carries_the_schedule_and_qutip_agrees_over_several_periods(tmp_path):
    model = scramble(AQECModel(rich_system(), 0.05, "chebyshev", schedule=Fourier(1, 4)), 1)
    model.to_scheme().save(tmp_path / "s.npz")
    scheme = Scheme.load(tmp_path / "s.npz")
    assert np.load(tmp_path / "s.npz")["format_version"] == 2
    results = analysis.evaluate(scheme, budget=False)
    assert results["slices"] == 4
    assert [results["fidelity"], results["qutip_fidelity"]] == pytest.approx(
        [model.fidelity().item()] * 2, abs=1e-7
    )

    h, jumps, kets = scheme.to_qutip(exact=True)
    options = {"rtol": 1e-10, "atol": 1e-12, "nsteps": 10**6}
    later = qt.mesolve(h, kets[0], [0, 0.13], jumps, e_ops=kets[0].proj(), options=options)
    ours = analysis.bloch_fidelity(scheme, 0.13, [0], [0]).item()
    assert ours == pytest.approx(later.expect[0][-1], abs=1e-6)

    finer = AQECModel(rich_system(), 0.05, "chebyshev", schedule=PiecewiseConstant(8))
    assert warm_start(finer, scheme) == []
    assert finer.fidelity().item() == pytest.approx(results["fidelity"], abs=1e-7)
    assert "resampled" in warm_start(AQECModel(rich_system()), scheme)[0]


def test_repeats_are_periods_of_a_shorter_schedule():
    short = scramble(AQECModel(rich_system(), 0.02, "chebyshev", schedule=PiecewiseConstant(2)), 2)
    long = short.variant(keep=True, duration=0.06, schedule=PiecewiseConstant(2, repeats=3))
    (wanted,) = analysis.fidelity_curve(short.to_scheme(), [0.06])
    assert long.fidelity().item() == pytest.approx(wanted, abs=1e-7)
    with pytest.raises(InputError, match="too many"):
        PiecewiseConstant(3, repeats=2000).basis()


def test_a_constant_schedule_changes_nothing():
    model = AQECModel(oscillator_with_ancilla(6), solver="chebyshev", schedule=Fourier(2))
    warm_start(model, fock_scheme(1, 3))
    assert model.fidelity().item() == pytest.approx(0.94216574, abs=1e-7)
    gains = [analysis.lifetime_gain(s) for s in (model.to_scheme(), fock_scheme(1, 3))]
    assert gains[0] == pytest.approx(gains[1], rel=1e-5)


def test_miscalibration_is_the_mean_over_all_signs():
    scheme = fock_scheme(1, 3, cutoff=4)
    system = oscillator_with_ancilla(4, couplings=[1]).with_controls([0, 2])
    model = AQECModel(system, solver="chebyshev", miscalibration=Miscalibration(0.05, samples=4))
    warm_start(model, scheme)
    lower = np.zeros((8, 8))
    lower[:4, :4] = 1
    scaled = [
        scheme.hamiltonian * (a * lower + b * (1 - lower))
        for a in (0.95, 1.05)
        for b in (0.95, 1.05)
    ]
    wanted = np.mean([scheme_fidelity(scheme.replace(hamiltonian=h)) for h in scaled])
    assert model.fidelity().item() == pytest.approx(wanted, abs=1e-8)
    assert wanted < 0.9421


def test_an_objective_must_be_a_real_scalar():
    model = AQECModel(
        rich_system(), 0.01, "chebyshev", objective=lambda evolution: evolution.channel
    )
    with pytest.raises(InputError, match="real scalar"):
        model.fidelity()
