"""The benchmark's tables for devices, cycles and whole commands. Each function prints one.

A *baseline* is the folder of another checkout of qecnet, whose commands are timed beside ours.

The preset `shirol` is a device with steady tones, and `sivak` is a grid code with a pulsed cycle.
The *peer* is dynamiqs, the library that qecnet is compared with.
"""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from qecnet.benchmark import batches, commands, cycle, device, drifts, growth, measures, pulse
from qecnet.benchmark.commands import Command, CommandResult
from qecnet.benchmark.markdown import print_header, print_row
from qecnet.benchmark.methods import Evaluation, ValueAndGradient
from qecnet.benchmark.random_devices import random_device

_DEVICES_BETWEEN_REFERENCES = 5


def print_device() -> None:
    """Compare the gradient of `shirol` with dynamiqs, and time a whole training run beside it."""
    scheme = device.full_model()
    our_seconds = _print_against_dynamiqs(
        "shirol, full model",
        ours=device.gradient_of(scheme, tolerance=1e-3),
        build_peer=partial(device.dynamiqs_gradient, scheme),
        exact=device.gradient_of(scheme, tolerance=1e-8)(),
    )
    seconds = commands.run(Command(["train", "shirol", "--out", "run"])).seconds
    no_errors = ["", ""]  # the last two columns do not apply to a training run
    print_row("`qecnet train shirol`", f"{seconds:.3g}", f"{seconds / our_seconds:.0f}", *no_errors)


def print_cycle(cycles: int) -> None:
    """Compare the gradient of so many `cycles` of `sivak` with dynamiqs."""
    scheme = cycle.grid_code(cycles)
    _print_against_dynamiqs(
        f"sivak, {cycles} cycles",
        ours=cycle.gradient_of(scheme),
        build_peer=partial(cycle.dynamiqs_gradient, scheme),
        exact=cycle.gradient_of(scheme, "chebyshev", tolerance=1e-9)(),
    )
    _, peak = measures.in_fresh_process(partial(cycle.evaluate_once, cycles))
    print(f"\nqecnet's peak memory: {peak:.0f} MiB")


def print_pulse() -> None:
    """Compare the gradient through one cycle of `pulsed` with dynamiqs."""
    scheme = pulse.one_cycle()
    _print_against_dynamiqs(
        "pulsed, one cycle",
        ours=pulse.gradient_of(scheme),
        build_peer=partial(pulse.dynamiqs_gradient, scheme),
        exact=pulse.gradient_of(scheme, "chebyshev", tolerance=1e-9)(),
    )


def _print_against_dynamiqs(
    title: str, ours: Evaluation, build_peer: Callable[[], Evaluation], exact: ValueAndGradient
) -> float:
    """Print a row for qecnet, and one for dynamiqs if it is installed. Return qecnet's seconds."""
    our_result = ours()
    our_times = [measures.median_seconds(ours, rounds=3)]
    peer_run = None
    if find_spec("dynamiqs"):
        # dynamiqs is too slow to repeat, so qecnet is timed both before and after its one run.
        evaluate_peer = build_peer()  # this compiles it, which is not timed
        peer_run = measures.timed(evaluate_peer)
        our_times.append(measures.median_seconds(ours, rounds=3))
    our_seconds = float(np.mean(our_times))

    def print_result(name: str, seconds: float, result: ValueAndGradient) -> None:
        value, gradient = result
        exact_value, exact_gradient = exact
        gradient_error = np.linalg.norm(gradient - exact_gradient) / np.linalg.norm(exact_gradient)
        print_row(
            name,
            f"{seconds:.3g}",
            f"{seconds / our_seconds:.0f}",
            f"{abs(value - exact_value):.0e}",
            f"{gradient_error:.0e}",
        )

    print_header(title, "s", "× the first row", "error of F", "error of the gradient")
    print_result("qecnet: one value and gradient", our_seconds, our_result)
    if peer_run is not None:
        peer_seconds, peer_result = peer_run
        print_result("dynamiqs: the same", peer_seconds, peer_result)
    return our_seconds


def print_growth() -> None:
    """Show the time and the memory of larger and longer problems, each in a fresh process."""
    print_header("scheme", "dimension", "T in µs", "value, s", "MiB", "with its gradient, s", "MiB")
    for case in growth.CASES:
        time_value = partial(growth.time_case, case, with_gradient=False)
        time_gradient = partial(growth.time_case, case, with_gradient=True)
        value_timing, value_peak = measures.in_fresh_process(time_value)
        gradient_timing, gradient_peak = measures.in_fresh_process(time_gradient)
        print_row(
            case.name(),
            f"{value_timing.dimension:.4g}",
            f"{value_timing.duration:.4g}",
            f"{value_timing.seconds:.3g}",
            f"{value_peak:.0f}",
            f"{gradient_timing.seconds:.3g}",
            f"{gradient_peak:.0f}",
        )


