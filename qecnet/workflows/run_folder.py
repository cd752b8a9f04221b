"""A run folder: where it is, which config it runs, and that one process at a time writes to it."""

import itertools
import shlex
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from qecnet.config import Config, load_config
from qecnet.config.loading import default_settings, parse_assignments
from qecnet.errors import InputError
from qecnet.inputs import files
from qecnet.scheme import Scheme

_RUNS = Path("runs")
_RUN_FILES = ["config.toml", "summary.json", "scheme.npz", "checkpoints", "starts", "init.npz"]
_MAY_CHANGE_ON_RESUME = {"training.max_steps", "training.init", "system.file"}


@dataclass
class Request:
    """The arguments of a command. An argparse `Namespace` with these names can stand in."""

    command: str
    config: files.PathLike | None = None
    scheme: files.PathLike = "scheme"
    out: files.PathLike | None = None
    resume: bool = False
    set: Sequence[str] = ()


@dataclass
class Run:
    """The results of `train`, `search` or `circuit`.

    Attributes:
        folder: where its files are.
        summary: the contents of `summary.json`.
        scheme: the code and the drives.
        leaderboard: of a search, the rows of `leaderboard.csv`; otherwise empty.
    """

    folder: Path
    summary: dict[str, Any] = field(repr=False)
    scheme: Scheme
    leaderboard: list[dict[str, Any]] = field(default_factory=list, repr=False)


class RunFolder:
    """Reads and checks a request, and `flags` that override its config. Only `claim` writes."""

    def __init__(self, arguments: Request, flags: dict[str, Any]) -> None:
        self.command, self.resume = arguments.command, arguments.resume
        given = {key: value for key, value in flags.items() if value is not None}
        overrides = parse_assignments(arguments.set) | given
        if self.resume:
            self.path = Path(arguments.out) if arguments.out else latest_run()
            self.config = self._resumed_config(arguments.config, overrides)
        else:
            source = arguments.config or "distance2"
            self.config = load_config(source, overrides)
            self.path = Path(arguments.out) if arguments.out else new_name(Path(source).stem)
            self._refuse_existing_run()

    def _resumed_config(self, source: files.PathLike | None, overrides: dict[str, Any]) -> Config:
        if not (path := self.path / "config.toml").is_file():
            raise InputError(f"nothing to resume: {self.path} has no config.toml")
        stored, asked = load_config(path), load_config(path, overrides)
        old, new = stored.flat(), asked.flat()
        if source:  # compare its hardware, and any other setting that is not a default
            defaults = default_settings(stored)
            new |= {
                key: value
                for key, value in load_config(source, overrides).flat().items()
                if value != defaults.get(key) or key.startswith(f"{stored.table}.")
            }
        changed = [k for k in new if new[k] != old.get(k) and k not in _MAY_CHANGE_ON_RESUME]
        if changed:
            raise InputError(
                f"--resume continues a run as it was, but {changed[0]} would change from "
                f"{old.get(changed[0])} to {new[changed[0]]}. To fine-tune, use --init"
            )
        if stored.search.method is None:  # of release 0.1, whose "lifetime" has a new name
            stored = stored.changed("search", method=1)
            if stored.model.objective == "lifetime":
                stored = stored.changed("model", objective="lifetime-estimate")
        return stored.changed("training", max_steps=asked.training.max_steps)

    def origin(self) -> str:
        """A command that gives this run's result. It names no folder of the user's."""
        return shlex.join(self.config.command_line(self.command, default_settings(self.config)))

    def was_search(self) -> bool:
        return (self.path / "leaderboard").is_dir()

    def _refuse_existing_run(self) -> None:
        refuse_file(self.path)
        if any((self.path / name).exists() for name in _RUN_FILES):
            raise InputError(
                f"{self.path} already holds a run. Continue it with --resume, "
                "or choose another --out"
            )

    @contextmanager
    def claim(self) -> Iterator[None]:
        """Hold the folder for a run."""
        with locked(self.path), resumable(self.command, self.path):
            if not self.resume:
                self._refuse_existing_run()
            yield


@contextmanager
def resumable(command: str, folder: Path) -> Iterator[None]:
    """If the block is interrupted, say which command continues it."""
    try:
        yield
    except (KeyboardInterrupt, SystemExit) as interruption:
        again = shlex.join(["qecnet", command, "--resume", "--out", str(folder)])
        interruption.add_note(f"Interrupted. Continue with: {again}")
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


def output_folder(arguments: Request, kind: str) -> Path:
    """Where what is derived from a scheme goes: `--out`, or its run folder, or `runs/`."""
    source = Path(arguments.scheme)
    default = source / kind if source.is_dir() else _RUNS / f"{source.stem}-{kind}"
    return refuse_file(Path(arguments.out or default))


def refuse_file(folder: Path) -> Path:
    """The same path, unless something other than a folder is there."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, not a folder")
    return folder


def new_name(stem: str) -> Path:
    name = f"{stem}-{time.strftime('%Y%m%d-%H%M%S')}"
    paths = (_RUNS / (name if i == 1 else f"{name}-{i}") for i in itertools.count(1))
    return next(path for path in paths if not path.exists())


def latest_run(marker: str = "config.toml") -> Path:
    configs = sorted(_RUNS.glob(f"*/{marker}"), key=lambda path: path.stat().st_mtime)
    if not configs:
        raise InputError(f"nothing to resume in {_RUNS}/: name the run with --out")
    return configs[-1].parent
