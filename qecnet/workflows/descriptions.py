"""Results in words, for the terminal and for the report alike."""

from typing import Any

import numpy as np

from qecnet.analysis.sections import sections_of
from qecnet.devices.words import show_word
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label
from qecnet.units import show_time

MEASURES = {"modified": "up to a phase on each word", "decoded": "after the best decoder"}


def format_word(word: np.ndarray, dims: tuple[int, ...]) -> str:
    """The largest amplitudes, with the global phase taken out."""
    return show_word(word, [basis_label(dims, i).removesuffix(",g") for i in range(len(word))])


def _describe_words(scheme: Scheme) -> dict[str, str]:
    return {f"Word {index}": text for index, text in enumerate(scheme.shown_words())}


def beats(fidelity: float, break_even: float) -> bool:
    """Whether the fidelity is higher by enough to show in six decimals."""
    return fidelity - break_even > 5e-7


def verdict(fidelity: float, break_even: float) -> str:
    text = f"beaten by {fidelity - break_even:.6f}" if beats(fidelity, break_even) else "not beaten"
    return f"{break_even:.6f} ({text})"


def in_one_sentence(results: dict[str, Any]) -> str:
    ours, bare = results["lifetime_us"], results["break_even_lifetime_us"]
    text = "Beats" if beats(results["fidelity"], results["break_even"]) else "Does not beat"
    text += f" break-even at {show_time(results['duration'])}."
    if ours and bare:
        text += f" The code lives {show_time(ours)}, or {ours / bare:.3g} times as long as"
        text += " unprotected storage."
    return text


def shown_lifetime(time: float | None) -> str:
    return "not reached" if time is None else show_time(time)


def describe_headline(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    """What a run's summary and `analysis.evaluate` both say first."""
    facts = {
        "Fidelity": f"{results['fidelity']:.6f} at {scheme.duration:g} µs",
        "Break-even": verdict(results["fidelity"], results["break_even"]),
    }
    if len(scheme.code) > 1 and "lifetime_us" in results:
        ours, bare = results["lifetime_us"], results["break_even_lifetime_us"]
        gain = f"; {ours / bare:.2f} times as long" if ours and bare else ""
        facts["Lifetime"] = f"{shown_lifetime(ours)}; unprotected {shown_lifetime(bare)}{gain}"
    return facts | _describe_words(scheme) | sections_of(scheme).lines()


def describe(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    """The results of `analysis.evaluate`, in words."""
    facts = describe_headline(scheme, results)
    facts["Fidelity"] += f", {MEASURES.get(scheme.measure, scheme.measure)}"
    return facts | describe_code(scheme, results) | describe_checks(scheme, results)


def describe_code(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    moments = zip(results["photon_means"], results["photon_variances"], strict=True)
    violations = [f"{k['violation']:.3f} for {k['channel']}" for k in results["knill_laflamme"]]
    facts = _describe_words(scheme)
    if nearest := results["nearest_code"]:
        facts["Nearest code"] = f"{nearest['name']}, with overlap {nearest['overlap']:.4f}"
    facts |= {
        "Photons": ", ".join(f"{mean:.3f} ± {variance**0.5:.3f}" for mean, variance in moments),
        "Knill–Laflamme": "violation " + ", ".join(violations) if violations else "no error acts",
    }
    return facts | sections_of(scheme).facts(results)


def describe_checks(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    errors, check = results["sensitivity"], results["cross_check"]
    return {
        "Amplitude errors": f"with all {errors['amplitude_error']:.0%} off together, "
        f"F = {errors['common_error_fidelity']:.5f}",
        **sections_of(scheme).checks(results),
        "Cross-check": cross_checked(check and check["method"], check and check["difference"])
        + (f" at {check['time']:g} µs" if check else ""),
        "Cutoff": describe_cutoff(results["cutoff_check"]),
    } | ({"Made by": scheme.origin} if scheme.origin else {})


def cross_checked(method: str | None, difference: float) -> str:
    if not method:
        return "none: this kind of protection has no independent calculation"
    return f"{method.replace('adjoint', 'the adjoint solver')} differs by {abs(difference):.1e}"


def describe_cutoff(check: dict[str, Any]) -> str:
    texts = []
    for mode in check["modes"]:
        text = f"{mode['name']}: {mode['top_weight']:.1e} of the population at the top"
        if mode["change"] is not None:
            text += f", F changes by {abs(mode['change']):.0e} at cutoff {mode['larger_cutoff']}"
        texts.append(text + " (nothing leads upward)" * bool(mode["closed"]))
    return "; ".join(texts) or "no mode is a truncated oscillator"
