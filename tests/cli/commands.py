"""Running the command line, in this process or as users do."""

import json
import subprocess
import sys
import time

from qecnet.cli import main

SMALL = ["--set", "cutoff=5", "--set", "distance=1"]


def qecnet(*arguments):
    return main([str(argument) for argument in arguments])


def spawn(*arguments):
    command = [sys.executable, "-m", "qecnet", *map(str, arguments)]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True)


def summary(folder):
    return json.loads((folder / "summary.json").read_text())


def wait_until(condition, seconds=200):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.01)
