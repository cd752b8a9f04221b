"""Small devices, and an integration of a device file that shares no code with qecnet's."""

import csv
import itertools
import json
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import qutip as qt
import scipy.optimize

import qecnet
from qecnet import Device, Drive, Mode, Scheme, Shift, Tone
from qecnet.units import MHZ, parse_rate, parse_time

SHIROL = Path(qecnet.__file__).parent / "presets" / "shirol.toml"
# The pure dephasing with which the reference values were computed, in place of the measured T₂.
AS_TRANSCRIBED = {
    "modes.cavity.dephasing": "0.46 1/ms",
    "modes.transmon.dephasing": ["17.8 1/ms", "34.4 1/ms"],
}

SMALL = """
[modes.cavity]
levels = 4
frequency = "5000 MHz"
kerr = "-5 kHz"
t1 = "30 us"

[modes.qubit]
levels = 2
frequency = "4000 MHz"
t1 = "40 us"
dephasing = "10 1/ms"
thermal_occupation = 0.01
oscillator = false

[modes.buffer]
levels = 2
frequency = "7000 MHz"
loss = "0.6 MHz"
oscillator = false

[[shifts]]
modes = ["cavity", "qubit"]
chi = "-3 MHz"

[drives.add]
raises = ["cavity", "qubit"]
max_rate = "120 kHz"
max_tones = 2
tones = [
    { from = [0, 0, 0], rate = "80 kHz", frequency = "8996.9975 MHz" },
    { from = [2, 0, 0], rate = "80 kHz", frequency = "8990.9925 MHz", phase = 0.4 },
]

[drives.reset]
raises = ["buffer"]
lowers = ["qubit"]
max_rate = "250 kHz"
max_tones = 2
tones = [
    { from = [1, 1, 0], rate = "180 kHz", frequency = "3002.9975 MHz" },
    { from = [3, 1, 0], rate = "180 kHz", frequency = "3009.0025 MHz" },
]

[model]
duration = "10 us"
words = ["|1>", "|3>"]
"""


def write(folder, text=SMALL, *replacements):
    for old, new in zip(replacements[::2], replacements[1::2], strict=True):
        assert old in text
        text = text.replace(old, new)
    (folder / "device.toml").write_text(text, "utf-8")
    return folder / "device.toml"


def tiny(**cavity):
    """A cavity and a lossy qubit, with two tones that have no common period with its shifts."""
    device = Device(
        [
            Mode(
                "cavity",
                3,
                500.0,
                **{"kerr": -0.3, "loss": 0.1, "thermal_occupation": 0.1} | cavity,
            ),
            Mode("qubit", 2, 300.0, loss=1.5, dephasing=0.2),
        ],
        [Shift(("cavity", "qubit"), chi=-2.0 * np.pi, chi_prime=0.1)],
        [Drive("add", raises=["cavity", "qubit"], max_rate=1.0, max_tones=2)],
    )
    tones = [Tone("add", (0, 0), 0.7, 793.9, 0.3), Tone("add", (1, 0), 0.5, 787.3 - np.e / 9, -1.0)]
    return device, tones


