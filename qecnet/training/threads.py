"""Keeping the work on a small system on one thread."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch

from qecnet.solvers.threads import thread_pools

_SMALL_SYSTEM = 128


@contextmanager
def one_thread() -> Iterator[None]:
    """Small matrices run faster on one thread, and sum in the same order on every machine."""
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)


def threads_for(dimension: int) -> AbstractContextManager[None]:
    """`one_thread` for a small system, which more threads would only slow down."""
    return one_thread() if dimension <= _SMALL_SYSTEM else nullcontext()
