"""The maps of a cycle, against QuTiP, closed forms and finite differences."""

import math

import numpy as np
import pytest
import torch

from qecnet import AQECModel, Device, Mode, Scheme, analysis, codes
from qecnet.config import load_config
from qecnet.cycles import ECD, Cycle, RepeatedCycle, Rotate, Wait
from qecnet.objectives import evolve_scheme, scheme_fidelity
from qecnet.objectives.scheme_values import value_under
from qecnet.workflows import load_scheme
from tests.cycles import files
from tests.cycles.by_hand import ByHand


def after(scheme, cycles, **solving):
    time, code = cycles * scheme.protection.cycle.duration, torch.from_numpy(scheme.code)
    return next(scheme.dynamics(**solving).follow(code, scheme.dims, [time])).operators.numpy()


def drawn_file(folder, seed):
    """Steps in any order, on modes in any order, with noise from faint to overwhelming."""
    rng = np.random.default_rng(seed)
    pool = files.every_step(folder, rng)
    first = [pool[i] for i in rng.permutation(4)]
    again = [files.MEASURE | {"if": 1}, pool[0] | {"if": 0}] * (seed % 3 == 2)
    levels, t1 = (int(rng.choice([4, 7])), 2 + seed % 2), [300, 30, 0.5][seed % 3]
    tables = files.tables([*first, *pool[4:], *again], levels, t1)
    tables["modes"]["cavity"]["storage"] = True
    tables["cycle"]["detunings"] = {"cavity": "20 kHz"}
    if seed % 4 == 0:
        tables["modes"]["spectator"] = {"levels": 2, "frequency": "7 GHz", "t1": "20 us"}
        tables["modes"]["spectator"]["thermal_occupation"] = 0.3
        tables["shifts"].append({"modes": ["spectator", "cavity"], "chi": "100 kHz"})
    names = rng.permutation(list(tables["modes"])).tolist()
    tables["modes"] = {name: tables["modes"][name] for name in names}
    return files.write(folder, tables)


@pytest.mark.parametrize(
    "seed", [*range(4), *(pytest.param(s, marks=pytest.mark.slow) for s in range(4, 40))]
)
def test_any_cycle_agrees_with_qutip(tmp_path, seed):
    scheme = load_scheme(path := drawn_file(tmp_path, seed))
    expected = ByHand(path).operators(scheme.code, 2)
    assert after(scheme, 2) == pytest.approx(expected, abs=1e-5)
    assert after(scheme, 2, tolerance=1e-9) == pytest.approx(expected, abs=1e-6)
    trained = load_config(path).build_model(duration=2 * scheme.protection.cycle.duration)
    assert trained().operators.detach().numpy() == pytest.approx(expected, abs=1e-4)


def test_the_cross_checks_solve_every_step_too(tmp_path):
    scheme = load_scheme(drawn_file(tmp_path, 2))
    scheme = scheme.replace(duration=scheme.protection.cycle.duration)
    code, ours = torch.from_numpy(scheme.code), after(scheme, 1, tolerance=1e-9)
    theirs = scheme.protection.by_qutip(scheme.duration).follow(
        code, scheme.dims, [scheme.duration]
    )
    assert next(theirs).operators.numpy() == pytest.approx(ours, abs=1e-6)
    assert after(scheme, 1, solver="adjoint") == pytest.approx(ours, abs=1e-5)


@pytest.mark.parametrize("beta", [0.0, 1.2 - 0.5j])
def test_an_ecd_without_noise_is_the_gate(beta):
    device = Device([Mode("a", 20, 100.0, kerr=3.0), Mode("q", 2, 50.0)])
    scheme = Scheme.of(
        RepeatedCycle(Cycle(device, [ECD(("a", "q"), beta, 0.3)])), 0.3, np.eye(2, 20)
    )
    n = np.arange(20)
    coherent = (beta / 2) ** n / np.sqrt([float(math.factorial(k)) for k in n])
    ket = np.kron(coherent * np.exp(-(abs(beta) ** 2) / 8), [0, 1])
    assert after(scheme, 1)[0, 0] == pytest.approx(np.outer(ket, ket.conj()), abs=1e-7)


def test_skipping_cycles_changes_nothing(tmp_path):
    steps = [files.WAIT, files.with_waveform(tmp_path, np.random.default_rng(0)), files.RESET]
    scheme = load_scheme(files.write(tmp_path, files.tables(steps, (3, 2), t1=20)))
    dynamics, code = scheme.dynamics(), torch.from_numpy(scheme.code)
    times = dynamics.stride * np.arange(1, 201)
    *_, one_by_one = dynamics.follow(code, scheme.dims, times)
    assert after(scheme, 200) == pytest.approx(one_by_one.operators.numpy(), abs=1e-6)