def integrate_files(device_file, tones_file, words, time, dephasing=None):
    """The evolved |ψᵢ⟩⟨ψⱼ| of the first mode, from the files' text, by QuTiP alone."""
    table = tomllib.loads(Path(device_file).read_text("utf-8"))
    modes = table["modes"]
    dims = [mode["levels"] for mode in modes.values()]

    def on(name, op):
        return qt.expand_operator(op, dims, list(modes).index(name)).to("csr")

    a = {name: on(name, qt.destroy(mode["levels"])) for name, mode in modes.items()}
    n = {name: op.dag() * op for name, op in a.items()}
    h, jumps = 0, []
    for name, mode in modes.items():
        size, kerr = mode["levels"], mode.get("kerr", mode.get("anharmonicity", "0 Hz"))
        h += parse_rate(mode["frequency"]) * n[name] + parse_rate(kerr) / 2 * n[name] * (
            n[name] - 1
        )
        warmth = mode.get("thermal_occupation_driven", mode.get("thermal_occupation", 0))
        losses = [(parse_rate(mode["loss"]), a[name])] if "loss" in mode else []
        if isinstance(mode.get("t1"), list):
            losses = [
                (1 / parse_time(t), on(name, qt.projection(size, k, k + 1)))
                for k, t in enumerate(mode["t1"])
            ]
        elif "t1" in mode:
            losses = [(1 / parse_time(mode["t1"]), a[name])]
        for rate, op in losses:
            jumps += [np.sqrt(rate * (1 + warmth)) * op, np.sqrt(rate * warmth) * op.dag()]
        rates = (dephasing or {}).get(name, parse_rate(mode.get("dephasing", "0 Hz")))
        if np.ndim(rates):
            jumps += [np.sqrt(r) * on(name, qt.fock_dm(size, k)) for k, r in enumerate(rates, 1)]
        else:
            jumps.append(np.sqrt(rates) * n[name])
    for shift in table["shifts"]:
        first, second = shift["modes"]
        size, chi = modes[second]["levels"], shift["chi"]
        each = (
            list(map(parse_rate, chi))
            if isinstance(chi, list)
            else parse_rate(chi) * np.arange(1, size)
        )
        h += n[first] * on(second, qt.qdiags([0, *each], 0))
        h += parse_rate(shift.get("chi_prime", "0 Hz")) / 2 * n[first] * (n[first] - 1) * n[second]

    with Path(tones_file).open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    steps = np.array([np.subtract(json.loads(row["to"]), json.loads(row["from"])) for row in rows])
    omegas = np.array([float(row["frequency_hz"]) * MHZ / 1e6 for row in rows])
    first = parse_rate(next(iter(modes.values()))["frequency"])
    frame = [first, *np.linalg.lstsq(steps[:, 1:], omegas - first * steps[:, 0])[0]]
    terms = [h - sum(nu * number for nu, number in zip(frame, n.values(), strict=True))]
    for row, beat in zip(rows, omegas - steps @ frame, strict=True):
        drive = table["drives"][row["drive"]]
        op = float(row["amplitude_hz"]) * MHZ / 1e6 * np.exp(-1j * float(row["phase_rad"]))
        for factor in [a[m].dag() for m in drive["raises"]] + [
            a[m] for m in drive.get("lowers", [])
        ]:
            op = op * factor
        terms += [[op, _wave(-beat)], [op.dag(), _wave(beat)]]
    options = {
        "method": "dop853",
        "rtol": 1e-7,
        "atol": 1e-9,
        "nsteps": 10**8,
        "normalize_output": False,
    }
    solver = qt.MESolver(qt.QobjEvo(terms), [j for j in jumps if j.norm()], options=options)
    kets = [qt.Qobj(word, dims=[dims, [1] * len(dims)]) for word in words]
    stored = np.empty((len(kets), len(kets), dims[0], dims[0]), complex)
    for i, j in itertools.combinations_with_replacement(range(len(kets)), 2):
        final = solver.run(kets[i] * kets[j].dag(), [0, time]).final_state.ptrace(0).full()
        stored[j, i], stored[i, j] = final.conj().T, final
    return stored


def _wave(frequency):
    return lambda t: np.exp(1j * frequency * t)


def decoded_by_search(stored):
    """The best average fidelity that a general-purpose optimiser finds over all channels."""
    import torch

    words, _, levels, _ = stored.shape

    def loss(point):
        point = torch.tensor(point, requires_grad=True)
        free = torch.view_as_complex(point.reshape(-1, levels, 2))
        isometry = free @ torch.linalg.cholesky(free.mH @ free).mH.inverse()
        kraus = isometry.reshape(-1, words, levels)
        value = -torch.einsum("kia,ijab,kjb->", kraus, torch.tensor(stored), kraus.conj()).real
        return value.item(), torch.autograd.grad(value, point)[0].numpy()

    start = np.random.default_rng(0).normal(size=2 * words * levels * levels * words)
    best = scipy.optimize.minimize(loss, start, jac=True, method="L-BFGS-B", tol=1e-14)
    return (-best.fun / words + 1) / (words + 1)


def parity_device(chi=-2.0, readout=0.4, qubit_loss=None, max_rate=0.2, more=(), **cavity):
    """A cavity whose parity is restored through a qubit, and a readout if any. Values in MHz."""
    cavity = {"levels": 5, "t1": 100.0} | cavity
    decay = {"loss": qubit_loss * MHZ} if qubit_loss else {"t1": 100.0}
    modes = [Mode("cavity", frequency=5000 * MHZ, **cavity), Mode("qubit", 2, 4000 * MHZ, **decay)]
    drives = [Drive("add", raises=["cavity", "qubit"], max_rate=max_rate * MHZ, max_tones=2)]
    if readout:
        modes.append(Mode("readout", 2, 8000 * MHZ, loss=readout * MHZ))
        drives.append(
            Drive("reset", raises=["readout"], lowers=["qubit"], max_rate=0.3 * MHZ, max_tones=2)
        )
    return Device([*modes, *more], [Shift(("cavity", "qubit"), chi=chi * MHZ)], drives)


def parity_scheme(device, duration=10.0, add=0.04, reset=0.12):
    """The words |1⟩ and |3⟩, with each tone on its transition."""
    rest = (0,) * (len(device.dims) - 2)
    tones = [Tone("add", (n, 0, *rest), add * MHZ) for n in (0, 2)]
    if len(device.drives) > 1:
        tones += [Tone("reset", (n, 1, *rest), reset * MHZ) for n in (1, 3)]
    return Scheme.of_device(device, duration, np.eye(device.dims[0])[[1, 3]], tones)


def detuned(scheme, shifts):
    """With each tone's frequency moved, in rad/µs."""
    pairs = zip(scheme.tones, shifts, strict=True)
    return scheme.replace(tones=[replace(t, frequency=t.frequency + x) for t, x in pairs])
