import numpy as np
import pytest
import qutip as qt
import torch
from hypothesis import given
from hypothesis import strategies as st

from qecnet import AQECModel, Control, Dissipator, InputError, System, oscillator_with_ancilla
from tests.reference import BOUND, KAPPA, KAPPA_Q, ancilla_drive, fock, ladder

# From QuTiP's mesolve at rtol 1e-11: code, couplings, and F at 0.5, 2 and 10 µs.
FOCK_PAIRS = [
    ((0, 1), [], (0.90661245, 0.72526429, 0.51471588)),
    ((1, 3), [(0, 1), (2, 3)], (0.94216574, 0.86500589, 0.65605340)),
    ((2, 4), [(1, 2), (3, 4)], (0.92934368, 0.85195746, 0.59678149)),
    ((0, 2), [(1, 2)], (0.89947031, 0.74802288, 0.63943335)),
]


def scramble(model, seed, size=0.4):
    generator = torch.Generator().manual_seed(seed)
    with torch.no_grad():
        for parameter in model.parameters():
            parameter.copy_(size * torch.randn(parameter.shape, generator=generator))
    return model


@pytest.mark.parametrize(("levels", "pairs", "values"), FOCK_PAIRS)
def test_reference_fidelities(solver_and_duration, levels, pairs, values):
    cutoff = max(levels) + 1  # nothing leads higher
    system = oscillator_with_ancilla(cutoff, 1)
    solver, duration = solver_and_duration
    wanted = values[(0.5, 2, 10).index(duration)]
    model = AQECModel(system, duration, solver)
    model.set_code(fock(cutoff, *levels))
    model.set_hamiltonian(ancilla_drive(ladder(cutoff, *pairs)))
    with torch.no_grad():
        assert model.fidelity().item() == pytest.approx(wanted, abs=1e-7)


@pytest.mark.parametrize(
    ("objective", "closed_form"),
    [
        ("modified", lambda x: (x**2 + 2 * x + 3) / 6),
        ("average", lambda x: (x**2 + 2 * x + 3) / 6),
        ("entanglement", lambda x: (1 + x) ** 2 / 4),
    ],
)
def test_break_even_has_its_closed_form(solver, objective, closed_form):
    model = AQECModel(oscillator_with_ancilla(4), 0.7, solver, objective=objective)
    assert model.break_even() == pytest.approx(closed_form(np.exp(-KAPPA * 0.35)), abs=1e-8)


@pytest.mark.parametrize("distance", [2, "all"])
def test_gradient_matches_finite_differences(solver, distance):
    system = oscillator_with_ancilla(4, distance, ancilla_loss_bounds=(KAPPA_Q / 2, 2 * KAPPA_Q))
    model = scramble(AQECModel(system, 0.5 if distance == 2 else 0.1, solver), 0)
    model.fidelity().backward()
    model.solver, model.tolerance = "chebyshev", 1e-13
    assert len(list(model.parameters())) == 3
    for parameter in model.parameters():
        start, slopes = parameter.detach().clone(), torch.zeros_like(parameter)
        with torch.no_grad():
            for index in np.ndindex(parameter.shape):
                for step in (1e-5, -1e-5):
                    parameter[index] += step
                    slopes[index] += model.fidelity() / (2 * step)
                    parameter.copy_(start)
        assert (parameter.grad - slopes).norm() < 1e-6 * slopes.norm()


def test_solvers_agree_on_the_gradient_where_drives_are_off():
    a = qt.destroy(8) & qt.qeye(2)
    plain = oscillator_with_ancilla(8)
    system = System(plain.dims, 3 * a.dag() ** 2 * a**2, plain.controls, plain.dissipators)
    gradients = []
    for solver in ("adjoint", "chebyshev"):
        model = AQECModel(system, 0.3, solver)
        model.set_code(fock(8, 1, 3))
        model.set_hamiltonian(system.drift + ancilla_drive(ladder(8, (0, 1))) / 2)
        model.fidelity().backward()
        gradients.append(
            torch.cat([model.words.raw.grad.flatten(), model.amplitudes.raw.grad.flatten()])
        )
    assert (gradients[0] - gradients[1]).norm() < 1e-6 * gradients[0].norm()


