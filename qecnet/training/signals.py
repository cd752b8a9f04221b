"""Holding back Ctrl-C and SIGTERM until the work in hand is safe."""

import signal
import threading
from functools import partial
from types import FrameType
from typing import Any

_PATIENCE_SECONDS = 3.0


class DeferredSignals:
    """Within the block the first signal is only noted; it acts when the block ends.

    A second signal acts at once, and so does the first if the block has not `arrived` at a safe
    point within a few seconds. Such a slow step is lost; the one before it has been saved.
    """

    def __init__(self) -> None:
        self.caught: int | None = None
        self._timer: threading.Timer | None = None
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "DeferredSignals":
        if threading.current_thread() is threading.main_thread():  # no other may set handlers
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)
        return self

    def _note(self, number: int, frame: FrameType | None) -> None:
        self.caught = number
        self._restore()
        resend: Any = signal.raise_signal
        if hasattr(signal, "pthread_kill"):  # only this interrupts a main thread that is waiting
            resend = partial(signal.pthread_kill, threading.get_ident())
        self._timer = threading.Timer(_PATIENCE_SECONDS, resend, [number])
        self._timer.start()

    def arrived(self) -> None:
        if self._timer:
            self._timer.cancel()

    def _restore(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        self._restore()
        self.arrived()
        if self.caught is not None and kind is None:
            signal.raise_signal(self.caught)
