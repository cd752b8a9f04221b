"""A scheme's results as sentences, for the terminal and for the report alike.

Most functions here return *facts*: a dictionary from a label, such as "Fidelity", to a line of
text. They describe whatever the results hold so far, and leave out the rest. A function that
returns a single sentence returns an empty string if it does not apply to the scheme.

The *verdict* says whether the scheme beats *break-even*, that is, whether it outlives the best
unprotected storage on the same hardware. `qecnet.workflows.results` describes the results' keys.
Only a qubit with biased noise, such as a cat qubit, has the key "flips", with its bit-flip and
phase-flip times. `sections_of` gives the facts that are special to the scheme's kind of protection.

A *logical axis* is a direction of the code's Bloch sphere, and each has its own *decay time*. The
*lifetime* is when the axes have shrunk to 1/e on average. A time is None if it could not be
found. Words and code words are the same thing.
"""

import math
import re
from typing import cast

import numpy as np

from qecnet.analysis.sections import sections_of
from qecnet.devices.words import show_word
from qecnet.scheme import Scheme
from qecnet.scheme_decoder import describe_decoder
from qecnet.systems.operators import basis_label
from qecnet.units import parse_time, show_column, show_time
from qecnet.workflows.results import Limits, ModeCutoff, SchemeResults, is_checked

Facts = dict[str, str]

# The results that can have an error bar, with the names under which they are shown.
RESULT_NAMES = {
    "bit_flip_us": "bit-flip time",
    "phase_flip_us": "phase-flip time",
    "lifetime_us": "lifetime",
    "break_even_lifetime_us": "unprotected",
    "lifetime_ratio": "ratio",
    "fidelity": "fidelity",
}
_FIDELITY_MEASURES = {
    "modified": "with no decoder, up to a phase on each word",
    "decoded": "after the best decoder",
}

_LIFETIME_RESOLUTION = 1e-3  # lifetimes with a smaller relative difference count as equal
_FIDELITY_RESOLUTION = 5e-7  # a smaller difference does not show in six decimals
_MAX_ERROR_DECIMALS = 6
_MIN_CLOSE_OVERLAP = 0.8  # of two codes that look alike
_QUBIT_OPERATORS = "IXYZ"
_UNRESOLVED = "too long to resolve"


def describe(scheme: Scheme, results: SchemeResults) -> Facts:
    """All the facts that `qecnet evaluate` prints."""
    facts = describe_headline(scheme, results)
    facts |= sections_of(scheme).origins()
    has_flip_times = bool(results.get("flips"))
    if not has_flip_times:  # With flip times, the logical T₁ and T₂ would only repeat them.
        for label, (protected, unprotected) in logical_times(results).items():
            if protected and unprotected:
                facts[f"Logical {label}"] = _compare_times(protected, unprotected)
    facts |= describe_code(scheme, results)
    facts |= describe_checks(scheme, results)
    return facts


def describe_headline(scheme: Scheme, results: SchemeResults) -> Facts:
    """The facts with which both an evaluation and the summary of a training run begin."""
    sentences = {
        "Flips": describe_flips(results),
        "Verdict": in_one_sentence(results) if "lifetime_us" in results else "",
        "Errors": describe_errors(results),
        "Retuning": describe_retuning(results),
    }
    facts = {label: sentence for label, sentence in sentences.items() if sentence}
    facts |= describe_decay(scheme, results)
    facts |= describe_gate(results)
    facts |= describe_drift(results)
    facts |= describe_words(scheme)
    facts |= sections_of(scheme).lines()
    return facts


def logical_times(results: SchemeResults) -> dict[str, tuple[float | None, float | None]]:
    """The logical T₁ and T₂, each with and without protection."""
    return {
        "T₁": (results.get("logical_t1_us"), results.get("break_even_t1_us")),
        "T₂": (results.get("logical_t2_us"), results.get("break_even_t2_us")),
    }


# The verdict.


def beats(fidelity: float, other: float) -> bool:
    """Whether a fidelity exceeds another by enough to show in six decimals."""
    return fidelity - other > _FIDELITY_RESOLUTION


def verdict(fidelity: float, break_even: float) -> str:
    """The break-even fidelity, and by how much it is beaten."""
    if beats(fidelity, break_even):
        return f"{break_even:.6f} (beaten by {fidelity - break_even:.6f})"
    return f"{break_even:.6f} (not beaten)"


