"""A run folder: where it is, which config it runs, and that one process at a time writes to it."""

import itertools
import json
import shlex
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from qecnet import files
from qecnet.config import Config, load_config
from qecnet.config.loading import parse_assignments
from qecnet.errors import InputError

_RUNS = Path("runs")
_RUN_FILES = ["config.toml", "summary.json", "scheme.npz", "checkpoints", "starts", "init.npz"]
_MAY_CHANGE_ON_RESUME = {"training.max_steps", "training.init", "system.file"}


class RunFolder:
    """Reads and checks the command's arguments. Nothing is written before `claim`."""

    def __init__(self, arguments: Namespace, flags: dict[str, Any]) -> None:
        self.command, self.resume = arguments.command, arguments.resume
        given = {key: value for key, value in flags.items() if value is not None}
        overrides = parse_assignments(arguments.set) | given
        if self.resume:
            self.path = Path(arguments.out) if arguments.out else _latest_run()
            self.config = self._resumed_config(arguments.config, overrides)
        else:
            source = arguments.config or "distance2"
            self.config = load_config(source, overrides)
            self.path = Path(arguments.out) if arguments.out else _new_name(Path(source).stem)
            self._refuse_existing_run()

    def _resumed_config(self, source: str | None, overrides: dict[str, Any]) -> Config:
        if not (self.path / "config.toml").is_file():
            raise InputError(f"nothing to resume: {self.path} has no config.toml")
        stored = load_config(self.path / "config.toml")
        asked = load_config(self.path / "config.toml", overrides)
        old, new = stored.flat(), asked.flat()
        if source:  # what it says of the device, and whatever else is not a mere default
            defaults = load_config().flat()
            new |= {
                key: value
                for key, value in load_config(source, overrides).flat().items()
                if value != defaults.get(key) or key.startswith("system.")
            }
        changed = [k for k in new if new[k] != old.get(k) and k not in _MAY_CHANGE_ON_RESUME]
        if changed:
            raise InputError(
                f"--resume continues a run as it was, but {changed[0]} would change from "
                f"{old.get(changed[0])} to {new[changed[0]]}. To fine-tune, use --init"
            )
        return stored.changed("training", max_steps=asked.training.max_steps)

    def origin(self) -> str:
        """A command that gives this run's result. It names no folder of the user's."""
        defaults = load_config().flat()
        words = ["qecnet", self.command, "--seed", str(self.config.seed)]
        for key, value in self.config.flat().items():
            if key not in ("seed", "training.init") and value != defaults.get(key):
                value = "system.npz" if key == "system.file" else value
                text = json.dumps(value) if isinstance(value, bool | tuple) else value
                words += ["--set", f"{key}={text}"]
        return shlex.join(words + ["--init", "init.npz"] * bool(self.config.training.init))

    def was_search(self) -> bool:
        return (self.path / "leaderboard").is_dir()

    def _refuse_existing_run(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise InputError(f"{self.path} is a file, not a folder")
        if any((self.path / name).exists() for name in _RUN_FILES):
            raise InputError(
                f"{self.path} already holds a run. Continue it with --resume, "
                "or choose another --out"
            )

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the folder for a run."""
        with locked(self.path):
            if not self.resume:
                self._refuse_existing_run()
            try:
                yield
            except (KeyboardInterrupt, SystemExit):
                again = shlex.join(["qecnet", self.command, "--resume", "--out", str(self.path)])
                print(f"Interrupted. Continue with: {again}", file=sys.stderr)
                raise


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the only writer of a folder. The system releases the lock however the process ends."""
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder} is in use by another run") from None
    try:
        for place in (folder, folder / "checkpoints", folder / "starts"):
            files.remove_drafts(place)
        yield
    finally:
        lock.release()


def output_folder(arguments: Namespace, kind: str) -> Path:
    """Where what is derived from a scheme goes: `--out`, or its run folder, or `runs/`."""
    source = Path(arguments.scheme)
    default = source / kind if source.is_dir() else _RUNS / f"{source.stem}-{kind}"
    folder = Path(arguments.out or default)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    return folder


def _new_name(stem: str) -> Path:
    name = f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    paths = (_RUNS / (name if i == 1 else f"{name}-{i}") for i in itertools.count(1))
    return next(path for path in paths if not path.exists())


def _latest_run() -> Path:
    configs = sorted(_RUNS.glob("*/config.toml"), key=lambda path: path.stat().st_mtime)
    if not configs:
        raise InputError(f"nothing to resume in {_RUNS}/: name the run with --out")
    return configs[-1].parent
