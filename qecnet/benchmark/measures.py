"""Time, gradient error, memory and arithmetic."""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from io import StringIO
from pathlib import Path
from typing import Any

import numpy as np
from rich.console import Console

from qecnet.benchmark.cases import random_model, shipped_model
from qecnet.benchmark.methods import METHODS, Evaluation, qecnet_solver
from qecnet.config import load_config
from qecnet.model import AQECModel
from qecnet.solvers import Support
from qecnet.solvers.chebyshev.propagation import Propagation
from qecnet.solvers.threads import one_thread
from qecnet.training import Callback, ModelCheckpoint, ProgressBar, TensorBoardLogger, Trainer

_TURN_SECONDS = 0.3
_TOLERANCES = 10.0 ** -np.arange(3, 12.5, 0.5)


def interleaved_seconds(jobs: Mapping[Any, Callable[[], Any]], rounds: int) -> dict[Any, float]:
    """Median times. The jobs take turns, so that a busy spell of the machine slows them all."""
    samples: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds):
        for name, job in jobs.items():
            start, calls = time.perf_counter(), 0
            while (elapsed := time.perf_counter() - start) < _TURN_SECONDS:
                job()
                calls += 1
            samples[name].append(elapsed / calls)
    return {name: float(np.median(times)) for name, times in samples.items()}


def gradient_error(evaluate: Evaluation, reference: tuple[float, np.ndarray]) -> float:
    """Relative to the reference; for a method without a gradient, the error of its value."""
    value, gradient = evaluate()
    if not len(gradient):
        return abs(value / reference[0] - 1)
    return float(np.linalg.norm(gradient - reference[1]) / np.linalg.norm(reference[1]))


def converged(model: AQECModel) -> tuple[float, np.ndarray]:
    return qecnet_solver(model, "chebyshev", 1e-13)()


def matched(
    model: AQECModel, reference: tuple[float, np.ndarray], allowed: float
) -> tuple[Evaluation, float]:
    """`chebyshev` at the loosest tolerance whose gradient is that accurate; and its error."""
    solver = partial(qecnet_solver, model, "chebyshev")
    tolerance, error = loosest(lambda tried: gradient_error(solver(tried), reference), allowed)
    return solver(tolerance), error


def loosest(error_at: Callable[[float], float], allowed: float) -> tuple[float, float]:
    """The loosest tolerance that gives an `allowed` error, in steps of √10; and the error then."""
    for tolerance in _TOLERANCES.tolist():
        if (error := error_at(tolerance)) <= allowed:
            break
    return tolerance, error


def peak_mebibytes(method: str, **case: Any) -> float:
    """The peak resident memory of a fresh process that evaluates once, libraries included."""
    return in_fresh_process(_evaluate_once, method, case)[1]


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """Its result, and the peak resident memory in MiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(function, *arguments).result(), process.submit(_peak).result()


def _evaluate_once(method: str, case: dict[str, Any]) -> None:
    METHODS[method](random_model(**case))()


def _peak() -> float:
    status = Path("/proc/self/status")  # `getrusage` would count the parent's memory too
    if not status.exists():
        return float("nan")
    return int(status.read_text().partition("VmHWM:")[2].split()[0]) / 1024


def timed(job: Callable[[], Any]) -> tuple[float, Any]:
    start, result = time.perf_counter(), job()
    return time.perf_counter() - start, result


def time_shipped(solver: str, cutoff: int, duration: float) -> float:
    qecnet_solver(shipped_model(20, duration), solver)()  # loads the kernels
    return timed(qecnet_solver(shipped_model(cutoff, duration), solver))[0]


def series_cost(model: AQECModel) -> tuple[int, float]:
    """The terms of the series, and the real operations that a value and gradient need at least."""
    scheme, n = model.to_scheme(), model.system.size
    code, h, jumps = scheme.code, scheme.hamiltonian, scheme.jump_ops
    states = np.array([np.outer(ket, ket.conj()) for ket in (*code, code.sum(0), [1, 1j] @ code)])
    support = Support.from_masks(h != model.system.drift, np.zeros(jumps.shape))
    times = np.array([model.duration])
    series = Propagation(h, jumps, states, times, model.tolerance, support, closed=True).series
    values = series.stencil.values
    per_row = 4 * (len(values) + np.count_nonzero(values.imag)) / n
    one_term = 4 * n * (n + 1) / 2 * 2 * per_row  # four triangles, multiplied from two sides
    gradient = 4 * len(support.hamiltonian) * n * 8
    return series.terms, series.terms * (2 * one_term + gradient)


def dgemm_flops() -> float:
    matrix = np.random.default_rng(0).random((1200, 1200))
    with one_thread():
        return 2 * 1200**3 / interleaved_seconds({0: lambda: matrix @ matrix}, 5)[0]


class _StepTimer(Callback):
    """Times the steps of a fit, and between them a bare evaluation at the very same point."""

    runs_last = True

    def __init__(self) -> None:
        self.seconds = {phase: np.zeros(2) for phase in ("adam", "lbfgs")}

    def on_fit_start(self, trainer: Trainer, model: AQECModel) -> None:
        self._mark = time.perf_counter(), trainer.state.evaluations, trainer.state.phase

    def on_step_end(self, trainer: Trainer, model: AQECModel) -> None:
        end, (start, evaluations, phase) = time.perf_counter(), self._mark
        trainer.adam.zero_grad()
        model.fidelity().backward()
        bare = (time.perf_counter() - end) * (trainer.state.evaluations - evaluations)
        self.seconds[phase] += end - start, bare
        self.on_fit_start(trainer, model)


def trainer_overhead(steps: int = 1000) -> dict[str, float]:
    """For each phase, the time of `qecnet train`'s steps over that of their bare evaluations."""
    config = load_config().changed("training", max_steps=steps, adam_steps=steps // 2)
    timer = _StepTimer()
    with tempfile.TemporaryDirectory() as folder, one_thread():
        bar = ProgressBar(Console(file=StringIO(), force_terminal=True, force_interactive=True))
        callbacks = [bar, TensorBoardLogger(folder), ModelCheckpoint(folder), timer]
        config.build_trainer(callbacks).fit(random_model("distance 2"))
    seconds = timer.seconds | {"both": np.sum(list(timer.seconds.values()), axis=0)}
    return {phase: whole / bare for phase, (whole, bare) in seconds.items()}