def outlives_break_even(results: SchemeResults) -> bool | None:
    """Whether the code lives longer than unprotected storage. None if no lifetime tells."""
    if "gate" in results:  # it has no lifetime, so its fidelity decides
        return beats(results["fidelity"], results["break_even"])
    lifetime = results["lifetime_us"]
    unprotected = results["break_even_lifetime_us"]
    shortest, longest = _possible_range(lifetime, results.get("lifetime_bounds_us"))
    unprotected_bounds = results.get("break_even_lifetime_bounds_us")
    shortest_unprotected, longest_unprotected = _possible_range(unprotected, unprotected_bounds)
    if shortest > longest_unprotected * (1 + _LIFETIME_RESOLUTION):
        return True
    if longest <= shortest_unprotected * (1 + _LIFETIME_RESOLUTION):
        return False
    if not lifetime and not unprotected:
        return None
    # One lifetime was not followed as far as the other, so compare the latest known fidelities.
    curve = results.get("curve")
    if curve:
        return beats(curve["fidelity"][-1], curve["break_even"][-1])
    return beats(results["fidelity"], results["break_even"])


def _possible_range(lifetime: float | None, bounds: Limits | None) -> tuple[float, float]:
    """The shortest and the longest that a lifetime can be."""
    if lifetime is not None:
        return lifetime, lifetime
    lower, upper = bounds or (None, None)
    return lower or 0.0, upper or math.inf


def show_bounds(bounds: Limits | None) -> str:
    """What is known of a lifetime that was not found, such as "over 2 s" or "under 10 µs"."""
    lower, upper = bounds or (None, None)
    if upper:
        return f"under {show_time(upper)}"
    if lower:
        return f"over {show_time(lower)}"
    return "not reached"


def _compare_lifetimes(results: SchemeResults) -> str:
    """As `_compare_times`, with a bound in place of a lifetime that was not found."""
    lifetime = results["lifetime_us"]
    unprotected = results["break_even_lifetime_us"]
    if lifetime and unprotected:
        return _compare_times(lifetime, unprotected)
    text, unprotected_text = show_column([lifetime, unprotected], "us")
    text = text or show_bounds(results.get("lifetime_bounds_us"))
    unprotected_text = unprotected_text or show_bounds(results.get("break_even_lifetime_bounds_us"))
    return f"{text} against {unprotected_text} unprotected"


def in_one_sentence(results: SchemeResults) -> str:
    """The verdict. It rests on the lifetime, and adds how the worst logical axis does."""
    if "gate" in results:
        return _verdict_on_gate(results)
    outlives = outlives_break_even(results)
    if outlives is None:
        verb = "Beats" if beats(results["fidelity"], results["break_even"]) else "Does not beat"
        reason = "There is no lifetime to judge by"
        if results.get("lifetime_bounds_us"):
            reason += f": it is {_compare_lifetimes(results)}"
        return f"{verb} break-even in fidelity. {reason}."

    verb = "Beats" if outlives else "Does not beat"
    sentences = [f"{verb} break-even: the lifetime is {_compare_lifetimes(results)}."]
    sentences += _sentences_on_axes(results, outlives)
    return " ".join(sentences)


def _verdict_on_gate(results: SchemeResults) -> str:
    verb = "Beats" if beats(results["fidelity"], results["break_even"]) else "Does not beat"
    return (
        f"{verb} break-even: {_name_gate(results)} has an error of {1 - results['fidelity']:.3g}, "
        f"against {1 - results['break_even']:.3g} for unprotected storage of the same length."
    )


def _name_gate(results: SchemeResults) -> str:
    name = results["gate"]["name"]
    return f"the gate {name.upper()}" if name else "the given gate"


def _sentences_on_axes(results: SchemeResults, outlives: bool) -> list[str]:
    """Describe the worst logical axis, and warn if the code wins on average but loses on one."""
    worst = results.get("worst_axis_us")
    unprotected_worst = results.get("break_even_worst_axis_us")
    if not worst or not unprotected_worst:
        return []
    comparison = _compare_times(worst, unprotected_worst)
    if outlives and _is_shorter(worst, unprotected_worst):
        return [f"But the worst axis lasts {comparison}."]

    sentences = [f"The worst axis lasts {comparison}."]
    losing_axis = _first_losing_axis(results)
    if outlives and losing_axis:
        sentences.append(f"But not every axis gains: one lasts {_compare_times(*losing_axis)}.")
    return sentences


