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
    """NumPy, SciPy and torch each have threads that spin, and take turns at spoiling each other."""
    with thread_pools().limit(limits=1, user_api="blas"):
        yield
