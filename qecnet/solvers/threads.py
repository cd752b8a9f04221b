"""Keeping small matrices on one thread."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
import torch
from threadpoolctl import ThreadpoolController

_SMALL_SYSTEM = 128


@cache
def thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """One BLAS thread only: the busy-waiting pools of NumPy, SciPy and torch slow each other."""
    with thread_pools().limit(limits=1, user_api="blas"):
        yield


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
