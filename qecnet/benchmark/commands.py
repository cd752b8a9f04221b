"""The time of whole commands, start-up included, in this checkout of qecnet or in another."""

import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from qecnet.benchmark.measures import timed

# An invented device. Its tones sit exactly on their transitions, which the Kerr term spaces
# unevenly, so they have no common period.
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
    """A command of `qecnet`. It runs in a temporary folder that holds only `device.toml`.

    Attributes:
        arguments: what follows `qecnet` on the command line. A run must be written to `run`.
        is_first_run: whether it starts with an empty cache of compiled kernels.
        device: the text of that file.
    """

    arguments: list[str]
    is_first_run: bool = False
    device: str = UNEVEN_TONES


class CommandResult(NamedTuple):
    """How long a command took, and its JSON results. A report has none."""

    seconds: float
    summary: dict[str, Any]


# The commands, by their names in the table.
COMMANDS = {
    "`evaluate shirol`": Command(["evaluate", "shirol", "--json"]),
    "`evaluate`, tones with no common period": Command(["evaluate", "device.toml", "--json"]),
    "`evaluate shirol --no-budget`": Command(["evaluate", "shirol", "--no-budget", "--json"]),
    "`train`, with an empty kernel cache": Command(["train", "--out", "run"], is_first_run=True),
}
CYCLE_COMMANDS = {
    "`report sivak`": Command(["report", "sivak", "--out", "run"]),
    "`train sivak`": Command(["train", "sivak", "--out", "run"]),
    "`train pulsed`": Command(["train", "pulsed", "--out", "run"]),
}
EVALUATE_SHIROL = COMMANDS["`evaluate shirol`"]
# These compile the kernels that the commands of each table need.
WARM_UPS = [EVALUATE_SHIROL]
CYCLE_WARM_UPS = [
    Command(["train", "sivak", "--out", "run", "--steps", "1", "--set", "cavity.levels=30"]),
    Command(["train", "pulsed", "--out", "run", "--steps", "1", "--set", "training.starts=1"]),
]


def run(command: Command, checkout: str | None = None) -> CommandResult:
    """Run a command in a new process, with the code in the folder `checkout` or else with ours."""
    source_folder = Path(checkout or Path(__file__).parents[2])
    environment = dict(os.environ)
    environment["PYTHONPATH"] = str(source_folder.resolve())
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "device.toml").write_text(command.device)
        if command.is_first_run:
            environment["NUMBA_CACHE_DIR"] = str(Path(folder, "kernels"))
        command_line = [sys.executable, "-m", "qecnet", *command.arguments]
        execute = partial(
            subprocess.run,
            command_line,
            cwd=folder,
            env=environment,
            check=True,
            capture_output=True,
        )
        seconds, process = timed(execute)

        # Training writes its results to a file, and evaluation prints them.
        summary_path = Path(folder, "run", "summary.json")
        if summary_path.exists():
            return CommandResult(seconds, json.loads(summary_path.read_bytes()))
        if "--json" in command.arguments:
            return CommandResult(seconds, json.loads(process.stdout))
        return CommandResult(seconds, {})
