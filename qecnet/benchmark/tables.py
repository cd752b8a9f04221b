"""The benchmark's command line, and its Markdown tables."""

import platform
import sys
from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Sequence
from importlib.util import find_spec

import numpy as np

from qecnet.benchmark import measures
from qecnet.benchmark.cases import CASES, random_model
from qecnet.benchmark.methods import METHODS, qecnet_solver

_SLOW = {"adjoint", "plain torchdiffeq", "QuTiP, value only"}


def main(argv: Sequence[str] | None = None) -> int:
    parts = {"peers": _peers, "trainer": _trainer, "cutoff": _cutoff, "duration": _duration}
    parser = ArgumentParser(description="Time the value and gradient. Run nothing beside it.")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--points", type=int, default=3, help="random points for each case")
    arguments = parser.parse_args(argv)
    dgemm = measures.dgemm_flops()
    print(f"{platform.machine()}; DGEMM on one core: {dgemm / 1e9:.0f} GFLOP/s")
    for name in arguments.only:
        parts[name](max(1, arguments.points), dgemm)
    return 0


def _header(*columns: str) -> None:
    print()
    _row(*columns)
    _row(*["---"] * len(columns))


def _row(*cells: str) -> None:
    print(f"| {' | '.join(cells)} |", flush=True)


def _peers(points: int, dgemm: float) -> None:
    has_peer = find_spec("dynamiqs") is not None
    if not has_peer:
        print('dynamiqs is left out: run pip install ".[bench]"', file=sys.stderr)
    _header("case", "method", "ms", "× chebyshev", "error", "peak MiB", "GFLOP/s (of DGEMM)")
    for case in CASES:
        names = [name for name in METHODS if has_peer or "dynamiqs" not in name]
        seconds, errors = defaultdict(list), defaultdict(list)
        flops = []
        for seed in range(points):
            model = random_model(case, seed)
            # The slow methods have no target that is close, and are timed at one point only.
            jobs = {name: METHODS[name](model) for name in names if not seed or name not in _SLOW}
            reference = measures.converged(model)
            for name, job in jobs.items():
                errors[name].append(measures.gradient_error(job, reference))
            for name, time in measures.interleaved_seconds(jobs, 5 if seed else 2).items():
                seconds[name].append(time)
            flops.append(measures.series_cost(model)[1] / seconds["chebyshev"][-1])
        for name, times in seconds.items():
            ratios = np.divide(times, seconds["chebyshev"][: len(times)])
            spread = f" ({ratios.min():.0f}–{ratios.max():.0f})" if np.ptp(ratios) else ""
            rate = np.median(flops)
            _row(
                case,
                name,
                f"{1e3 * np.median(times):.1f}",
                f"{np.median(ratios):.0f}{spread}",
                f"{max(errors[name]):.0e}",
                f"{measures.peak_mebibytes(name, case=case):.0f}",
                f"{rate / 1e9:.0f} ({rate / dgemm:.0%})" if name == "chebyshev" else "",
            )


def _trainer(points: int, dgemm: float) -> None:
    _header("phase", "whole step / bare value and gradient")
    for phase, ratio in measures.trainer_overhead().items():
        _row(phase, f"{ratio:.2f}")


def _cutoff(points: int, dgemm: float) -> None:
    _scaling("cutoff", (20, 40, 80, 200), "time per term and n², against the first row")


def _duration(points: int, dgemm: float) -> None:
    _scaling("duration", (0.5, 5, 50), "time per µs, against the first row")


def _scaling(key: str, values: Sequence[float], title: str) -> None:
    cases: dict[float, dict] = {value: {"case": "distance 2", key: value} for value in values}
    models = {value: random_model(**case) for value, case in cases.items()}
    jobs = {value: qecnet_solver(model, "chebyshev") for value, model in models.items()}
    errors = {v: measures.gradient_error(jobs[v], measures.converged(models[v])) for v in values}
    seconds = measures.interleaved_seconds(jobs, 7)
    terms = {value: measures.series_cost(model)[0] for value, model in models.items()}
    unit = {v: seconds[v] / (terms[v] * v**2 if key == "cutoff" else v) for v in values}
    _header(key, "ms", "terms", title, "error", "peak MiB")
    for value in values:
        _row(
            f"{value:g}",
            f"{1e3 * seconds[value]:.1f}",
            str(terms[value]),
            f"{unit[value] / unit[values[0]]:.2f}",
            f"{errors[value]:.0e}",
            f"{measures.peak_mebibytes('chebyshev', **cases[value]):.0f}",
        )
