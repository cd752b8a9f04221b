"""The benchmark's command line, which chooses the Markdown tables to print."""

from argparse import ArgumentParser, Namespace
from collections.abc import Sequence

from qecnet.benchmark import commands, measures, scheme_tables, solver_tables

_TABLE_NAMES = (
    "peers",
    "trainer",
    "cutoff",
    "duration",
    "long",
    "auto",
    "varying",
    "device",
    "cycle",
    "pulse",
    "driven",
    "growth",
    "vmap",
    "drift",
    "commands",
    "cycle-commands",
    "users",
)


def main(argv: Sequence[str] | None = None) -> int:
    """Print the tables that the arguments `argv` ask for, and return the exit status."""
    arguments = _parser().parse_args(argv)
    arguments.points = max(1, arguments.points)
    arguments.cycles = max(1, arguments.cycles)

    dgemm_flops = measures.dgemm_flops()
    print(f"{measures.processor_name()}; DGEMM on one core: {dgemm_flops / 1e9:.0f} GFLOP/s")
    for name in arguments.only:
        _print_table(name, arguments, dgemm_flops)
    if arguments.search:
        scheme_tables.print_searches(arguments.search, arguments.points, arguments.baseline)
    return 0


def _parser() -> ArgumentParser:
    parser = ArgumentParser(description="Time the value and gradient. Run nothing beside it.")
    parser.add_argument(
        "--only",
        nargs="*",
        choices=_TABLE_NAMES,
        default=list(_TABLE_NAMES),
        help="the tables to print; by default all",
    )
    parser.add_argument(
        "--points", type=int, default=3, help="the number of random points, or rounds, in each case"
    )
    parser.add_argument(
        "--search",
        nargs="+",
        metavar="PRESET",
        default=[],
        help="also time a search of each preset",
    )
    parser.add_argument("--baseline", metavar="DIR", help="a checkout to time the commands against")
    parser.add_argument("--quick", action="store_true", help="compare only with dynamiqs")
    parser.add_argument(
        "--cycles", type=int, default=40, help="the number of cycles of the preset sivak"
    )
    parser.add_argument(
        "--devices", nargs="+", metavar="FILE", default=[], help="device files for the table users"
    )
    parser.add_argument(
        "--random-devices", type=int, default=20, help="the number of random ones in that table"
    )
    return parser


def _print_table(name: str, arguments: Namespace, dgemm_flops: float) -> None:
    match name:
        case "peers":
            solver_tables.print_peers(arguments.points, dgemm_flops, arguments.quick)
        case "trainer":
            solver_tables.print_trainer_overhead()
        case "cutoff":
            solver_tables.print_scaling("cutoff", (20, 40, 80, 200), "time per term and n²")
        case "duration":
            solver_tables.print_scaling("duration", (0.5, 5, 50), "time per µs")
        case "long":
            solver_tables.print_long_durations()
        case "auto":
            solver_tables.print_automatic_choice()
        case "varying":
            solver_tables.print_modulated_gradients()
        case "device":
            scheme_tables.print_device()
        case "cycle":
            scheme_tables.print_cycle(arguments.cycles)
        case "pulse":
            scheme_tables.print_pulse()
        case "driven":
            solver_tables.print_against_mesolve()
        case "growth":
            scheme_tables.print_growth()
        case "vmap":
            scheme_tables.print_vmap(arguments.points)
        case "drift":
            scheme_tables.print_drifts(arguments.points)
        case "commands":
            scheme_tables.print_commands(
                commands.COMMANDS, commands.WARM_UPS, arguments.points, arguments.baseline
            )
        case "cycle-commands":
            scheme_tables.print_commands(
                commands.CYCLE_COMMANDS,
                commands.CYCLE_WARM_UPS,
                arguments.points,
                arguments.baseline,
            )
        case "users":
            scheme_tables.print_users_devices(arguments.random_devices, arguments.devices)
