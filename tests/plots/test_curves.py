import numpy as np
import pytest
import qutip

from qecnet import Device, Drive, Mode, Scheme, Shift, Tone, analysis, codes, plots
from qecnet.units import MHZ

# Each axis decays as exp(-t).
DEPOLARISING = [0.5 * op for op in (qutip.sigmax(), qutip.sigmay(), qutip.sigmaz())]


def drawn(scheme, **options):
    figure = plots.new_figure(4, 3)
    ax = plots.plot_fidelity(scheme, figure.subplots(), **options)
    return ax, *plots.figure_data(figure)


def qubit(hamiltonian, jumps):
    return Scheme([2], 1.0, codes.fock(cutoff=2), hamiltonian, jumps)


def test_an_oscillation_in_step_with_the_grid_is_drawn_as_it_is():
    turning = qubit(np.pi * qutip.sigmax(), DEPOLARISING)  # a full turn in each step of 1 µs
    ax, _, _ = drawn(turning, until=100, break_even=False)
    times = np.linspace(0, 100, 5003)
    exact = (3 + np.exp(-times) * (1 + 2 * np.cos(2 * np.pi * times))) / 6
    assert np.interp(times, *ax.lines[0].get_data()) == pytest.approx(exact, abs=0.01)


def test_the_lifetime_is_marked_on_the_curve_that_defines_it():
    ax, columns, _ = drawn(qubit(2 * qutip.sigmax(), DEPOLARISING), until=2, lifetimes=(1.0, 1.0))
    lines = {line.get_label(): line.get_data() for line in ax.lines}
    (time,), (level,) = lines["lifetime: 1 µs"]
    assert level == pytest.approx((1 + np.exp(-1)) / 2)
    undone = lines["with its logical rotation undone"]
    assert np.interp(time, *undone) == pytest.approx(level, abs=1e-4)
    assert columns == ["time_us", "fidelity", "break_even", "scheme", "fidelity_for_lifetime"]


def test_a_schedule_is_read_at_the_ends_of_its_periods():
    there_and_back = np.multiply.outer([3, -3], qutip.sigmax().full())
    loss = [[0.1 * qutip.destroy(2).full()]] * 2
    _, _, rows = drawn(qubit(there_and_back, loss), until=7.3)
    assert [row["time_us"] for row in rows] == list(range(8))


def test_a_ripple_is_a_band_under_its_crests():
    device = Device(
        [Mode("cavity", 4, 5000 * MHZ, t1=30.0), Mode("qubit", 2, 4000 * MHZ, loss=0.2 * MHZ)],
        [Shift(("cavity", "qubit"), chi=-2 * MHZ)],
        [Drive("add", raises=["cavity", "qubit"], max_rate=1.0, max_tones=2)],
    )
    tones = [Tone("add", (n, 0), 0.05 * MHZ) for n in (0, 2)]
    scheme = Scheme.of_device(device, 10, codes.fock(1, 3, cutoff=4), tones)
    _, columns, rows = drawn(scheme, until=40)
    assert columns == ["time_us", "fidelity", "break_even", "scheme", "ripple_trough"]
    assert (np.diff([row["fidelity"] for row in rows]) < 0).all()
    row = next(row for row in rows if row["time_us"] > 9)
    around = analysis.fidelity_curve(scheme, row["time_us"] + np.linspace(-0.125, 0.125, 21))
    around -= np.linspace(0.5, -0.5, 21) * (around[0] - around[-1])  # the decay in one ripple
    assert np.ptp(around) > 0.005
    assert [row["fidelity"], row["ripple_trough"]] == pytest.approx(
        [around.max(), around.min()], abs=1e-3
    )
