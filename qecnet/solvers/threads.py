"""Context managers that keep work on small matrices to one thread, where it is quickest."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
import torch
from threadpoolctl import LibController, ThreadpoolController

_MAX_SINGLE_THREAD_DIMENSION = 200  # of the Hilbert space


@cache
def thread_pools() -> ThreadpoolController:
    """The controller of the BLAS and OpenMP libraries. It is cached, as finding them is slow."""
    return ThreadpoolController()


@cache
def _blas_libraries() -> list[LibController]:
    return thread_pools().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread, as the waiting threads of NumPy, SciPy and torch compete."""
    # Setting a limit can take longer than the work within it, and one is often in force already.
    if all(library.get_num_threads() == 1 for library in _blas_libraries()):
        yield
        return
    with thread_pools().limit(limits=1, user_api="blas"):
        yield


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit torch, BLAS and OpenMP to one thread.

    Small matrices run faster so, and their sums are taken in the same order on every machine.
    """
    previous_count = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(previous_count)


def threads_for(dimension: int) -> AbstractContextManager[None]:
    """`one_thread` for a system of small `dimension`. A larger one may use torch's threads."""
    if dimension <= _MAX_SINGLE_THREAD_DIMENSION:
        return one_thread()
    return one_blas_thread()
