"""`qecnet circuit`."""

from argparse import Namespace
from typing import Any

import numpy as np

from qecnet import workflows
from qecnet.cli.arguments import keywords
from qecnet.cli.display import make_console, print_facts, verdict
from qecnet.workflows.compiling import SUMMARY_VERSION

__all__ = ["SUMMARY_VERSION", "run"]


def run(arguments: Namespace) -> None:
    result = workflows.circuit(**keywords(arguments), verbose=True)
    facts = _facts(result.summary) | {"Files": str(result.folder)}
    print_facts(make_console(), facts, result.summary["warnings"])


def _facts(summary: dict[str, Any]) -> dict[str, str]:
    agreement, chi = summary["agreement"], np.array(summary["chi_hz"]) / 1e6
    facts = {
        "Device": f"χ/2π from {chi[0]:.2f} to {chi[-1]:.2f} MHz, bandwidth "
        f"{summary['bandwidth_hz']:.0f} Hz, {summary['slowdown']:.4g} × slower than the scheme",
        "Dropped": f"{len(summary['dropped'])} couplings; the scheme's F goes from "
        f"{summary['scheme_fidelity']:.6f} to {summary['scheme_fidelity_after_dropping']:.6f}",
    }
    for index in (len(summary["times_ms"]) // 4, -1):
        time, fidelity, bare = (summary[k][index] for k in ("times_ms", "fidelity", "break_even"))
        facts[f"F at {time:g} ms"] = (
            f"{fidelity:.6f} at level 2; break-even {verdict(fidelity, bare)}"
        )
    facts["Levels 2 and 3"] = f"differ in F by at most {agreement['fidelity_2_3']:.1e}"
    if "window_us" in agreement:
        facts["Levels 1 and 2"] = (
            f"differ by {agreement['window_distance_1_2']:.3f} in trace distance, while the state "
            f"moves by {agreement['window_transfer']:.2f}"
        )
    return facts
