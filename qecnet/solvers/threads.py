"""Keeping small matrices on one thread."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import scipy.linalg  # noqa: F401  (the controller sees only libraries that are loaded)
from threadpoolctl import ThreadpoolController


@cache
def thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """One BLAS thread only: the busy-waiting pools of NumPy, SciPy and torch slow each other."""
    with thread_pools().limit(limits=1, user_api="blas"):
        yield