@given(seed=st.integers(0, 2**31), size=st.floats(0.01, 100))
def test_constraints_hold_for_any_parameters(seed, size):
    system = oscillator_with_ancilla(3, "all", ancilla_loss_bounds=(0, 2 * KAPPA_Q))
    model = scramble(AQECModel(system), seed, size)
    scheme = model.to_scheme()
    np.testing.assert_allclose(scheme.code @ scheme.code.conj().T, np.eye(2), atol=1e-12)
    assert abs(scheme.hamiltonian).max() <= BOUND * (1 + 1e-12)
    assert model.rates()[0].item() == pytest.approx(KAPPA)
    assert 0 <= model.rates()[1] <= 2 * KAPPA_Q * (1 + 1e-12)


def test_trains_in_a_plain_torch_loop():
    model = AQECModel(oscillator_with_ancilla(4, 1), solver="chebyshev", seed=0)
    optimiser = torch.optim.Adam(model.parameters(), lr=0.05)
    for _ in range(150):
        optimiser.zero_grad()
        (-model.fidelity()).backward()
        optimiser.step()
    assert model.fidelity() > 0.85


def test_hermitian_controls_get_real_amplitudes_and_others_their_conjugate():
    system = System(2, qt.sigmaz(), [Control(qt.sigmay(), 2), Control(qt.destroy(2), 1)])
    model = scramble(AQECModel(system), 1)
    real, other = model.amplitudes().tolist()
    assert real.imag == 0 != other.imag
    wanted = qt.sigmaz() + real * qt.sigmay() + other * qt.destroy(2)
    wanted += other.conjugate() * qt.create(2)
    np.testing.assert_allclose(model.hamiltonian().detach(), wanted.full(), atol=1e-14)


def test_set_hamiltonian_shares_the_load_between_overlapping_controls():
    model = AQECModel(System(2, controls=[Control(qt.sigmax(), 1), Control(qt.sigmax(), 2)]))
    model.set_hamiltonian(2.9 * qt.sigmax())
    np.testing.assert_allclose(model.hamiltonian().detach(), 2.9 * qt.sigmax().full(), atol=1e-8)


@pytest.mark.parametrize(
    ("hamiltonian", "cause"),
    [
        (ancilla_drive(ladder(5, (0, 3))), r"cannot express.*\|0,g⟩⟨3,e\|"),
        (1.01 * ancilla_drive(ladder(5, (0, 1))), "past its bound"),
        (np.eye(4), "shape"),
    ],
)
def test_set_hamiltonian_refuses_and_changes_nothing(hamiltonian, cause):
    model = AQECModel(oscillator_with_ancilla(5), seed=0)
    before = model.hamiltonian()
    with pytest.raises(InputError, match=cause):
        model.set_hamiltonian(hamiltonian)
    assert torch.equal(model.hamiltonian(), before)


def test_dependent_code_words_are_refused():
    with pytest.raises(InputError, match="independent"):
        AQECModel(oscillator_with_ancilla(5)).set_code([qt.basis(5, 1), 2j * qt.basis(5, 1)])


def test_a_system_without_controls_can_still_learn_its_code(solver):
    model = AQECModel(System(3, dissipators=[Dissipator(qt.destroy(3), 1)]), 0.5, solver, seed=0)
    model.fidelity().backward()
    assert model.words.raw.grad.norm() > 1e-3


def test_the_seed_fixes_the_start():
    first, same, other = (AQECModel(oscillator_with_ancilla(4), seed=s).code() for s in (1, 1, 2))
    assert torch.equal(first, same)
    assert not torch.allclose(first, other)