def print_vmap(rounds: int) -> None:
    """Compare `torch.vmap` with a loop, for a preset of each kind."""
    print_header("preset", "loop, s", "vmap, s", "ratio")
    for preset in batches.CASES:
        loop, vmap = batches.loop_and_vmap_seconds(preset, rounds)
        print_row(preset, f"{loop:.3g}", f"{vmap:.3g}", f"{vmap / loop:.2f}")


def print_drifts(rounds: int) -> None:
    """Show what slow noise costs, for tones and for a cycle."""
    print_header("preset", "drifts", "s", "× no drift")
    for preset in drifts.PRESETS:
        seconds = drifts.seconds_of_cases(preset, rounds)
        for name, taken in seconds.items():
            print_row(preset, name, f"{taken:.3g}", f"{taken / seconds[drifts.NO_DRIFT]:.1f}")


def print_users_devices(count: int, files: Sequence[str]) -> None:
    """Time a whole `evaluate` of some device `files`, and of so many random devices."""
    jobs = {file: Command(["evaluate", str(Path(file).resolve()), "--json"]) for file in files}
    for seed in range(count):
        kind, text = random_device(seed)
        jobs[f"{seed}: {kind}"] = Command(["evaluate", "device.toml", "--json"], device=text)
    for seed in range(min(count, _DEVICES_BETWEEN_REFERENCES)):  # compiles each kind's kernels
        _, text = random_device(seed)
        commands.run(Command(["evaluate", "device.toml", "--json", "--no-budget"], device=text))

    print_header("device", "levels", "F; lifetime", "s", "`evaluate shirol`, s", "ratio")
    for index, (name, command) in enumerate(jobs.items()):
        if index % _DEVICES_BETWEEN_REFERENCES == 0:  # the machine's speed may have changed
            reference = commands.run(commands.EVALUATE_SHIROL).seconds
        run = commands.run(command)
        seconds, results = _command_cells([run])
        levels = " × ".join(map(str, run.summary["dims"]))
        ratio = run.seconds / reference
        print_row(name, levels, results, seconds, f"{reference:.1f}", f"{ratio:.2f}")


def print_commands(
    table: Mapping[str, Command], warm_ups: Sequence[Command], rounds: int, baseline: str | None
) -> None:
    """Time the commands of a `table`. Our runs alternate with the baseline's, if there is one."""
    columns = ["command", "s", "F; lifetime"]
    if baseline:
        columns += ["baseline: s", "F; lifetime", "ratio"]
    for warm_up in warm_ups:
        commands.run(warm_up)
        if baseline:
            commands.run(warm_up, baseline)
    print_header(*columns)

    for name, command in table.items():
        our_runs = []
        baseline_runs = []
        for _ in range(rounds):
            our_runs.append(commands.run(command))
            if baseline:
                baseline_runs.append(commands.run(command, baseline))

        cells = _command_cells(our_runs)
        if baseline:
            ratios = np.divide(_seconds_of(baseline_runs), _seconds_of(our_runs))
            cells += _command_cells(baseline_runs)
            cells.append(f"{np.median(ratios):.2f} ({ratios.min():.2f}–{ratios.max():.2f})")
        print_row(name, *cells)


def _seconds_of(runs: list[CommandResult]) -> list[float]:
    return [run.seconds for run in runs]


def _command_cells(runs: list[CommandResult]) -> list[str]:
    """Return the median time of the runs, and the results of the first."""
    summary = runs[0].summary
    seconds = f"{np.median(_seconds_of(runs)):.1f}"
    if not summary:
        return [seconds, ""]
    lifetime = "none"
    if summary.get("lifetime_us"):
        lifetime = f"{summary['lifetime_us']:.2f} µs"
    return [seconds, f"{summary['fidelity']:.6f}; {lifetime}"]


def print_searches(presets: list[str], seeds: int, baseline: str | None) -> None:
    """Time `qecnet search` for each preset, with the seeds from 1 to `seeds`."""
    print_header("preset", "seed", "s", "F", "the baseline's s", "its F")
    for preset, seed in itertools.product(presets, range(1, seeds + 1)):
        command = Command(["search", preset, "--seed", str(seed), "--out", "run"])
        runs = [commands.run(command)]
        if baseline:
            runs.append(commands.run(command, baseline))
        cells = []
        for run in runs:
            cells += [f"{run.seconds:.0f}", f"{run.summary['fidelity']:.6f}"]
        print_row(preset, str(seed), *cells)
