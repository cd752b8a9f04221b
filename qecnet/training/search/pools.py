"""Where tasks run: in this process, in one process per core, or on a Dask cluster."""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any, Protocol

from qecnet._process import start_worker
from qecnet.errors import InputError, TrainingError
from qecnet.inputs import arrays
from qecnet.solvers.simd import aligned_cells
from qecnet.training.search.tasks import run_task

Work = Callable[[Any, Any], Any]  # of what all tasks share, and one task
Outcome = tuple[Any, Any]  # a task, and its result or its exception


class Pool(Protocol):
    def run(self, problem: Any, tasks: list[Any], work: Work | None = None) -> Iterator[Outcome]:
        """Each task with its result or exception, as they finish. `work` is `run_task` if None."""

    def close(self) -> None: ...


def open_pool(workers: int | None, dask: Any) -> Pool:
    if dask is not None:
        return DaskPool(dask)
    if workers is None:
        import loky

        workers = loky.cpu_count(only_physical_cores=True)
    return InProcess() if arrays.to_count(workers, "workers") == 1 else Processes(workers)


class InProcess:
    def run(self, problem: Any, tasks: list[Any], work: Work | None = None) -> Iterator[Outcome]:
        for task in tasks:
            try:
                outcome = (work or run_task)(problem, task)
            except Exception as error:
                outcome = error
            yield task, outcome

    def close(self) -> None:
        """There is nothing to release."""


class Processes:
    """One executor for each worker, so that a crash loses only that worker's task."""

    def __init__(self, workers: int) -> None:
        self._executors = [self._spawn() for _ in range(workers)]

    @staticmethod
    def _spawn() -> Any:
        import loky

        one_thread = {f"{name}_NUM_THREADS": "1" for name in ("OMP", "MKL", "OPENBLAS")}
        # The idle timeout ends the workers of a search that was killed.
        worker = loky.ProcessPoolExecutor(1, timeout=120, env=one_thread, initializer=start_worker)
        worker.submit(_load_libraries)  # while the parent gets ready
        return worker

    def _submit(self, slot: int, work: Work, problem: Any, task: Any) -> Future:
        try:
            return self._executors[slot].submit(work, problem, task)
        except BrokenExecutor:
            self._executors[slot] = self._spawn()
            return self._executors[slot].submit(work, problem, task)

    def run(self, problem: Any, tasks: list[Any], work: Work | None = None) -> Iterator[Outcome]:
        waiting, running = deque(tasks), dict[Future, tuple[int, Any]]()

        def feed(slot: int) -> None:
            if waiting:
                task = waiting.popleft()
                running[self._submit(slot, work or run_task, problem, task)] = slot, task

        for slot in range(len(self._executors)):
            feed(slot)
        while running:
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                slot, task = running.pop(future)
                feed(slot)
                yield task, future.exception() or future.result()

    def close(self) -> None:
        for executor in self._executors:
            executor.shutdown(kill_workers=True)


def _load_libraries() -> None:
    """Unpickling this function has imported them; Numba sets itself up at its first call."""
    aligned_cells(1, 1)


class DaskPool:
    """Takes a scheduler's address or a `Client`. Dask itself reruns the tasks of a dead worker."""

    def __init__(self, cluster: Any) -> None:
        try:
            from distributed import Client
        except ImportError:
            raise InputError('Dask is not installed: run pip install ".[cluster]"') from None
        self._owned = not isinstance(cluster, Client)
        try:
            self._client = Client(cluster, set_as_default=False) if self._owned else cluster
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"cannot reach a Dask scheduler at {cluster}: {error}") from None

    def run(self, problem: Any, tasks: list[Any], work: Work | None = None) -> Iterator[Outcome]:
        futures: dict[Any, Any] = {}
        work = work or run_task
        try:
            # The problem travels with each task: scattered data dies with the worker that holds it.
            futures = {self._client.submit(work, problem, t, pure=False): t for t in tasks}
            while futures:
                time.sleep(0.01)  # Dask's own wait may never return if the scheduler is lost
                self._check_scheduler()
                for future in [future for future in futures if future.done()]:
                    try:
                        result = future.result()
                    except Exception as error:
                        self._check_scheduler()
                        result = error
                    yield futures.pop(future), result
        except Exception:
            self._check_scheduler()
            raise
        finally:
            if futures and self._client.status == "running":
                with contextlib.suppress(OSError):
                    self._client.cancel(list(futures))

    def _check_scheduler(self) -> None:
        if self._client.status != "running":
            raise TrainingError(
                "the Dask scheduler was lost. The finished tasks are kept in the run's folder: "
                "continue with --resume, on a new scheduler or without --dask"
            ) from None

    def close(self) -> None:
        if self._owned:
            self._client.close()
