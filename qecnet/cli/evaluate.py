"""`qecnet evaluate`."""

import json
from argparse import Namespace
from typing import Any

from qecnet.cli.display import format_word, make_console, print_facts, verdict
from qecnet.scheme import Scheme
from qecnet.units import MHZ


def run(arguments: Namespace) -> None:
    scheme = Scheme.load(arguments.scheme)

    from qecnet.analysis import evaluate

    results = evaluate(scheme)
    if arguments.json:
        print(json.dumps(results, indent=2, allow_nan=False))
    else:
        print_facts(make_console(), describe(scheme, results), results["warnings"])


def describe(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    """The results of `analysis.evaluate`, in words."""
    curve, errors = results["curve"], results["sensitivity"]
    later = zip(
        curve["times"][2::2], curve["fidelity"][2::2], curve["break_even"][2::2], strict=True
    )
    moments = zip(results["photon_means"], results["photon_variances"], strict=True)
    violations = [
        f"{k['violation']:.3f} for jump {k['jump_op']}" for k in results["knill_laflamme"]
    ]
    facts = {
        "Fidelity": f"{results['fidelity']:.6f} at {scheme.duration:g} µs (modified average)",
        "Break-even": verdict(results["fidelity"], results["break_even"]),
        "Other measures": f"average {results['average_fidelity']:.6f}, "
        f"entanglement {results['entanglement_fidelity']:.6f}, "
        f"first mode alone {results['traced_fidelity']:.6f}, "
        f"up to a unitary {results['unitary_fidelity']:.6f}",
        "Later": "; ".join(f"{f:.4f} at {t:g} µs (break-even {b:.4f})" for t, f, b in later),
    }
    if results["gate_fidelity"] is not None:
        gate = f"{results['gate_fidelity']:.6f}; the other rows judge it as a memory"
        facts = {"Gate fidelity": gate} | facts
    if results["slices"] > 1:
        facts["Schedule"] = f"{results['slices']} slices, repeating every {scheme.duration:g} µs"
    if results["decay_rates"] is not None:
        gain = results["gain"]
        facts["Lifetime gain"] = "undefined: no decay" if gain is None else f"{gain:.2f}"
        facts["Decay rates"] = ", ".join(f"{rate:.4g}" for rate in results["decay_rates"]) + " /µs"
    facts |= {f"Word {i}": format_word(word, scheme.dims) for i, word in enumerate(scheme.code)}
    if nearest := results["nearest_code"]:
        facts["Nearest code"] = f"{nearest['name']}, with overlap {nearest['overlap']:.4f}"
    facts |= {
        "Photons": ", ".join(f"{mean:.3f} ± {variance**0.5:.3f}" for mean, variance in moments),
        "Knill–Laflamme": "violation " + ", ".join(violations) if violations else "no error acts",
        "Drives": f"{len(results['couplings'])} in use, of distance {results['distance_in_use']} "
        f"(all of H: {results['hamiltonian_distance']})",
        "Amplitude errors": f"at {errors['amplitude_error']:.0%}, F = "
        f"{errors['common_error_fidelity']:.5f} if shared, "
        f"{errors['independent_error_fidelity']:.5f} if independent",
        "Detuning": f"at {errors['detuning'] / MHZ:.3g} MHz, F = "
        + ", ".join(f"{f:.5f} for mode {i}" for i, f in enumerate(errors["detuned_fidelities"])),
        "QuTiP": f"differs by {abs(results['qutip_fidelity'] - results['fidelity']):.1e}",
        "Cutoff": _describe_cutoff(results["cutoff_check"]),
    }
    return facts | ({"Made by": scheme.origin} if scheme.origin else {})


def _describe_cutoff(check: dict[str, Any]) -> str:
    if check["top_weight"] is None:
        return "not checked: the first mode is not a lossy oscillator"
    text = f"{check['top_weight']:.1e} of the population in the top two levels"
    if check["change"] is not None:
        text += f"; F changes by {abs(check['change']):.0e} at cutoff {check['larger_cutoff']}"
    return text + (" (nothing leads upward)" if check["closed"] else "")
