"""Setting up qecnet's own process, and starting its worker processes.

The command line uses this module before it loads torch, so nothing heavy may be imported here.
Loading the libraries takes seconds. A command therefore starts its workers first, so that they
load the libraries at the same time as it does. `qecnet.parallel` then takes those workers over.
"""

import atexit
import ctypes
import gc
import multiprocessing
import platform
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from loky import ProcessPoolExecutor

_NEW_OBJECTS_BETWEEN_COLLECTIONS = 100_000
# An evaluation seldom has more independent tasks than this at a time.
_MAX_DEFAULT_PROCESSES = 8
# Without the error budget, only the cross-check can run beside the main calculation.
_MAX_PROCESSES_FOR_CHECKS = 2
# An idle worker ends after this time, so that a command that was killed leaves none behind.
_IDLE_TIMEOUT_SECONDS = 120
_MAX_WORKER_GROWTH_BYTES = 2 * 10**9

# The numbers of two options of glibc's `mallopt`, and the values that we give them.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_MAX_IDLE_HEAP_BYTES = 2**28
_MAX_HEAP_ARRAY_BYTES = 2**25  # the most that glibc allows

# The workers that `starting_workers` has started, and that no pool has taken yet.
early_workers: list["ProcessPoolExecutor"] = []


@contextmanager
def infrequent_garbage_collection() -> Iterator[None]:
    """Run the garbage collector less often inside the block, and spare it its work at exit.

    The libraries create very many objects. Searching them for garbage, while they load and again
    when Python exits, would take seconds.
    """
    old_thresholds = gc.get_threshold()
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
    atexit.register(gc.freeze)
    try:
        yield
    finally:
        gc.set_threshold(*old_thresholds)


def keep_freed_memory() -> None:
    """Let glibc keep some freed memory for the next arrays. With another C library, do nothing.

    By default it returns that memory to the system at once. A solver that makes and frees many
    arrays then spends a seventh of its time on getting the same pages back.
    """
    library_name, _ = platform.libc_ver()
    if library_name == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_TRIM_THRESHOLD, _MAX_IDLE_HEAP_BYTES)
        mallopt(_M_MMAP_THRESHOLD, _MAX_HEAP_ARRAY_BYTES)


def count_cores() -> int:
    """The number of physical cores that this process may use."""
    import loky

    return loky.cpu_count(only_physical_cores=True)


def may_start_workers() -> bool:
    """Python forbids it in a daemonic process, such as one of a `multiprocessing.Pool`."""
    return not multiprocessing.current_process().daemon


def count_processes(workers: int | None, only_checks: bool) -> int:
    """The number of processes that share a command's work, including this one.

    Args:
        workers: the number that the user asked for, or None for one process on each core.
        only_checks: whether the only work that can be shared is the cross-check, which computes a
            result again by an independent method.
    """
    if not may_start_workers():
        return 1
    if workers is None:
        workers = min(count_cores(), _MAX_DEFAULT_PROCESSES)
    if only_checks:
        return min(workers, _MAX_PROCESSES_FOR_CHECKS)
    return workers


def new_worker() -> "ProcessPoolExecutor":
    """An executor with a single process, whose numerical libraries use a single thread."""
    import loky

    environment = {"OMP_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    # A worker's caches are no leak, but loky would restart it once they reach 300 MB.
    environment["LOKY_MAX_MEMORY_LEAK_SIZE"] = str(_MAX_WORKER_GROWTH_BYTES)
    return loky.ProcessPoolExecutor(
        max_workers=1, timeout=_IDLE_TIMEOUT_SECONDS, env=environment, initializer=_set_up_worker
    )


def _set_up_worker() -> None:
    gc.set_threshold(_NEW_OBJECTS_BETWEEN_COLLECTIONS)
    keep_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # only the parent process responds to Ctrl-C


@contextmanager
def starting_workers(count: int, warm_up: Callable[[], None]) -> Iterator[None]:
    """Put `count` new workers into `early_workers`, and let each of them call `warm_up`.

    At the end of the block, the workers that no pool has taken are stopped.
    """
    try:
        for _ in range(count):
            worker = new_worker()
            early_workers.append(worker)
            worker.submit(warm_up)
        yield
    finally:
        while early_workers:
            early_workers.pop().shutdown(kill_workers=True)