def test_an_echo_has_the_decay_times_of_a_depolarised_qubit_over_any_number_of_cycles():
    qubit = Device([Mode("q", 2, 30000.0, t1=1e4, dephasing=1e-4)])
    echo = RepeatedCycle(Cycle(qubit, [Wait(0.5), Rotate("q", math.pi)]))
    results = analysis.assess(Scheme.of(echo, 1.2, np.eye(2)))
    assert results.scheme.duration == 1.0
    assert results.decay_times_us == pytest.approx([1e4] * 3, rel=1e-3)
    assert results.lifetime_us == pytest.approx(1e4, rel=1e-3)


@pytest.mark.parametrize("solver", ["auto", "chebyshev"])
def test_the_gradient_of_every_knob_is_that_of_finite_differences(tmp_path, solver):
    rng = np.random.default_rng(1)
    steps = files.every_step(tmp_path, rng)
    for step in (each for each in steps if "duration" in each):
        step |= {"min_duration": "200 ns", "max_duration": "900 ns"}
    steps += [files.ECD | {"beta": [0, 0], "max_beta": 1}, steps[3] | {"bandwidth": "3 MHz"}]
    path = files.write(tmp_path, files.tables(steps, duration="4 us"))
    model = load_config(path).build_model(
        solver=solver, tolerance=1e-6 if solver == "auto" else 1e-9
    )
    model.fidelity().backward()
    raw = model.amplitudes.raw
    parts = np.repeat(np.arange(len(sizes := model.amplitudes._sizes)), sizes)
    groups = len(sizes) if solver == "auto" else 3
    moves = [(raw, rng.normal(size=len(parts)) * (parts % groups == k)) for k in range(groups)]
    for parameter, move in [*moves, (model.words.raw, rng.normal(size=model.words.raw.shape))]:
        step, values = 1e-3 * torch.from_numpy(move / np.linalg.norm(move)), []
        with torch.no_grad():
            for change in (step, -2 * step):
                parameter += change
                values.append(model.fidelity().item())
            parameter += step
        expected = 2 * (parameter.grad * step).sum().item()
        assert values[0] - values[1] == pytest.approx(expected, rel=2e-3, abs=3e-8)


def test_gradients_reach_the_hardware(tmp_path):
    steps = files.every_step(tmp_path, np.random.default_rng(2))
    scheme = load_scheme(files.write(tmp_path, files.tables(steps, duration="1.3 us")))
    keys = "modes.cavity.t1", "shifts.0.chi", "cycle.detunings.qubit", "cycle.steps.4.error"
    for key in keys:
        own = torch.tensor(scheme.protection.parameter(key).value, dtype=torch.float64)
        dynamics = scheme.dynamics(tolerance=1e-9, values={key: own.requires_grad_()})
        value_under(dynamics, scheme, None).backward()
        step = 0.003 * (abs(own.item()) or 1)
        up, down = (scheme.with_values({key: own.item() + x}) for x in (step, -step))
        change = scheme_fidelity(up, tolerance=1e-9) - scheme_fidelity(down, tolerance=1e-9)
        assert change == pytest.approx(2 * step * own.grad.item(), rel=3e-3, abs=3e-8), key


def test_the_grid_code_is_stabilised_by_its_displacements():
    import qutip

    words = codes.named_code("gkp:0.3", 120)
    z = words.conj() @ qutip.displace(120, 1j * (math.pi / 2) ** 0.5).full() @ words.T
    x = words.conj() @ qutip.displace(120, (math.pi / 2) ** 0.5).full() @ words.T
    contrast = math.exp(-math.pi * 0.3**2 / 4)
    assert z == pytest.approx(contrast * np.diag([1, -1]), abs=2e-3)
    assert x == pytest.approx(contrast * np.eye(2)[::-1], abs=2e-3)


@pytest.mark.parametrize(
    "references",
    [
        {1: 0.999269, 10: 0.983144},
        pytest.param({20: 0.963690, 40: 0.927292, 60: 0.894044}, marks=pytest.mark.slow),
    ],
)
def test_the_grid_experiment_has_the_fidelities_of_a_direct_integration(references):
    scheme = load_scheme("sivak")
    times = [4.924 * cycles for cycles in references]
    curve = analysis.fidelity_curve(scheme, times)
    assert curve == pytest.approx(list(references.values()), abs=1e-5)


def test_a_model_gives_the_evolution_of_its_scheme(tmp_path):
    path = files.write(tmp_path, files.tables(files.every_step(tmp_path, np.random.default_rng(3))))
    model = AQECModel.from_config(path)
    (evolution,) = evolve_scheme(load_scheme(path), [model.duration])
    assert model().operators.detach().numpy() == pytest.approx(
        evolution.operators.numpy(), abs=1e-4
    )
    assert model.to_scheme().is_close(load_scheme(path))