def _first_losing_axis(results: SchemeResults) -> tuple[float, float] | None:
    """Pair the sorted decay times with the unprotected ones, and find the first that loses."""
    decay_times = results.get("decay_times_us") or []
    unprotected_times = results.get("break_even_decay_times_us") or []
    for time, unprotected in zip(decay_times, unprotected_times, strict=False):
        if time and unprotected and _is_shorter(time, unprotected):
            return time, unprotected
    return None


def _is_shorter(time: float, other: float) -> bool:
    return time < other * (1 - _LIFETIME_RESOLUTION)


def _compare_times(protected: float | None, unprotected: float | None) -> str:
    """Such as "950 µs against 500 µs unprotected (1.90 times)", with both in the same unit."""
    protected_text, unprotected_text = show_column([protected, unprotected], "us")
    absent = "not reached"
    text = f"{protected_text or absent} against {unprotected_text or absent} unprotected"
    if not protected or not unprotected:
        return text
    ratio = protected / unprotected
    # A real difference of less than 1% gets a third decimal, so that it is not shown as 1.00.
    decimals = 3 if _LIFETIME_RESOLUTION < abs(ratio - 1) < 0.01 else 2
    return f"{text} ({ratio:.{decimals}f} times)"


# The sentences that accompany the verdict.


def describe_errors(results: SchemeResults) -> str:
    """The main results with their standard deviations, and the input that contributes most."""
    error_bars = results.get("error_bars")
    if not error_bars:
        return ""
    # The flip times and their errors lie one level down, so they are merged with the rest.
    numbers = cast(dict[str, float], {**results, **(results.get("flips") or {})})
    estimates = []
    for key, name in RESULT_NAMES.items():
        if f"{key}_error" in numbers:
            is_time = key.endswith("_us")
            estimates.append(f"{name} {show_error(numbers[key], numbers[f'{key}_error'], is_time)}")
    sentences = [
        f"From the uncertainties of the inputs ({error_bars['method']}): {', '.join(estimates)}."
    ]

    inputs = error_bars["inputs"]  # sorted by their share of the variance, the largest first
    if inputs and inputs[0]["share"]:
        largest = inputs[0]
        result_name = RESULT_NAMES[error_bars["ranked_by"]]
        sentences.append(
            f"{largest['input']} gives {largest['share']:.0%} of the {result_name}'s variance."
        )
    if error_bars["calibrated"]:
        calibrated = ", ".join(error_bars["calibrated"])
        sentences.append(f"The errors of these inputs are taken as calibrated away: {calibrated}.")
    return " ".join(sentences)


def show_error(value: float, error: float, is_time: bool) -> str:
    """Write "value ± error", with as many decimals as give the error two digits."""
    unit = ""
    if is_time:
        _, unit = show_time(value).split(" ")
        unit_in_us = parse_time(f"1 {unit}")
        value /= unit_in_us
        error /= unit_in_us
    # An error of 0.023 has the exponent −2, and needs three decimals. One of zero gets four.
    exponent = np.floor(np.log10(error or 1e-3))
    decimals = int(np.clip(1 - exponent, 0, _MAX_ERROR_DECIMALS))
    return f"{value:.{decimals}f} ± {error:.{decimals}f} {unit}".strip()


def describe_retuning(results: SchemeResults) -> str:
    """What better frequencies of the tones would gain, and the flags that set them.

    The report splits this text at its first colon, to show the flags as code.
    """
    retuning = results.get("retuning")
    if not retuning:
        return ""
    flags = " ".join(f'--set "{key}={value}"' for key, value in retuning["settings"].items())
    lifetimes = _compare_times(retuning["lifetime_us"], results["break_even_lifetime_us"])
    return (
        "The frequencies of the tones do not match each other. "
        f"With these settings, the code lives {lifetimes}: {flags}"
    )


def describe_flips(results: SchemeResults) -> str:
    """The bit-flip time and the phase-flip time of a qubit with biased noise."""
    flips = results.get("flips")
    if not flips:
        return ""
    return (
        f"Bit flips (⟨Z⟩ falls to 1/e): {_show_decay_time(flips['bit_flip_us'])}. "
        f"Phase flips (the parity falls to 1/e): {_show_decay_time(flips['phase_flip_us'])}. "
        f"The storage holds {flips['photon_number']:.2f} photons."
    )


