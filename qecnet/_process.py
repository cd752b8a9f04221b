"""Our own processes: their settings and their start, before any heavy library is loaded."""

import atexit
import gc
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from typing import Any

_BETWEEN_COLLECTIONS = 100_000  # new objects
_MOST_SHARING = 8  # processes, by default: there are few more tasks than that at a time
_MOST_FOR_CHECKS = 2

early_workers: list[Any] = []  # they load the libraries while this process does


@contextmanager
def seldom_collecting() -> Iterator[None]:
    """Looking for garbage among the libraries' objects, as they load and at exit, takes seconds."""
    before = gc.get_threshold()
    gc.set_threshold(_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*before)


def start_worker() -> None:
    gc.set_threshold(_BETWEEN_COLLECTIONS)
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is for the parent to answer


def count_cores() -> int:
    import loky

    return loky.cpu_count(only_physical_cores=True)


def count_sharing(workers: int | None, only_checks: bool) -> int:
    """The processes that share a command's work, this one included. Checks occupy only two."""
    wanted = min(count_cores(), _MOST_SHARING) if workers is None else workers
    return min(wanted, _MOST_FOR_CHECKS) if only_checks else wanted


def new_worker() -> Any:
    """An executor with one process, on one thread."""
    import loky

    one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
    # The idle timeout ends the workers of a command that was killed.
    return loky.ProcessPoolExecutor(1, timeout=120, env=one_thread, initializer=start_worker)


def _load(module: str) -> None:
    import_module(module)


@contextmanager
def starting_workers(count: int, module: str) -> Iterator[None]:
    """Fill `early_workers` with some that import that `module`. Those left over are stopped."""
    try:
        for _ in range(count):
            early_workers.append(new_worker())
            early_workers[-1].submit(_load, module)
        yield
    finally:
        while early_workers:
            early_workers.pop().shutdown(kill_workers=True)
