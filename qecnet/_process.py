"""Settings of a process that is ours, made before any heavy library is loaded."""

import atexit
import gc
import signal
from collections.abc import Iterator
from contextlib import contextmanager

_BETWEEN_COLLECTIONS = 100_000  # new objects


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
