"""What was probably meant by a key that a config does not have."""

import difflib

# A key, what the field also calls it, and what to mind. Only keys that exist are offered.
_SYNONYMS = [
    ("loss", "kappa κ linewidth bandwidth fwhm decay decayrate lossrate damping gamma1", ""),
    ("loss", "gamma γ", "; or dephasing"),
    ("loss", "q qfactor qualityfactor", ", which is frequency/Q"),
    ("ancilla_loss", "kappaq kappab ancillakappa ancillalinewidth", ""),
    ("two_photon_loss", "kappa2", ""),
    ("t1", "lifetime tau relaxationtime decaytime", ""),
    ("t1_measured", "measuredt1", ""),
    ("t2", "t2* t2star t2r t2ramsey ramsey coherencetime t2measured measuredt2", ""),
    ("t2", "t2e t2echo echo", ", which is the Ramsey time, without an echo"),
    ("dephasing", "tphi tφ dephasingtime", ", which is the rate 2/Tφ"),
    ("dephasing", "gammaphi kappaphi puredephasing", ", which is twice the decay rate 1/Tφ"),
    ("thermal_occupation", "nth nbar n̄ nthermal thermal thermalpopulation occupation", ""),
    ("thermal_occupation", "pe population", ", which for a qubit is p/(1 − 2p)"),
    ("anharmonicity", "alpha α eta anharm", ", which is negative for a transmon"),
    ("kerr", "k selfkerr", ", which is K of (K/2) a†²a²"),
    ("frequency", "f f0 f01 freq omega ω w", ""),
    ("levels", "n dim dims dimension cutoff truncation nlevels", ""),
    ("cutoff", "n dim dims dimension levels truncation nlevels", ""),
    ("chi", "χ dispersiveshift crosskerr shift", ""),
    ("dispersive_shift", "chi χ crosskerr", ""),
    ("rate", "rabi rabirate rabifrequency", ", which is half the Rabi frequency"),
    ("amplitude", "amp strength g g2", ", which multiplies the whole process"),
    ("max_amplitude", "maxdrive", ", which bounds the factor on the whole process"),
    ("from", "source start initial", ""),
    ("duration", "t time", ""),
]


def suggestion(word: str, choices: list[str]) -> str:
    """Prefers a choice with the same last part, for a key that is in the wrong section."""
    last = word.lower().rpartition(".")[2]
    lasts = [choice.rpartition(".")[2] for choice in choices]
    ending, note = _synonym(last, lasts) or (_nearest(last, lasts), "")
    pool = [choice for choice in choices if choice.rpartition(".")[2] == ending]
    near = difflib.get_close_matches(word.lower(), pool, 1, 0.0)
    return f"; did you mean {near[0]}{note}?" if near else ""


def _synonym(word: str, keys: list[str]) -> tuple[str, str] | None:
    joined = word.replace("_", "").replace("-", "")
    found = [(key, note) for key, names, note in _SYNONYMS if joined in names.split()]
    return next((pair for pair in found if pair[0] in keys and word not in keys), None)


def _nearest(word: str, keys: list[str]) -> str | None:
    swapped = [key for key in keys if sorted(key) == sorted(word)]
    return next(iter(difflib.get_close_matches(word, swapped or keys, 1, 0.6)), None)
