from dataclasses import replace

import numpy as np
import pytest

from qecnet import InputError, codes
from qecnet.circuit import compile_scheme
from qecnet.config import load_circuit
from tests.reference import MHZ, ladder
from tests.schemes import fock_scheme, sqrt3_scheme, standard_scheme


@pytest.fixture(scope="module")
def device():
    return load_circuit()


def test_tones_are_those_of_the_papers_formulas_where_its_expansion_holds(device):
    weak = replace(device, coupling=0.1 * MHZ, zero_point=(0.01,) * 3)
    coupling = ladder(5, (0, 1)) + 1j * ladder(5, (2, 1)) + ladder(5, (3, 1)) / 2
    scheme = standard_scheme(codes.fock(1, 3, cutoff=5), coupling)
    program = compile_scheme(scheme, weak, drop_budget=0, compensate_stark=False)
    tones = {tone.line: tone for tone in program.tones if tone.transition.endswith("1e")}
    alpha, swap, g = 0.01 * MHZ, np.sqrt(0.02 * 0.1) / 2 * MHZ, 1000 * MHZ
    a, b, c = device.omega_a, device.omega_ge, device.omega_c
    wanted = {  # ε = Re(phasor · exp(−iωt))
        "f1": (b + a, -2 * alpha / (1e-4 * g)),
        "f2": (b - a, -2 * -1j * alpha / 2**0.5 / (1e-4 * g)),
        "f3": (b - 2 * a, -2 * 2 * (alpha / 2) / 6**0.5 / (1e-6 * g)),
        "f4": (b - c, -2 * swap / (1e-4 * g)),
    }
    times = np.linspace(0, 2e-4, 7)
    for line, (omega, phasor) in wanted.items():
        played = replace(program, tones=(tones[line],)).waveforms(times)[int(line == "f3")]
        formula = (phasor * np.exp(-1j * omega * times)).real
        np.testing.assert_allclose(played, formula, atol=5e-3 * abs(phasor))


def test_even_placement_is_evenly_spaced_and_the_papers_is_exact(device):
    def ladder_spread(placement):
        program = compile_scheme(
            sqrt3_scheme(), device, placement=placement, compensate_stark=False
        )
        return np.ptp(np.diff(program.frame.reshape(-1, 6)[:7, 0]))

    assert ladder_spread("even") < 1e-9
    assert ladder_spread("paper") == pytest.approx(device.spectrum(7).bandwidth)


def test_useless_couplings_are_dropped_and_impossible_ones_named(device):
    coupling = ladder(9, (0, 1), (2, 3), (6, 7), (5, 8))
    program = compile_scheme(standard_scheme(codes.fock(1, 3, cutoff=9), coupling), device)
    assert {item["coupling"] for item in program.reduction.dropped} == {"|6,g⟩⟨7,e|", "|5,g⟩⟨8,e|"}
    assert program.reduction.fidelity_after == pytest.approx(0.94216574, abs=1e-7)
    (warning,) = program.warnings()
    assert "|5,g⟩⟨8,e|" in warning
    with pytest.raises(InputError, match=r"cannot make the couplings \|3,g⟩⟨0,e\|"):
        compile_scheme(standard_scheme(codes.binomial(cutoff=6)), device)


@pytest.mark.parametrize(
    ("change", "warning"),
    [
        ({"loss": 0.02 * MHZ}, "χ ≫ α fails"),
        ({"coupling": 2 * MHZ}, "collide: they are"),
        ({"omega_a": 3900 * MHZ}, "bandwidth"),
        ({"ratio": 2.0}, "transmon"),
    ],
)
def test_warnings(device, change, warning):
    assert warning in "\n".join(
        compile_scheme(fock_scheme(1, 3), replace(device, **change)).warnings()
    )


def test_weak_drives_are_warned_of(device):
    scheme = fock_scheme(1, 3)
    program = compile_scheme(scheme.replace(hamiltonian=scheme.hamiltonian / 20), device)
    assert any("α ≫ κ fails" in warning for warning in program.warnings())
