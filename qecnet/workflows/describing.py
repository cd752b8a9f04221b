"""Results in words, for the terminal and for the report alike."""

from typing import Any

import numpy as np

from qecnet.devices.tones import frequencies
from qecnet.devices.words import show_word
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label
from qecnet.units import MHZ, show_time


def format_word(word: np.ndarray, dims: tuple[int, ...]) -> str:
    """The largest amplitudes, with the global phase taken out."""
    return show_word(word, [basis_label(dims, i).removesuffix(",g") for i in range(len(word))])


def describe_words(scheme: Scheme) -> dict[str, str]:
    return {f"Word {index}": text for index, text in enumerate(scheme.shown_words())}


def verdict(fidelity: float, break_even: float) -> str:
    margin = fidelity - break_even
    return f"{break_even:.6f} ({f'beaten by {margin:.6f}' if margin > 5e-7 else 'not beaten'})"


def in_one_sentence(results: dict[str, Any]) -> str:
    ours, bare = results["lifetime_us"], results["break_even_lifetime_us"]
    is_beaten = results["fidelity"] > results["break_even"] + 5e-7
    text = "Beats" if is_beaten else "Does not beat"
    text += f" break-even at {show_time(results['duration'])}."
    if ours and bare:
        text += f" The code lives {show_time(ours)}, or {ours / bare:.3g} times as long as"
        text += " unprotected storage."
    return text


def _describe_lifetime(results: dict[str, Any]) -> str:
    lives = [results[key] for key in ("lifetime_us", "break_even_lifetime_us")]
    ours, bare = ("not reached" if time is None else show_time(time) for time in lives)
    return f"{ours}; unprotected {bare}"


