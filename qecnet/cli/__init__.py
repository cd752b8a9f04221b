"""The `qecnet` command.

`main` parses the command line with the parser in `arguments`, and calls `run` in the module that
is named after the command. Each `run` calls a function of `qecnet.workflows` and prints its
results. Those modules load torch, so they are imported only when their command runs. That keeps
`qecnet --help` quick.
"""

import io
import os
import re
import signal
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from types import FrameType

from qecnet._process import (
    count_processes,
    infrequent_garbage_collection,
    keep_freed_memory,
    starting_workers,
)
from qecnet.cli.arguments import build_parser
from qecnet.cli.heartbeat import breaking_silences
from qecnet.errors import InputError, QecnetError, ResultWarning

_EXIT_SUCCESS = 0
_EXIT_FAILURE = 1
_EXIT_BAD_INPUT = 2
# By the shells' convention, a command that a signal has ended exits with 128 + its number.
_EXIT_SIGNAL_BASE = 128
_EXIT_INTERRUPTED = 130  # SIGINT
_EXIT_CLOSED_PIPE = 141  # SIGPIPE

_BAD_INPUT_ERRORS = (
    InputError,
    PermissionError,
    FileNotFoundError,
    NotADirectoryError,
    FileExistsError,
)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of this process, and return its exit status.

    The status is 0 for success, 1 for a failed calculation, 2 for bad input, 130 after Ctrl-C, and
    141 if the output went into a closed pipe. SIGTERM raises `SystemExit` with the status 143.
    """
    _replace_unencodable_output()
    if argv is None:
        argv = sys.argv[1:]
    words = _protect_negative_values(argv)

    old_handler = signal.signal(signal.SIGTERM, _exit_on_signal)
    try:
        _parse_and_run(words)
    except BrokenPipeError:
        # Python flushes stdout again as it exits. Redirect it, or that would fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _EXIT_CLOSED_PIPE
    except (QecnetError, OSError, MemoryError) as error:
        message = str(error) or "out of memory"  # a MemoryError has no message
        print(f"qecnet: error: {message}", file=sys.stderr)
        return _EXIT_BAD_INPUT if isinstance(error, _BAD_INPUT_ERRORS) else _EXIT_FAILURE
    except KeyboardInterrupt as interruption:
        _print_notes(interruption)
        return _EXIT_INTERRUPTED
    except SystemExit as interruption:
        _print_notes(interruption)
        raise
    finally:
        signal.signal(signal.SIGTERM, old_handler)
    return _EXIT_SUCCESS


def _parse_and_run(words: list[str]) -> None:
    try:
        arguments = build_parser().parse_args(words)
        keep_freed_memory()
        with infrequent_garbage_collection(), warnings.catch_warnings():
            warnings.simplefilter("ignore", ResultWarning)  # the commands print these themselves
            with starting_workers(_count_early_workers(arguments), _import_libraries):
                _run_command(arguments)
    except SystemError as error:
        raise _unwrap_interruption(error) from None
    finally:
        sys.stdout.flush()  # so that a closed pipe is noticed while `main` can still handle it


def _run_command(arguments: Namespace) -> None:
    """Import the module of the chosen command, and run it."""
    match arguments.command:
        case "fit":
            from qecnet.cli.fit import run
        case "train":
            from qecnet.cli.train import run
        case "search":
            from qecnet.cli.search import run
        case "sweep":
            from qecnet.cli.sweep import run
        case "evaluate":
            from qecnet.cli.evaluate import run
        case "report":
            from qecnet.cli.report import run
        case "trace":
            from qecnet.cli.trace import run
        case "export":
            from qecnet.cli.export import run
        case "circuit":
            from qecnet.cli.circuit import run
        case "reproduce":
            from qecnet.cli.reproduce import run
    with breaking_silences():
        run(arguments)


def _replace_unencodable_output() -> None:
    """Print "?" instead of failing, if a batch job's log cannot hold characters such as µ or ⟩."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def _protect_negative_values(argv: Sequence[str]) -> list[str]:
    """Put a space before a swept value such as -3kHz, which argparse would take for a flag."""
    words = list(argv)
    if words and words[0] == "sweep":
        for index, word in enumerate(words):
            if re.match(r"-\.?\d", word):
                words[index] = f" {word}"
    return words


def _exit_on_signal(signal_number: int, frame: FrameType | None) -> None:
    """Turn a signal into `SystemExit`, so that the command cleans up as it does after Ctrl-C."""
    sys.exit(_EXIT_SIGNAL_BASE + signal_number)


def _print_notes(interruption: BaseException) -> None:
    """Print the notes that a workflow has added to the exception, such as how to resume."""
    for note in getattr(interruption, "__notes__", ()):
        print(note, file=sys.stderr)


def _unwrap_interruption(error: SystemError) -> BaseException:
    """Numba wraps an interruption that arrives during one of its calls in a `SystemError`."""
    cause: BaseException | None = error
    while isinstance(cause, SystemError):
        cause = cause.__cause__
    if isinstance(cause, KeyboardInterrupt | SystemExit):
        return cause
    return error


def _count_early_workers(arguments: Namespace) -> int:
    """How many workers to start now, so that they load the libraries while this process does."""
    if "torch" in sys.modules:
        return 0  # this process has loaded them already
    # `only_checks` says that the cross-check of the fidelity is the only work to be shared.
    if arguments.command == "train":
        only_checks = True
    elif arguments.command in ("evaluate", "report") and not arguments.dask:
        only_checks = arguments.no_budget
    else:
        return 0
    return count_processes(arguments.workers, only_checks) - 1  # this process is one of them


def _import_libraries() -> None:
    """What an early worker does first. This import loads torch and the solvers."""
    import qecnet.parallel.mappers  # noqa: F401
