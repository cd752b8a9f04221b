"""The quick parts of a cycle, each against the plain formula that it stands for."""

import gc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import torch

from qecnet.benchmark import cycle as grid
from qecnet.benchmark import pulse as pulsed
from qecnet.cycles import in_krylov_space
from qecnet.cycles.gate_chain import apply_chain
from qecnet.cycles.maps import CycleMap
from qecnet.cycles.operators import Operators
from qecnet.cycles.position_basis import position_basis
from qecnet.cycles.protection import cycle_of
from qecnet.cycles.pulse_table import pulse_table
from qecnet.objectives import hermitian_states, scheme_fidelity
from qecnet.solvers.orbits import find_krylov_space, orbit_at
from qecnet.solvers.sparse_map import SparseMap
from qecnet.systems.operators import destroy
from qecnet.workflows import load_scheme
from tests.cycles import files
from tests.seeds import seeds


def random_complex(rng, *shape):
    return torch.from_numpy(rng.normal(size=(*shape, 2)).view(complex)[..., 0])


def random_sparse(rng, size):
    return scipy.sparse.random_array((size, size), density=min(0.5, 6 / size), rng=rng).tocsr()


def dense(matrix, values):
    rows, columns = (torch.from_numpy(each.astype(int)) for each in matrix.tocoo().coords)
    return values.new_zeros(matrix.shape).index_put((rows, columns), values)


def assert_same_with_gradients(ours, theirs, inputs, rng, atol=1e-10):
    weights = random_complex(rng, *ours.shape)
    torch.testing.assert_close(ours, theirs, rtol=0, atol=atol)
    found, expected = (
        torch.autograd.grad((weights * each).sum().real, inputs, retain_graph=True)
        for each in (ours, theirs)
    )
    torch.testing.assert_close(found, expected, rtol=1e-8, atol=atol)


@pytest.mark.parametrize("seed", seeds(4))
def test_a_sparse_map_is_its_matrix(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 60))
    matrix = random_sparse(rng, size)
    values = random_complex(rng, matrix.nnz).requires_grad_()
    vectors = random_complex(rng, 3, size).requires_grad_()
    ours = SparseMap.of(matrix).with_values(values)(vectors)
    assert_same_with_gradients(ours, vectors @ dense(matrix, values).T, [values, vectors], rng)


@pytest.mark.parametrize("size", [2, 5, 16, 19])
@pytest.mark.parametrize("trains_gates", [True, False])
def test_a_chain_of_gates_is_its_products(size, trains_gates):
    rng = np.random.default_rng(size)
    matrix = random_sparse(rng, size**2)
    gates = (random_complex(rng, 3, size, size) / size).requires_grad_(trains_gates)
    values = random_complex(rng, matrix.nnz).requires_grad_(trains_gates)
    start = random_complex(rng, 2, size, size).requires_grad_()
    inputs = [start, gates, values] if trains_gates else [start]

    states, diagonals = gates[0] @ start @ gates[0].mH, []
    for gate in gates[1:]:
        states = (states.flatten(1) @ dense(matrix, values).T).view_as(states)
        diagonals.append(states.diagonal(dim1=1, dim2=2))
        states = gate @ states @ gate.mH
    ours = apply_chain(gates, SparseMap.of(matrix).with_values(values), start)
    for found, expected in zip(ours, (states, torch.stack(diagonals)), strict=True):
        assert_same_with_gradients(found, expected, inputs, rng)


@pytest.mark.parametrize(("levels", "stride"), [(2, 1), (3, 1), (7, 4), (12, 1)])
def test_a_function_of_the_position_is_diagonal_in_its_basis(levels, stride):
    rng, basis = np.random.default_rng(0), position_basis(levels)
    states = random_complex(rng, 2, levels, levels, stride).requires_grad_()
    # The rows and the columns are exchanged in that basis, so this acts from the left.
    phases = torch.from_numpy(np.exp(0.3j * basis.positions))[:, None]
    ours = basis.to_fock_states(basis.to_positions(states, stride) * phases, stride)
    shift = torch.from_numpy(scipy.linalg.expm(0.3j * (destroy(levels) + destroy(levels).T)))
    assert_same_with_gradients(ours, torch.einsum("ij,bjks->biks", shift, states), [states], rng)


