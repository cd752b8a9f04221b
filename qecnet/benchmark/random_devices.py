"""Device files as a new user would type them, with random values of the usual sizes.

No preset has been tuned for them. Each has at most 60 dimensions, and lists its code words. The
tones sit on their transitions, so their combs are open and they have no common period.
"""

import math

import numpy as np

_MAX_DIMENSION = 60

# Codes that a comb of tones can restore after a loss: the words, and the levels that they hold.
_TONE_CODES = [
    (["|1> + |5>", "|3>"], [1, 3, 5]),
    (["|1>", "|3>"], [1, 3]),
    (["|2>", "|4>"], [2, 4]),
]


def random_device(seed: int) -> tuple[str, str]:
    """Return the kind of a device, and the text of its file. The kinds take turns."""
    writers = {
        "tones": _tones,
        "parity cycle": _parity_cycle,
        "cat": _cat,
        "tones, three-level transmon": _tones_with_third_level,
        "grid cycle": _grid_cycle,
    }
    kind = list(writers)[seed % len(writers)]
    return kind, writers[kind](np.random.default_rng(seed))


def _cavity(rng: np.random.Generator, levels: int) -> str:
    return f"""
[modes.cavity]
storage = true
levels = {levels}
frequency = "{rng.uniform(4.2, 5.2):.3f} GHz"
kerr = "{-rng.uniform(0.5, 4):.2f} kHz"
t1 = "{rng.uniform(200, 900):.0f} us"
dephasing = "{rng.uniform(0.05, 0.4):.3f} 1/ms"
thermal_occupation = {rng.uniform(0.001, 0.01):.4f}
"""


def _transmon(rng: np.random.Generator, levels: int, chi: str) -> str:
    """The table of the transmon, and that of its shift of the cavity."""
    t1 = rng.uniform(50, 200)
    anharmonicity = f'anharmonicity = "{-rng.uniform(150, 250):.0f} MHz"' if levels > 2 else ""
    return f"""
[modes.transmon]
levels = {levels}
oscillator = false
frequency = "{rng.uniform(5.5, 6.5):.3f} GHz"
t1 = "{t1:.0f} us"
t2 = "{t1 * rng.uniform(0.6, 1.5):.0f} us"
thermal_occupation = {rng.uniform(0.005, 0.03):.4f}
{anharmonicity}

[[shifts]]
modes = ["cavity", "transmon"]
chi = "{chi}"
"""


