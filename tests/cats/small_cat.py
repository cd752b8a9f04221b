"""A small cat, and its flip times from QuTiP's operators and SciPy's eigenvalues."""

import csv
import tomllib
from functools import reduce
from operator import mul

import numpy as np
import qutip
import scipy.sparse.linalg

from qecnet.units import parse_rate, parse_time

TEXT = """
[model]
code = "cat:1.2,2"
duration = "1 us"
objective = "bit-flip"
min_phase_flip = "6 us"

[modes.memory]
levels = 11
frequency = "4 GHz"
kerr = "-5 kHz"
t1 = "20 us"
dephasing = "20 1/ms"
thermal_occupation = 0.01

[modes.buffer]
levels = 2
oscillator = false
frequency = "7 GHz"
loss = "5 MHz"

[[shifts]]
modes = ["memory", "buffer"]
chi = "-100 kHz"

[drives.pairs]
raises = ["buffer"]
lowers = ["memory", "memory"]
max_amplitude = "400 kHz"
max_tones = 1
tones = [{ amplitude = "300 kHz" }]

[drives.fill]
raises = ["buffer"]
max_amplitude = "1.5 MHz"
max_tones = 1
tones = [{ amplitude = "-432 kHz" }]

[drives.third]
raises = ["buffer", "memory"]
lowers = ["memory"]
max_amplitude = "150 kHz"
max_tones = 1
"""


def write(folder, text=TEXT):
    (folder / "cat.toml").write_text(text)
    return folder / "cat.toml"


def read_tones(path):
    """The drive, the frequency and the complex amplitude of each, in rad/µs."""
    with path.open() as file:
        rows = list(csv.DictReader(file))
    keys = "frequency_hz", "amplitude_hz", "phase_rad"
    values = [(row["drive"], *(float(row[key]) for key in keys)) for row in rows]
    hertz = 2e-6 * np.pi
    return [(name, hertz * f, hertz * size * np.exp(-1j * turn)) for name, f, size, turn in values]


def times_by_hand(text, tones, more=(0, 0), scale=None):
    """The parity's time and that of ⟨Z⟩: the slowest eigenvalue in each parity sector."""
    tables = tomllib.loads(text)
    memory, buffer = tables["modes"]["memory"], tables["modes"]["buffer"]
    dims = [memory["levels"] + more[0], buffer["levels"] + more[1]]
    a, b = (qutip.expand_operator(qutip.destroy(n), dims, i).to("csr") for i, n in enumerate(dims))
    ops, h, quanta, detunings = {"memory": a, "buffer": b}, 0 * a, [], []
    for name, frequency, amplitude in tones:
        up, down = (tables["drives"][name].get(key, []) for key in ("raises", "lowers"))
        term = amplitude * reduce(mul, [ops[m].dag() for m in up] + [ops[m] for m in down])
        h += term + term.dag()
        quanta.append([up.count(m) - down.count(m) for m in ops])
        bare = np.dot(quanta[-1], [parse_rate(m["frequency"]) for m in (memory, buffer)])
        detunings.append(0 if frequency is None else frequency - bare)
    frame = np.linalg.lstsq(quanta, detunings)[0]
    assert np.allclose(quanta @ frame, detunings, atol=1e-6)
    n, m = a.dag() * a, b.dag() * b
    h += (
        parse_rate(memory["kerr"]) / 2 * (n * n - n)
        + parse_rate(tables["shifts"][0]["chi"]) * n * m
    )
    h -= frame[0] * n + frame[1] * m
    loss, warmth = 1 / parse_time(memory["t1"]), memory["thermal_occupation"]
    rates = {
        "loss": (loss * (1 + warmth), a),
        "heating": (loss * warmth, a.dag()),
        "dephasing": (parse_rate(memory["dephasing"]), n),
        "buffer": (parse_rate(buffer["loss"]), b),
    }
    jumps = [(rate * (scale or {}).get(key, 1)) ** 0.5 * op for key, (rate, op) in rates.items()]
    generator = qutip.liouvillian(h, jumps).to("csr").data_as("csr_matrix")
    photons = np.repeat(np.arange(dims[0]), dims[1])
    is_odd = ((photons[:, None] - photons) % 2).ravel() == 1

    def slowest(sector, count):
        block = generator[sector][:, sector].tocsc()
        return scipy.sparse.linalg.eigs(block, count, sigma=1e-4)[0].real.min()

    return -1 / slowest(~is_odd, 2), -1 / slowest(is_odd, 1)
