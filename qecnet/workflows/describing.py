"""Results in words, for the terminal and for the report alike."""

from typing import Any

import numpy as np

from qecnet.devices.tones import frequencies
from qecnet.inputs.arrays import storage_states
from qecnet.scheme import Scheme
from qecnet.systems.operators import basis_label
from qecnet.units import MHZ

_SMALLEST_SHOWN = 0.03  # amplitude
_MOST_SHOWN = 10


def format_word(word: np.ndarray, dims: tuple[int, ...]) -> str:
    """The largest amplitudes, as modulus and phase, with the global phase taken out."""
    shown = sorted(
        i for i in np.argsort(-abs(word))[:_MOST_SHOWN] if abs(word[i]) > _SMALLEST_SHOWN
    )
    terms = []
    for index in shown:
        label = basis_label(dims, index).removesuffix(",g")
        degrees = round(float(np.angle(word[index] / word[shown[0]], deg=True)))
        terms.append(f"{abs(word[index]):.3f}{f'∠{degrees}°' if degrees else ''} |{label}⟩")
    return " + ".join(terms)


def describe_words(scheme: Scheme) -> dict[str, str]:
    code, dims = scheme.code, scheme.dims
    if scheme.device:
        code = code[:, storage_states(dims, scheme.storage)]
        dims = (1, *(dims[mode] for mode in scheme.storage))  # the 1 keeps g and e out of labels
    texts = [format_word(word, dims) for word in code]
    return {f"Word {i}": t.replace("|0,", "|") if scheme.device else t for i, t in enumerate(texts)}


def verdict(fidelity: float, break_even: float) -> str:
    margin = fidelity - break_even
    return f"{break_even:.6f} ({f'beaten by {margin:.6f}' if margin > 5e-7 else 'not beaten'})"


def describe_device(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    """What a run's summary and `analysis.evaluate` both say of a device."""
    lives = [results[key] for key in ("lifetime_us", "break_even_lifetime_us")]
    ours, bare = ("not reached" if time is None else f"{time:.4g} µs" for time in lives)
    low, high = results["fidelity_ripple"]
    difference = results["training_model_difference"]
    facts = {
        "Fidelity": f"{results['fidelity']:.6f} at {scheme.duration:g} µs, after the best decoder",
        "Break-even": verdict(results["fidelity"], results["break_even"]),
        "Lifetime": f"{ours}; unprotected {bare}"
        + (f"; gain {results['gain']:.2f}" if results["gain"] else ""),
        **describe_words(scheme),
    }
    for index, (tone, frequency) in enumerate(
        zip(scheme.tones, frequencies(scheme.tones), strict=True)
    ):
        facts[f"Tone {index}"] = (
            f"{tone.drive} from {list(tone.source)}: {frequency / MHZ:.6f} MHz, "
            f"rate {1e3 * tone.rate / MHZ:.4g} kHz, phase {tone.phase:+.3f}"
        )
    return facts | {
        "Ripple": f"F swings from {low:.4f} to {high:.4f} with the dispersive shifts",
        "Training model": "the averaged one cannot hold these tones"
        if difference is None
        else f"the averaged one differs by {difference:+.1e}; all figures are of the full model"
        if results.get("model") != "averaged"
        else "the averaged one, which gives these figures too",
        "Cutoff": _describe_cutoff(results["cutoff_check"]),
    }


def describe(scheme: Scheme, results: dict[str, Any]) -> dict[str, str]:
    """The results of `analysis.evaluate`, in words."""
    curve, errors = results["curve"], results["sensitivity"]
    origin = {"Made by": scheme.origin} if scheme.origin else {}
    if scheme.device:
        check = results["qutip_check"]
        return describe_device(scheme, results) | {
            "Amplitude errors": f"at {errors['amplitude_error']:.0%} of all tones, "
            f"F = {errors['common_error_fidelity']:.5f}",
            "Decoder": f"within {results['decoder_gap']:.0e} of the best",
            "QuTiP": f"differs by {abs(check['difference']):.1e} at {check['time']:g} µs",
            **origin,
        }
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
        f"storage alone {results['traced_fidelity']:.6f}, "
        f"up to a unitary {results['unitary_fidelity']:.6f}, "
        f"decoded {results['decoded_fidelity']:.6f}",
        "Later": "; ".join(f"{f:.4f} at {t:g} µs (break-even {b:.4f})" for t, f, b in later),
    }
    if results["gate_fidelity"] is not None:
        gate = f"{results['gate_fidelity']:.6f}; the other rows judge it as a memory"
        facts = {"Gate fidelity": gate} | facts
    if results["slices"] > 1:
        facts["Schedule"] = f"{results['slices']} slices, repeating every {scheme.duration:g} µs"
    if results["decay_rates"] is not None:
        gain = results["gain"]
        facts["Lifetime gain"] = (
            "undefined: no decay is resolved" if gain is None else f"{gain:.2f}"
        )
        rates = zip(
            *(results[f"decay_{key}"] for key in ("rates", "is_bound", "labels")), strict=True
        )
        facts["Decay rates"] = "; ".join(
            f"{'below ' * bound}{rate:.4g}/µs of {axis}" for rate, bound, axis in rates
        )
    facts |= describe_words(scheme)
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
        results[
            "checked_by"
        ]: f"differs by {abs(results['qutip_fidelity'] - results['fidelity']):.1e}",
        "Cutoff": _describe_cutoff(results["cutoff_check"]),
    }
    return facts | origin


def _describe_cutoff(check: dict[str, Any]) -> str:
    texts = []
    for mode in check["modes"]:
        text = f"{mode['name']}: {mode['top_weight']:.1e} of the population at the top"
        if mode["change"] is not None:
            text += f", F changes by {abs(mode['change']):.0e} at cutoff {mode['larger_cutoff']}"
        texts.append(text + " (nothing leads upward)" * bool(mode["closed"]))
    return "; ".join(texts) or "no mode is a truncated oscillator"
