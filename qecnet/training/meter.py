"""A progress display: a live bar on a terminal, plain lines elsewhere."""

import time

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

_SECONDS_BETWEEN_LINES = 10.0


class _Console(Console):
    def on_broken_pipe(self) -> None:
        """Raise as `print` does. Rich itself would exit with status 1."""
        self.quiet = True
        raise BrokenPipeError


def make_console(quiet: bool = False) -> Console:
    """Users' text is never read as markup, and paths are never wrapped."""
    return _Console(highlight=False, markup=False, emoji=False, soft_wrap=True, quiet=quiet)


class Meter:
    def __init__(self, total: int | None, console: Console | None = None) -> None:
        self.total, self.console = total, console or Console(highlight=False)
        self._due, self._unprinted = 0.0, ""
        self._bar = None
        if self.console.is_interactive and not (self.console.is_jupyter or self.console.quiet):
            text = TextColumn("{task.description}", markup=False)
            columns = BarColumn(20), MofNCompleteColumn(), TimeElapsedColumn(), text
            self._bar = Progress(*columns, console=self.console, refresh_per_second=4)
            self._task = self._bar.add_task("", total=total)
            self._bar.start()

    def update(self, done: int, text: str) -> None:
        if self._bar:
            self._bar.update(self._task, completed=done, description=text)
            return
        self._unprinted = f"{done}{f'/{self.total}' * (self.total is not None)}  {text}"
        if time.monotonic() >= self._due:
            self._print()

    def _print(self) -> None:
        if self._unprinted and not self.console.quiet:
            print(self._unprinted, file=self.console.file, flush=True)
        self._due, self._unprinted = time.monotonic() + _SECONDS_BETWEEN_LINES, ""

    def close(self) -> None:
        if self._bar:
            self._bar.stop()
        self._print()
