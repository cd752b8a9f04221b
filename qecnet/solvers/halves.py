"""Sharing the work on the rows of a large array between two threads, half for each.

Training a cycle of a hundred dimensions is a long chain of operations, each too short for torch's
threads to pay. But the states that pass through that chain are independent, and so are the rows of
a Krylov basis. torch, NumPy and our kernels release Python's global lock, so two threads can each
take half of them.

The rows are divided only within `dividing_work`. They are divided there even if no second core may
be used, so that the rounding does not depend on the number of cores.
"""

import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

Result = TypeVar("Result")

# A density matrix of dimension 128. With shorter rows, the threads mostly wait for Python's lock.
_MIN_ROW_BYTES = 2**17

# The number of threads that torch had when `dividing_work` began. It is 0 outside that block.
_available_threads: ContextVar[int] = ContextVar("available_threads", default=0)


@contextmanager
def dividing_work() -> Iterator[None]:
    """Let `in_halves` divide its work. Enter this before limiting torch to one thread."""
    token = _available_threads.set(torch.get_num_threads())
    try:
        yield
    finally:
        _available_threads.reset(token)


def in_halves(function: Callable[[Tensor], Result], rows: Tensor) -> list[Result]:
    """The `function` of each half of the `rows`, or of all of them if halves would not pay.

    The function must be safe to call from two threads at once. It runs without gradients.
    """
    function = torch.no_grad()(function)
    # The first half has an even length, because cycles evolve their states in pairs.
    middle = 2 * ((len(rows) + 2) // 4)
    is_worthwhile = 0 < middle < len(rows) and rows.is_cpu and rows[0].nbytes >= _MIN_ROW_BYTES
    # If torch uses several threads itself, no core is left for ours.
    is_allowed = _available_threads.get() > 0 and torch.get_num_threads() == 1
    if not (is_worthwhile and is_allowed):
        return [function(rows)]

    first_half = rows[:middle]
    second_half = rows[middle:]
    if _available_threads.get() == 1:
        return [function(first_half), function(second_half)]
    second_result = _second_thread(os.getpid()).submit(function, second_half)
    return [function(first_half), second_result.result()]


def map_in_halves(linear_map: Callable[[Tensor], Tensor], vectors: Tensor) -> Tensor:
    """Apply a map that acts on each of the `vectors` by itself, by way of `in_halves`."""
    images = in_halves(linear_map, vectors)
    return images[0] if len(images) == 1 else torch.cat(images)


@cache
def _second_thread(process_id: int) -> ThreadPoolExecutor:
    """That of this process. Each has its own, because a thread does not survive a fork."""
    # OpenMP and MKL keep their limits for each thread separately.
    return ThreadPoolExecutor(1, "qecnet", initializer=torch.set_num_threads, initargs=(1,))