def _tones(rng: np.random.Generator, transmon_levels: int = 2) -> str:
    """A pump that adds a photon and excites the transmon, and a dump that resets the transmon."""
    words, held_levels = _TONE_CODES[rng.integers(len(_TONE_CODES))]
    max_levels = min(_MAX_DIMENSION // (2 * transmon_levels), held_levels[-1] + 5)
    levels = int(rng.integers(held_levels[-1] + 2, max_levels + 1))
    pump_rate = rng.uniform(25, 60)
    dump_rate = pump_rate * rng.uniform(2.5, 4)
    pumps = [f'{{ from = [{n - 1}, 0, 0], rate = "{pump_rate:.0f} kHz" }}' for n in held_levels]
    dumps = [f'{{ from = [{n}, 1, 0], rate = "{dump_rate:.0f} kHz" }}' for n in held_levels]
    return f"""
[model]
words = {words}
{_cavity(rng, levels)}
{_transmon(rng, transmon_levels, chi=f"{-rng.uniform(1, 3):.3f} MHz")}
chi_prime = "{rng.uniform(1, 5):.1f} kHz"

[modes.readout]
levels = 2
frequency = "{rng.uniform(7, 9):.3f} GHz"
loss = "{rng.uniform(0.5, 1.5):.2f} MHz"

[[shifts]]
modes = ["transmon", "readout"]
chi = "{-rng.uniform(0.5, 1.5):.2f} MHz"

[drives.pump]
raises = ["cavity", "transmon"]
max_rate = "80 kHz"
max_tones = 3
tones = [{", ".join(pumps)}]

[drives.dump]
raises = ["readout"]
lowers = ["transmon"]
max_rate = "250 kHz"
max_tones = 3
tones = [{", ".join(dumps)}]
"""


def _tones_with_third_level(rng: np.random.Generator) -> str:
    return _tones(rng, transmon_levels=3)


def _parity_cycle(rng: np.random.Generator) -> str:
    """A parity measurement of the binomial code, followed by a pulse that is yet to be trained."""
    transmon_levels = int(rng.integers(2, 4))
    chi_mhz = round(rng.uniform(0.8, 2.5), 3)
    parity_wait_ns = 500 / chi_mhz  # π/χ
    samples = rng.normal(scale=1e4, size=20).round().tolist()
    return f"""
[model]
words = ["|0> + |4>", "|2>"]
{_cavity(rng, levels=int(rng.integers(8, 16)))}
{_transmon(rng, transmon_levels, chi=f"{-chi_mhz} MHz")}

[drives.cavity]
raises = ["cavity"]
max_rate = "1 MHz"

[cycle]
steps = [
{{ do = "wait", duration = "{rng.uniform(5, 30):.1f} us" }},
{{ do = "rotate", mode = "transmon", angle = "90 deg" }},
{{ do = "wait", duration = "{parity_wait_ns:.1f} ns" }},
{{ do = "rotate", mode = "transmon", angle = "-90 deg" }},
{{ do = "measure", mode = "transmon", error = {rng.uniform(0.005, 0.02):.3f} }},
{{ do = "reset", mode = "transmon" }},
{{ do = "pulse", if = 1, drives = ["cavity"], duration = "800 ns", slices = 20, waveform = {{ \
cavity_i_hz = {samples}, cavity_q_hz = {samples[::-1]} }} }},
]
"""


def _grid_cycle(rng: np.random.Generator) -> str:
    """The small-big-small protocol, for a grid code with few photons."""
    envelope = rng.uniform(0.45, 0.55)
    big = math.sqrt(2 * math.pi)
    small = big * envelope**2 / 2
    gate = 'do = "ecd", modes = ["cavity", "transmon"]'
    return f"""
[model]
code = "gkp:{envelope:.2f}"
{_cavity(rng, levels=int(rng.integers(26, 31)))}
{_transmon(rng, levels=2, chi=f"{-rng.uniform(30, 60):.1f} kHz")}

[cycle]
steps = [
{{ do = "rotate", mode = "transmon", angle = "90 deg", phase = "90 deg" }},
{{ {gate}, duration = "{rng.uniform(250, 500):.0f} ns", beta = [0, {small:.3f}] }},
{{ do = "rotate", mode = "transmon", angle = "-90 deg" }},
{{ {gate}, duration = "{rng.uniform(600, 900):.0f} ns", beta = [{big:.4f}, 0] }},
{{ do = "rotate", mode = "transmon", angle = "90 deg" }},
{{ {gate}, duration = "{rng.uniform(250, 500):.0f} ns", beta = [0, {small:.3f}] }},
{{ do = "reset", mode = "transmon" }},
{{ do = "turn", mode = "cavity", angle = "90 deg" }},
{{ do = "wait", duration = "{rng.uniform(2, 4):.2f} us" }},
]
"""


def _cat(rng: np.random.Generator) -> str:
    """A dissipative cat, which exchanges pairs of photons with a lossy buffer."""
    photons = rng.uniform(1.5, 3)
    exchange = rng.uniform(300, 800)
    return f"""
[model]
code = "cat:{math.sqrt(photons):.3f},2"
duration = "5 us"
{_cavity(rng, levels=int(rng.integers(17, 21)))}

[modes.buffer]
levels = 3
frequency = "{rng.uniform(6, 8):.3f} GHz"
loss = "{rng.uniform(4, 12):.1f} MHz"

[[shifts]]
modes = ["cavity", "buffer"]
chi = "{-rng.uniform(50, 200):.0f} kHz"

[drives.exchange]
lowers = ["cavity", "cavity"]
raises = ["buffer"]
max_tones = 1
max_amplitude = "1 MHz"
tones = [{{ amplitude = "{exchange:.0f} kHz" }}]

[drives.buffer]
raises = ["buffer"]
max_tones = 1
max_amplitude = "4 MHz"
tones = [{{ amplitude = "{exchange * photons:.0f} kHz", phase = {math.pi} }}]
"""
