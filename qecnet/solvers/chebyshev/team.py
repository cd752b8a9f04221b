"""Two threads on one series: each term is cut in two, and one part is offered to an assistant.

A term takes microseconds, so the two meet by spinning on a shared *board*. The leader takes back
whatever has not been claimed by the time it has done its own part. So an assistant that comes late,
or finds no free core, costs little, and the result does not depend on who did what.
"""

import contextlib
import os
import threading
import time
from collections.abc import Iterator
from functools import cache
from queue import SimpleQueue
from typing import Any, NamedTuple

import numpy as np
import torch
from numba import types

from qecnet.solvers.chebyshev.layout import Layout
from qecnet.solvers.simd import aligned_cells, inline, primitive

# Places on the board, in different cache lines. The ticket is 2·job if offered, and odd if taken.
_TICKET, _DONE, _GONE = 8, 24, 25
CLOSED = -1
_WORTH_SHARING = 6000  # multiplications of cells in one term
_FAREWELL = 50_000  # looks at the board: some tens of microseconds
_CROWDED = 1e-3  # seconds for which a thread had no core
_REST = 30  # times as long as was lost


class Team(NamedTuple):
    board: np.ndarray
    split: int  # the assistant's part is the panels before this one
    scratch: np.ndarray  # the assistant's


def team_for(layout: Layout, row_length: float, scratch: np.ndarray) -> Team | None:
    """None if a term is too small to share."""
    if layout.cells * (2 + row_length) < _WORTH_SHARING:
        return None
    split = round((len(layout.origins) + 0.5) * (1 - 0.5**0.5))  # half of a triangle
    return Team(np.zeros(0, np.int64), split, aligned_cells(1, len(scratch))[0])


class _Assistant:
    """The second thread. Where cores are too few, spinning only does harm, and so it rests."""

    def __init__(self) -> None:
        self.calls: SimpleQueue[tuple[Any, tuple, Team]] = SimpleQueue()
        self.rests_until = 0.0
        try:
            threading.Thread(target=self._serve, name="qecnet", daemon=True).start()
        except RuntimeError:
            self.rests_until = float("inf")

    def _serve(self) -> None:
        while True:
            self._assist(*self.calls.get())

    def _assist(self, assist: Any, arguments: tuple, team: Team) -> None:
        with self.watching():
            assist(*arguments, team)
        team.board[_GONE] = 1

    @contextlib.contextmanager
    def watching(self) -> Iterator[None]:
        start, used = time.perf_counter(), time.thread_time()
        yield
        now = time.perf_counter()
        if (lost := now - start - (time.thread_time() - used)) > max(_CROWDED, (now - start) / 5):
            self.rests_until = now + _REST * min(lost, 0.1)


@cache
def _assistant(process: int) -> _Assistant:
    """One for each process, as a thread does not survive a fork."""
    return _Assistant()


@contextlib.contextmanager
def assisted(team: Team, assist: Any, *arguments: Any) -> Iterator[Team]:
    """The team with a new board, on which `assist(*arguments, team)` serves until dismissed.

    If torch is set to one thread, the leader does both parts.
    """
    team = team._replace(board=np.full(32, CLOSED))
    assistant = _assistant(os.getpid()) if torch.get_num_threads() > 1 else None
    if not assistant or time.perf_counter() < assistant.rests_until:
        yield team
        return
    if not assist.signatures:
        assist(*arguments, team)  # compiles it here, where a failure is seen
    team.board[_TICKET], team.board[_GONE] = 1, 0
    try:
        assistant.calls.put((assist, arguments, team))
        with assistant.watching():
            yield team
    finally:
        team.board[_TICKET] = CLOSED


@primitive(types.int64)
def _read(builder: Any, board: Any, at: Any) -> Any:
    return builder.load_atomic(builder.gep(board, [at]), "acquire", 8)


@primitive(types.void)
def _write(builder: Any, board: Any, at: Any, value: Any) -> None:
    builder.store_atomic(value, builder.gep(board, [at]), "release", 8)


@primitive(types.boolean)
def _replace(builder: Any, board: Any, at: Any, old: Any, new: Any) -> Any:
    """Atomic compare-and-swap: write `new` if the word is still `old`, and say whether it was."""
    swap = builder.cmpxchg(builder.gep(board, [at]), old, new, "acq_rel", "acquire")
    return builder.extract_value(swap, 1)


@inline
def offer(team: Team, job: int) -> None:
    _write(team.board, _TICKET, 2 * job)


@inline
def _claim(team: Team, job: int) -> bool:
    is_open = _read(team.board, _TICKET) == 2 * job
    return is_open and _replace(team.board, _TICKET, 2 * job, 2 * job + 1)


@inline
def take_back(team: Team, job: int) -> bool:
    """For the leader: True if it must do the job itself. Otherwise it waits until that is done."""
    if _claim(team, job):
        return True
    while _read(team.board, _DONE) != job:
        pass
    return False


@inline
def next_job(team: Team, finished: int) -> int:
    """For the assistant: report a job as done, and wait for another, or for `CLOSED`."""
    _write(team.board, _DONE, finished)
    while True:
        ticket = _read(team.board, _TICKET)
        if ticket == CLOSED or (ticket % 2 == 0 and _claim(team, ticket // 2)):
            return ticket // 2


@inline
def dismiss(team: Team) -> None:
    """Let the assistant go back to sleep first: a contest for Python's lock would cost more."""
    _write(team.board, _TICKET, CLOSED)
    for _ in range(_FAREWELL):
        if _read(team.board, _GONE):
            break