def _show_decay_time(time: float | None) -> str:
    return show_time(time) if time else _UNRESOLVED


# The fidelity and the decay times.


def describe_decay(scheme: Scheme, results: SchemeResults) -> Facts:
    """The fidelity at the scheme's duration and the decay times, with and without protection."""
    measure = _FIDELITY_MEASURES.get(scheme.measure, scheme.measure)
    if scheme.has_fixed_decoder:
        measure = f"after {describe_decoder(scheme.decoder_name)}"
    if "gate" in results:
        measure = f"of {_name_gate(results)}, {measure}"
    facts = {
        "Fidelity": f"{results['fidelity']:.6f} at {scheme.duration:g} µs, {measure}",
        "Break-even": _describe_break_even(results),
    }
    if results.get("flips"):
        facts["Decay times"] = _decay_times_in_own_units(results)
    elif results.get("decay_times_us") and results["break_even_decay_times_us"]:
        facts["Decay times"] = _decay_times_in_one_unit(results)

    gain = results.get("decay_rate_gain")
    if gain:
        facts["Decay-rate gain"] = (
            f"{gain:.2f}, the sum of the unprotected decay rates divided by the sum of the "
            "code's. It counts only the steady decay, so the verdict does not use it"
        )
    elif "decay_rate_gain" in results and results.get("decay_times_us"):
        facts["Decay-rate gain"] = "undefined: no decay is resolved"
    return facts


def describe_gate(results: SchemeResults) -> Facts:
    """A logical gate's leakage, its error when it is repeated, and a qubit's transfer matrix."""
    gate = results.get("gate")
    if not gate:
        return {}
    counts = ", ".join(str(count) for count in gate["repetitions"])
    errors = ", ".join(f"{error:.3g}" for error in gate["errors"])
    facts = {
        "Leakage": f"{gate['leakage']:.3g} of the population ends outside the code words",
        "Repetitions": f"after {counts} gates and one decoding, the error is {errors}",
    }
    matrix = results["transfer_matrix"]
    if len(matrix) == len(_QUBIT_OPERATORS):
        facts["Transfer matrix"] = f"from {', '.join(_QUBIT_OPERATORS)}"
        for name, row in zip(_QUBIT_OPERATORS, matrix, strict=True):
            facts[f"  to {name}"] = "  ".join(f"{value:+z.4f}" for value in row)
    return facts


def describe_drift(results: SchemeResults) -> Facts:
    """What the results are averaged over, and how they change with more nodes."""
    check = results.get("drift_check")
    if not check:
        return {}
    text = f"averaged over {', '.join(check['drifts'])}"
    if check["more_nodes"] == 1:
        return {"Drift": f"{text}, in closed form"}
    text += f", with {check['nodes']} nodes"
    if check["more_nodes"] == check["nodes"] and not check["change"]:
        text += ", whose estimated error is too small for more nodes to change anything"
    elif check["change"] is not None:
        text += f". With {check['more_nodes']}, F changes by {abs(check['change']):.0e}"
        if check["lifetime_change"] is not None:
            text += f" and the lifetime by {abs(check['lifetime_change']):.2%}"
    return {"Drift": text}


def _describe_break_even(results: SchemeResults) -> str:
    """The unprotected fidelity, with a remark if the fidelities and the verdict disagree."""
    fidelity = results["fidelity"]
    break_even = results["break_even"]
    text = f"{break_even:.6f}, the fidelity of unprotected storage at the same time"
    if "lifetime_us" not in results:
        return text
    outlives = outlives_break_even(results)
    if outlives and beats(break_even, fidelity):
        return f"{text}. The code is behind at that time, but lives longer"
    # `outlives` is None if there are no lifetimes, and then there is nothing to remark.
    if outlives is False and beats(fidelity, break_even):
        return f"{text}. The code is ahead at that time, but does not live longer"
    return text


def _decay_times_in_own_units(results: SchemeResults) -> str:
    """For biased noise, whose decay times differ by orders of magnitude."""
    protected = [_show_decay_time(time) for time in results["decay_times_us"] or []]
    unprotected = [_show_decay_time(time) for time in results["break_even_decay_times_us"] or []]
    return _list_decay_times(protected, unprotected)