def describe_device(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    """What a run's summary and `analysis.evaluate` both say of a device."""
    gain = f"; gain {results['gain']:.2f}" if results["gain"] else ""
    facts = {
        "Fidelity": f"{results['fidelity']:.6f} at {scheme.duration:g} µs, after the best decoder",
        "Break-even": verdict(results["fidelity"], results["break_even"]),
        "Lifetime": _describe_lifetime(results) + gain,
        **describe_words(scheme),
    }
    for index, (tone, frequency) in enumerate(
        zip(scheme.tones, frequencies(scheme.tones), strict=True)
    ):
        facts[f"Tone {index}"] = (
            f"{tone.drive} from {list(tone.source)}: {frequency / MHZ:.6f} MHz, "
            f"rate {1e3 * tone.rate / MHZ:.4g} kHz, phase {tone.phase:+.3f}"
        )
    return facts | _describe_models(results)


def _describe_models(results: dict[str, Any]) -> dict[str, str]:
    (low, high), difference = results["fidelity_ripple"], results["training_model_difference"]
    if difference is None:
        training = "the averaged one cannot hold these tones"
    elif results.get("model") == "averaged":
        training = "the averaged one, which gives these figures too"
    else:
        training = (
            f"the averaged one differs by {difference:+.1e}; the fidelity is the full model's"
        )
    return {
        "Ripple": f"F swings from {low:.4f} to {high:.4f} with the dispersive shifts",
        "Training model": training,
        "Cutoff": _describe_cutoff(results["cutoff_check"]),
    }


def describe(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    """The results of `analysis.evaluate`, in words."""
    if scheme.device:
        return describe_device(scheme, results) | describe_checks(scheme, results)
    facts = {
        "Fidelity": f"{results['fidelity']:.6f} at {scheme.duration:g} µs (modified average)",
        "Break-even": verdict(results["fidelity"], results["break_even"]),
    }
    if len(scheme.code) > 1:
        facts["Lifetime"] = _describe_lifetime(results)
    return facts | describe_code(scheme, results) | describe_checks(scheme, results)


def describe_code(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    moments = zip(results["photon_means"], results["photon_variances"], strict=True)
    violations = [f"{k['violation']:.3f} for {k['channel']}" for k in results["knill_laflamme"]]
    facts = describe_words(scheme)
    if nearest := results["nearest_code"]:
        facts["Nearest code"] = f"{nearest['name']}, with overlap {nearest['overlap']:.4f}"
    facts |= {
        "Photons": ", ".join(f"{mean:.3f} ± {variance**0.5:.3f}" for mean, variance in moments),
        "Knill–Laflamme": "violation " + ", ".join(violations) if violations else "no error acts",
    }
    return facts if scheme.device else facts | _describe_dynamics(scheme, results)


def _describe_dynamics(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    facts, curve = {}, results["curve"]
    if results["gate_fidelity"] is not None:
        facts["Gate fidelity"] = f"{results['gate_fidelity']:.6f}; all else judges it as a memory"
    if results["slices"] > 1:
        facts["Schedule"] = f"{results['slices']} slices, repeating every {scheme.duration:g} µs"
    facts["Drives"] = (
        f"{len(results['couplings'])} in use, of distance {results['distance_in_use']} "
        f"(all of H: {results['hamiltonian_distance']})"
    )
    if results["decay_rates"] is not None:
        gain = results["gain"]
        facts["Lifetime gain"] = (
            "undefined: no decay is resolved" if gain is None else f"{gain:.2f}, by the decay rates"
        )
        rates = zip(
            *(results[f"decay_{key}"] for key in ("rates", "is_bound", "labels")), strict=True
        )
        facts["Decay rates"] = "; ".join(
            f"{'below ' * bound}{rate:.4g}/µs of {axis}" for rate, bound, axis in rates
        )
    later = zip(*(curve[key][2::2] for key in ("times", "fidelity", "break_even")), strict=True)
    return facts | {
        "Later": "; ".join(f"{f:.4f} at {t:g} µs (break-even {b:.4f})" for t, f, b in later),
        "Other measures": f"average {results['average_fidelity']:.6f}, "
        f"entanglement {results['entanglement_fidelity']:.6f}, "
        f"storage alone {results['traced_fidelity']:.6f}, "
        f"up to a unitary {results['unitary_fidelity']:.6f}, "
        f"decoded {results['decoded_fidelity']:.6f}",
    }


def describe_checks(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    errors, origin = results["sensitivity"], {"Made by": scheme.origin} if scheme.origin else {}
    if scheme.device:
        check = results["qutip_check"]
        return _describe_models(results) | {
            "Amplitude errors": f"at {errors['amplitude_error']:.0%} of all tones, "
            f"F = {errors['common_error_fidelity']:.5f}",
            "Decoder": f"within {results['decoder_gap']:.0e} of the best",
            "QuTiP": f"differs by {abs(check['difference']):.1e} at {check['time']:g} µs",
            **origin,
        }
    detuned = zip(errors["detuned_fidelities"], scheme.mode_names(), strict=True)
    difference = abs(results["qutip_fidelity"] - results["fidelity"])
    return {
        "Amplitude errors": f"at {errors['amplitude_error']:.0%}, F = "
        f"{errors['common_error_fidelity']:.5f} if shared, "
        f"{errors['independent_error_fidelity']:.5f} if independent",
        "Detuning": f"at {errors['detuning'] / MHZ:.3g} MHz, F = "
        + ", ".join(f"{fidelity:.5f} for the {name}" for fidelity, name in detuned),
        results["checked_by"]: f"differs by {difference:.1e}",
        "Cutoff": _describe_cutoff(results["cutoff_check"]),
        **origin,
    }


def _describe_cutoff(check: dict[str, Any]) -> str:
    texts = []
    for mode in check["modes"]:
        text = f"{mode['name']}: {mode['top_weight']:.1e} of the population at the top"
        if mode["change"] is not None:
            text += f", F changes by {abs(mode['change']):.0e} at cutoff {mode['larger_cutoff']}"
        texts.append(text + " (nothing leads upward)" * bool(mode["closed"]))
    return "; ".join(texts) or "no mode is a truncated oscillator"
