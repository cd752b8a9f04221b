"""The commands and their flags."""

from argparse import ArgumentParser, Namespace
from typing import Any

from qecnet import __version__

_SCHEME = "a scheme file, a run folder, a shipped scheme, or a device file with words and tones"


def build_parser() -> ArgumentParser:
    parser = ArgumentParser("qecnet", description="Discover autonomous error correction schemes.")
    parser.add_argument("--version", action="version", version=f"qecnet {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> ArgumentParser:
        sentence = f"{purpose[0].upper()}{purpose[1:]}."
        return commands.add_parser(name, help=purpose, description=sentence)

    fit = command("fit", "fit a device's values to measured curves")
    fit.add_argument("config", metavar="FILE", help="a device file with a table [fit]")
    fit.add_argument("--out", metavar="DIR", help="default: a new folder in runs/")

    train = command("train", "screen several starts, then train the best")
    _add_run_arguments(train)
    train.add_argument("--steps", type=int, metavar="N", help="cap the steps after screening")
    train.add_argument("--solver", metavar="NAME", help="auto, chebyshev, krylov or adjoint")
    train.add_argument("--init", metavar="FILE", help="fine-tune a checkpoint or a scheme")
    train.add_argument("--workers", type=int, metavar="N", help="processes that screen the starts")

    search = command("search", "search for the best scheme, and rank the distinct codes")
    _add_run_arguments(search)
    _add_workers(search)

    sweep = command("sweep", "judge a scheme over the values of one key of its hardware, or two")
    sweep.add_argument("config", nargs="?", metavar="CONFIG", help="a config, a run or a scheme")
    sweep.add_argument(
        "--over",
        action="append",
        nargs="+",
        default=[],
        metavar=("KEY", "VALUE"),
        help="as in --over modes.cavity.t1 100us 200us; give it twice for a map",
    )
    sweep.add_argument("--retrain", action="store_true", help="train each point from its neighbour")
    sweep.add_argument("--init", metavar="SCHEME", help="the scheme, if CONFIG has none or another")
    sweep.add_argument("--out", metavar="DIR", help="default: a new folder in runs/")
    _add_resuming(sweep, "sweep")
    _add_settings(sweep)
    _add_workers(sweep)

    evaluate = command("evaluate", "print a scheme's fidelity, lifetime, structure and checks")
    _add_schemes(evaluate)
    evaluate.add_argument("--json", action="store_true", help="print JSON, not a table")
    evaluate.add_argument("--out", metavar="FILE", help="a .json file, saved again after each part")

    report = command("report", "write a scheme's HTML report, and its figures")
    _add_schemes(report)
    report.add_argument("--out", metavar="DIR", help="default: report/ in the run folder or runs/")

    export = command("export", "write a scheme's samples, encoding pulses, program and tune-up")
    export.add_argument("scheme", metavar="SCHEME", help=_SCHEME)
    export.add_argument("--lab", metavar="FILE", required=True, help="a TOML file with the lines")
    export.add_argument("--out", metavar="DIR", help="default: export/ in the run folder or runs/")

    circuit = command("circuit", "compile a scheme to flux tones, and simulate the circuit")
    circuit.add_argument("scheme", metavar="SCHEME", help=_SCHEME)
    circuit.add_argument(
        "--out", metavar="DIR", help="default: circuit/ in the run folder or runs/"
    )
    circuit.add_argument("--device", metavar="TOML", help="changes to the paper's circuit")
    circuit.add_argument(
        "--until", metavar="TIME", default="2 ms", help="how long to simulate (default: 2 ms)"
    )
    circuit.add_argument("--waveforms", metavar="TIME", help="also sample the flux for this long")
    circuit.add_argument(
        "--skip-lab-frame", action="store_true", help="skip the slow checks in the lab frame"
    )
    circuit.add_argument("--model", metavar="NAME", help="converged (default) or paper")

    reproduce = command("reproduce", "train from scratch and redraw the paper's figures")
    reproduce.add_argument(
        "--out", metavar="DIR", default="runs/reproduce", help="finished parts in it are reused"
    )
    reproduce.add_argument("--resume", action="store_true", help="the default; accepted for habit")
    return parser


def keywords(arguments: Namespace) -> dict[str, Any]:
    """Parsed arguments, as the keywords of the command's function in `qecnet.workflows`."""
    from qecnet.config.loading import parse_assignments

    found = {key: value for key, value in vars(arguments).items() if key not in ("command", "set")}
    return found | ({"overrides": parse_assignments(arguments.set)} if "set" in arguments else {})


def _add_run_arguments(parser: ArgumentParser) -> None:
    parser.add_argument(
        "config",
        nargs="?",
        metavar="CONFIG",
        help="a TOML file, or a preset: distance1, distance2 (default), all-to-all, paper, shirol, "
        "sivak, pulsed, putterman, cat, two-qutrits",
    )
    parser.add_argument("--out", metavar="DIR", help="the run folder (default: a new one in runs/)")
    parser.add_argument("--seed", type=int, metavar="S", help="the seed of the random starts")
    parser.add_argument("--starts", type=int, metavar="N", help="the number of starts")
    _add_settings(parser)
    _add_resuming(parser, "run")


def _add_resuming(parser: ArgumentParser, noun: str) -> None:
    how = parser.add_mutually_exclusive_group()
    how.add_argument(
        "--resume",
        action="store_true",
        help=f"continue the {noun} in --out, or the latest in runs/",
    )
    how.add_argument(
        "--start-or-resume",
        action="store_const",
        const="auto",
        dest="resume",
        default=False,
        help=f"continue the {noun} in --out, or else start it: for a job that may be requeued",
    )


def _add_schemes(parser: ArgumentParser) -> None:
    parser.add_argument("scheme", metavar="SCHEME", help=_SCHEME)
    parser.add_argument("others", nargs="*", metavar="OTHER", help="more, to set beside it")
    parser.add_argument("--no-budget", action="store_true", help="skip the budget and calibration")
    _add_settings(parser)
    _add_workers(parser)


def _add_workers(parser: ArgumentParser) -> None:
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--workers", type=int, metavar="N", help="processes (default: one a core)")
    where.add_argument("--dask", metavar="ADDRESS", help="run on the cluster of this scheduler")


def _add_settings(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help='change a setting, as in --set system.loss="0.05 MHz"',
    )