def _decay_times_in_one_unit(results: SchemeResults) -> str:
    protected = results["decay_times_us"] or []
    unprotected = results["break_even_decay_times_us"] or []
    texts = [text or _UNRESOLVED for text in show_column(protected + unprotected, "us")]
    axis_count = len(protected)
    return _list_decay_times(texts[:axis_count], texts[axis_count:])


def _list_decay_times(protected: list[str], unprotected: list[str]) -> str:
    text = f"{', '.join(protected)} of the logical axes"
    if unprotected:
        text += f"; unprotected {', '.join(unprotected)}"
    return text


# The code.


def format_word(word: np.ndarray, dims: tuple[int, ...]) -> str:
    """A code word's largest amplitudes, without its global phase or the ancilla's ground state."""
    labels = [basis_label(dims, index).removesuffix(",g") for index in range(len(word))]
    return show_word(word, labels)


def describe_words(scheme: Scheme) -> Facts:
    return {f"Word {index}": text for index, text in enumerate(scheme.shown_words())}


def describe_code(scheme: Scheme, results: SchemeResults) -> Facts:
    """The code words, and once the checks are done, the structure of the code."""
    facts = describe_words(scheme)
    if not is_checked(results):
        return facts

    nearest = results["nearest_code"]
    if nearest:
        text = f"{nearest['name']}, with overlap {nearest['overlap']:.4f}"
        if nearest["overlap"] < _MIN_CLOSE_OVERLAP:
            text += ". No named code is close"
        facts["Nearest code"] = text

    moments = zip(results["photon_means"], results["photon_variances"], strict=True)
    photons = ", ".join(f"{mean:.3f} ± {variance**0.5:.3f}" for mean, variance in moments)
    facts["Photons"] = f"{photons}, the mean and the standard deviation in each word"

    errors = results["knill_laflamme"]
    if errors:
        violations = ", ".join(f"{row['violation']:.3f} for {row['channel']}" for row in errors)
        facts["Knill–Laflamme"] = f"violation {violations}; 0 is fully correctable"
    else:
        facts["Knill–Laflamme"] = "no error acts on the code"
    return facts | sections_of(scheme).facts(dict(results))


# The checks.


def describe_checks(scheme: Scheme, results: SchemeResults) -> Facts:
    """The facts that say how far the results can be trusted."""
    if not is_checked(results):
        return {}
    sensitivity = results["sensitivity"]
    facts = {
        "Amplitude errors": (
            f"with all amplitudes {sensitivity['amplitude_error']:.0%} off together, "
            f"F = {sensitivity['common_error_fidelity']:.5f}"
        )
    }
    facts |= sections_of(scheme).checks(dict(results))

    check = results["cross_check"]
    if check:
        agreement = describe_cross_check(check["method"], check["difference"])
        facts["Cross-check"] = f"{agreement} at {check['time']:g} µs"
    else:
        facts["Cross-check"] = describe_cross_check(None, None)
    facts["Cutoff"] = describe_cutoff(results["cutoff_check"]["modes"])
    return facts


def describe_cross_check(method: str | None, difference: float | None) -> str:
    """By how much an independent method's fidelity differs, if there is such a method."""
    if not method or difference is None:
        return "none: this kind of protection has no independent calculation"
    method_name = re.sub("^(adjoint|chebyshev)", r"the \1 solver", method)
    return f"{method_name} differs by {abs(difference):.1e}"


def describe_cutoff(modes: list[ModeCutoff]) -> str:
    """For each truncated oscillator, how the results change when it is given more levels."""
    if not modes:
        return "no mode is a truncated oscillator"
    return "; ".join(_describe_mode_cutoff(mode) for mode in modes)


def _describe_mode_cutoff(mode: ModeCutoff) -> str:
    text = f"{mode['name']}: {mode['top_weight']:.1e} of the population in the top levels"
    if mode["change"] is not None:
        text += f", F changes by {abs(mode['change']):.0e} at cutoff {mode['larger_cutoff']}"

    lifetime_change = mode.get("lifetime_change")
    if lifetime_change is not None:
        text += f" and the lifetime by {abs(lifetime_change):.1%}"

    decay_time_changes = mode.get("decay_time_changes") or []
    resolved = [abs(change) for change in decay_time_changes if change is not None]
    if resolved and len(resolved) == len(decay_time_changes):
        text += f", each decay time by at most {max(resolved):.1%}"

    if mode["closed"]:
        text += " (no process leads to higher levels)"
    return text