@pytest.mark.parametrize("scale", [1e-4, 1e-2, 1.0, 0.0, 1.5])
def test_the_table_gives_the_unitaries_of_a_pulse_or_is_not_used(scale):
    rng, cycle = np.random.default_rng(0), cycle_of(pulsed.one_cycle())
    written, operators = cycle.steps[1], Operators(cycle)
    bounds = torch.tensor([cycle.device.drive(name).bound for name in written.drives])
    directions = torch.exp(1j * torch.from_numpy(rng.uniform(0, 7, (5, 2))))
    amplitudes = scale * bounds * directions * torch.linspace(0.2, 1, 5)[:, None]
    amplitudes.requires_grad_()
    pulse = written.unchecked(
        slices=5, waveform=dict(zip(written.drives, amplitudes.T, strict=True))
    )

    table = pulse_table(cycle.device, operators.energies.numpy().tobytes(), written.drives, 0.02)
    assert table.covers(amplitudes) == (0 < scale <= 1)
    exact = torch.linalg.matrix_exp(-0.02j * operators.hamiltonians(pulse))
    ours = operators.unitaries(pulse, 0.02)
    assert (ours - exact).abs().max() < 1e-11
    assert_same_with_gradients(ours, exact, [amplitudes], rng, atol=1e-7)


def test_drives_on_the_same_transitions_get_no_table():
    device = pulsed.one_cycle().device
    assert pulse_table(device, np.zeros(device.size).tobytes(), ("cavity", "cavity"), 0.02) is None


def test_a_krylov_space_gives_the_value_and_gradient_of_every_cycle(monkeypatch):
    scheme, used = grid.grid_code(cycles=60, levels=20), []
    orbit = in_krylov_space.differentiable_orbit
    monkeypatch.setattr(
        in_krylov_space, "differentiable_orbit", lambda *a: used.append(a[1].space) or orbit(*a)
    )
    value, gradient = grid.gradient_of(scheme, tolerance=1e-5)()
    assert len(used[0].basis) < 4 * 45

    monkeypatch.setattr(in_krylov_space, "_MIN_CYCLES", 100)
    monkeypatch.setattr("qecnet.solvers.skipping.History.predict", lambda *_: None)
    exact_value, exact_gradient = grid.gradient_of(scheme, tolerance=1e-5)()
    assert len(used) == 1
    assert value == pytest.approx(exact_value, abs=1e-6)
    assert np.linalg.norm(gradient - exact_gradient) < 1e-4 * np.linalg.norm(exact_gradient)


def test_later_times_go_on_in_the_same_space(monkeypatch):
    scheme, cycles = grid.grid_code(cycles=1, levels=20), []
    apply = in_krylov_space._apply_to_real_vectors
    monkeypatch.setattr(
        in_krylov_space, "_apply_to_real_vectors", lambda *a: cycles.append(1) or apply(*a)
    )
    start = hermitian_states(torch.from_numpy(scheme.code))
    path = scheme.dynamics().path(start)
    found = [path.at(count * scheme.duration) for count in (50, 51, 120, 300, 70)]
    assert len(cycles) < 50

    states, dynamics = start, scheme.dynamics()
    for count in range(70):
        states = dynamics.advance(states, count * scheme.duration, (count + 1) * scheme.duration, 1)
    assert (found[-1] - states).abs().max() < 1e-6


@pytest.mark.parametrize("seed", seeds(6))
def test_arnoldi_meets_its_tolerance_with_any_starts(seed):
    rng = np.random.default_rng(seed)
    rotation = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    factors = np.append([1, 0.999, -0.99], rng.uniform(-0.3, 0.3, 57)) * (np.arange(60) < 50)
    matrix = torch.from_numpy(rotation * factors @ rotation.T)
    starts = torch.from_numpy(rng.normal(size=(3, 60)))
    starts[2] = [0, 1, 1 + 1e-9][seed % 3] * starts[1] + [0, 1e-9][seed % 2] * starts[2]
    basis, projected = find_krylov_space(lambda x: x @ matrix, starts, 500, 1e-8, 60)
    assert (basis @ basis.T - torch.eye(len(basis))).abs().max() < 1e-12
    found = orbit_at(starts @ basis.T, projected, [3, 500]) @ basis
    assert (found - orbit_at(starts, matrix, [3, 500])).abs().max() < 1e-8 * starts.norm()


def test_a_map_that_gives_nan_has_no_space():
    starts = torch.eye(2, 9, dtype=torch.float64)
    assert find_krylov_space(lambda x: x * torch.nan, starts, 50, 1e-6, 8) is None


def test_the_maps_are_freed_without_a_garbage_collection(tmp_path):
    def count_maps():
        return sum(type(each) is CycleMap for each in gc.get_objects())

    steps = files.every_step(tmp_path, np.random.default_rng(0))
    scheme = load_scheme(files.write(tmp_path, files.tables(steps, (4, 2), 300)))
    scheme_fidelity(scheme)  # whatever is kept for good is made here
    gc.collect()
    gc.disable()
    try:
        before = count_maps()
        scheme_fidelity(scheme)
        assert count_maps() == before
    finally:
        gc.enable()
