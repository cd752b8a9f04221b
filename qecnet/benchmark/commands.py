"""Whole commands, start-up included, against those of another checkout."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

from qecnet.benchmark.measures import timed

# An invented device. Its tones sit on their own lines, which the Kerr term spaces unevenly, so
# they have no common period.
UNEVEN_TONES = """
[model]
duration = "10 us"
words = ["|1>", "|3>"]

[modes.storage]
levels = 5
frequency = "5.2 GHz"
kerr = "-17.3 kHz"
t1 = "200 us"
t2 = "310 us"

[modes.ancilla]
levels = 2
oscillator = false
frequency = "4.1 GHz"
t1 = "60 us"
t2 = "35 us"
thermal_occupation = 0.02

[modes.dump]
levels = 2
frequency = "7.6 GHz"
loss = "0.55 MHz"

[[shifts]]
modes = ["storage", "ancilla"]
chi = "-3.417 MHz"

[drives.pump]
raises = ["storage", "ancilla"]
max_rate = "90 kHz"
max_tones = 2
tones = [{ from = [0, 0, 0], rate = "55 kHz" }, { from = [2, 0, 0], rate = "55 kHz" }]

[drives.swap]
raises = ["dump"]
lowers = ["ancilla"]
max_rate = "220 kHz"
max_tones = 2
tones = [{ from = [1, 1, 0], rate = "150 kHz" }, { from = [3, 1, 0], rate = "150 kHz" }]
"""


class Command(NamedTuple):
    """In its `words`, "{}" stands for a folder that holds only `uneven.toml`."""

    words: str
    is_first_run: bool = False  # whether the kernel cache is empty


COMMANDS = {
    "`evaluate shirol`": Command("evaluate shirol --json"),
    "`evaluate`, tones with no common period": Command("evaluate {}/uneven.toml --json"),
    "`evaluate shirol --no-budget`": Command("evaluate shirol --no-budget --json"),
    "`train`, with an empty kernel cache": Command("train --out {}/run", is_first_run=True),
}
WARM_UP = Command("evaluate shirol --json")


def run(command: Command, checkout: str | None = None) -> tuple[float, dict[str, Any]]:
    """Its seconds and its results; with `checkout`, by the code there."""
    # As after an installation, Python keeps its bytecode.
    environment = {k: v for k, v in os.environ.items() if k != "PYTHONDONTWRITEBYTECODE"}
    environment["PYTHONPATH"] = str(Path(checkout or Path(__file__).parents[2]).resolve())
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "uneven.toml").write_text(UNEVEN_TONES)
        if command.is_first_run:
            environment["NUMBA_CACHE_DIR"] = str(Path(folder, "kernels"))
        words = [word.replace("{}", folder) for word in command.words.split()]
        line = [sys.executable, "-m", "qecnet", *words]
        seconds, done = timed(
            lambda: subprocess.run(
                line, cwd=folder, env=environment, check=True, capture_output=True
            )
        )
        summary = Path(folder, "run", "summary.json")
        return seconds, json.loads(summary.read_bytes() if summary.exists() else done.stdout)
