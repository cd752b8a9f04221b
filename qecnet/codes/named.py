"""Known oscillator codes. Each is an array (d, cutoff) of orthonormal words in the Fock basis.

Users call these functions directly. Configs and commands name a code by a string, which
`named_code` reads. The codes come from these papers:

- Binomial and √17 codes: Michael et al., Phys. Rev. X 6, 031006 (2016).
- Cat codes: Mirrahimi et al., New J. Phys. 16, 045014 (2014).
- The GKP code: Gottesman, Kitaev and Preskill, Phys. Rev. A 64, 012310 (2001).
- The √3 codes: Wang, Rajabzadeh, Lee and Safavi-Naeini, PRX Quantum 3, 020302 (2022), which is
  "the paper" below. Their "distance" of 2 means that the Hamiltonian which protects them changes
  the photon number by at most 2.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
import scipy.special

from qecnet.errors import InputError
from qecnet.inputs import arrays
from qecnet.systems.operators import nearest_orthonormal

_ROOT3 = math.sqrt(3)
_ROOT17 = math.sqrt(17)

# A code is refused if more than this share of its population would lie above the cutoff.
_MAX_CAT_TRUNCATION = 1e-3
_MAX_GKP_TRUNCATION = 0.01
# This many peaks of a GKP word are included beyond the highest level's classical turning point.
_EXTRA_GKP_PEAKS = 6


def _build_code(cutoff: int, *words: Mapping[int, float]) -> np.ndarray:
    """Make a code from words that are given as {level: amplitude}, and need not be normalised."""
    min_cutoff = max(max(word) for word in words) + 1
    levels = arrays.to_dims(cutoff)[0]  # the checked cutoff; `to_dims` gives one for each mode
    if levels < min_cutoff:
        raise InputError(f"this code needs a cutoff of at least {min_cutoff}, but it is {cutoff}")
    code = np.zeros((len(words), cutoff), complex)
    for row, word in enumerate(words):
        for level, amplitude in word.items():
            code[row, level] = amplitude
    return arrays.orthonormalise(code, "the code words")


def fock(first: int = 0, second: int = 1, *others: int, cutoff: int = 20) -> np.ndarray:
    """The code in which each word is one Fock state.

    Args:
        first: the level of the first word.
        second: the level of the second.
        *others: the levels of any further words.
        cutoff: the number of levels of the oscillator.

    Returns:
        The d words as rows, shape (d, cutoff).

    Example:
        >>> from qecnet import codes
        >>> abs(codes.fock(1, 3, cutoff=4)).tolist()
        [[0.0, 1.0, 0.0, 0.0], [0.0, 0.0, 0.0, 1.0]]
    """
    words = []
    for given_level in (first, second, *others):
        level = arrays.to_count(given_level, "a Fock level", least=0)
        words.append({level: 1.0})
    return _build_code(cutoff, *words)


def binomial(order: int = 1, spacing: int = 1, *, cutoff: int = 20) -> np.ndarray:
    """The binomial code (N, S); by default (|0⟩ + |4⟩)/√2 and |2⟩.

    Its words are Σ √C(N + 1, k) |k(S + 1)⟩/√2ᴺ, over even k and over odd k.

    Args:
        order: N.
        spacing: S. The levels in use are S + 1 apart.
        cutoff: the number of levels of the oscillator.

    Returns:
        The words as rows, shape (2, cutoff).

    Example:
        >>> from qecnet import codes
        >>> (abs(codes.binomial(cutoff=5)) ** 2).round(6).tolist()
        [[0.5, 0.0, 0.0, 0.0, 0.5], [0.0, 0.0, 1.0, 0.0, 0.0]]
    """
    max_k = arrays.to_count(order, "order") + 1
    step = arrays.to_count(spacing, "spacing", least=0) + 1
    # Refuse a code that exceeds the limit on dimensions before its amplitudes are computed.
    arrays.to_dims(max_k * step)

    amplitudes = np.sqrt(scipy.special.binom(max_k, range(max_k + 1)) / 2.0**max_k)
    even_word = {k * step: amplitudes[k] for k in range(0, max_k + 1, 2)}
    odd_word = {k * step: amplitudes[k] for k in range(1, max_k + 1, 2)}
    return _build_code(cutoff, even_word, odd_word)


def cat(alpha: float = 1.54, legs: int = 4, *, cutoff: int = 20) -> np.ndarray:
    """The cat code: a coherent state's parts on the levels 0 and legs/2, modulo `legs`.

    Args:
        alpha: the coherent amplitude. At the default, the four-legged words have nearly the same
            photon number.
        legs: the number of coherent states, which is even.
        cutoff: the number of levels of the oscillator.

    Returns:
        The words as rows, shape (2, cutoff).

    Example:
        >>> from qecnet import codes
        >>> (abs(codes.cat(cutoff=12)[1]) > 1e-9).nonzero()[0].tolist()
        [2, 6, 10]
    """
    mean_photons = arrays.to_number(alpha, "alpha") ** 2
    if arrays.to_count(legs, "legs", least=2) % 2 == 1:
        raise InputError(f"legs must be even, but is {legs}")
    # The photon number of a coherent state has a Poisson distribution, whose tail is `pdtrc`.
    population_above_cutoff = scipy.special.pdtrc(cutoff - 1, mean_photons)
    if population_above_cutoff > _MAX_CAT_TRUNCATION or cutoff <= legs // 2:
        raise InputError(f"a cat with α = {alpha:g} does not fit under the cutoff {cutoff}")

    n = np.arange(cutoff)
    # The Poisson distribution exp(−|α|²) |α|²ⁿ/n!, in logarithms so that it cannot overflow.
    log_populations = (
        scipy.special.xlogy(n, mean_photons) - scipy.special.gammaln(n + 1) - mean_photons
    )
    amplitudes = np.exp(log_populations / 2)
    zero = {level: amplitudes[level] for level in range(0, cutoff, legs)}
    one = {level: amplitudes[level] for level in range(legs // 2, cutoff, legs)}
    return _build_code(cutoff, zero, one)


def gkp(envelope: float = 0.34, *, cutoff: int = 20, logical_dim: int = 2) -> np.ndarray:
    """The square-lattice code of Gottesman, Kitaev and Preskill, under exp(−Δ² a†a).

    Of d words, word m has its peaks at x = √(2π/d)·(dk + m), with x = (a + a†)/√2. The words are
    orthogonalised symmetrically.

    Args:
        envelope: Δ.
        cutoff: the number of levels of the oscillator.
        logical_dim: d.

    Returns:
        The words as rows, shape (d, cutoff).

    Example:
        >>> from qecnet import codes
        >>> float((abs(codes.gkp(0.34, cutoff=80)) ** 2 @ range(80)).mean().round(1))  # photons
        3.8
    """
    delta = arrays.to_number(envelope, "envelope")
    levels = arrays.to_dims(cutoff)[0]
    word_count = arrays.to_count(logical_dim, "logical_dim")
    population_above_cutoff = math.exp(-2 * delta**2 * levels)
    if population_above_cutoff > _MAX_GKP_TRUNCATION or levels < 2 * word_count - 1:
        raise InputError(f"a GKP code with Δ = {delta:g} does not fit under the cutoff {cutoff}")

    # An ideal word is a sum of position eigenstates, so ⟨n|word⟩ is the sum of ψₙ over its peaks.
    # Peak j lies at j times the spacing, and the highest level reaches about x = √(2·levels).
    spacing = math.sqrt(2 * math.pi / word_count)
    last_peak = math.ceil(math.sqrt(2 * levels) / spacing) + _EXTRA_GKP_PEAKS
    peaks = np.arange(-last_peak, last_peak + 1)
    wavefunctions = _oscillator_wavefunctions(peaks * spacing, levels)
    is_peak_of_word = peaks % word_count == np.arange(word_count)[:, None]
    ideal_words = is_peak_of_word @ wavefunctions.T

    words = ideal_words * np.exp(-(delta**2) * np.arange(levels))
    words /= np.linalg.norm(words, axis=1, keepdims=True)
    return nearest_orthonormal(words).astype(complex)


def _oscillator_wavefunctions(x: np.ndarray, levels: int) -> np.ndarray:
    """ψₙ(x) up to a common factor, shape (levels, len(x)), by the Hermite functions' recurrence."""
    previous = np.zeros_like(x)
    current = np.exp(-(x**2) / 2)
    wavefunctions = [current]
    for n in range(1, levels):
        following = math.sqrt(2 / n) * x * current - math.sqrt(1 - 1 / n) * previous
        wavefunctions.append(following)
        previous = current
        current = following
    return np.array(wavefunctions)


def sqrt17(*, cutoff: int = 20) -> np.ndarray:
    """The code with the fewest photons that corrects one loss exactly.

    Args:
        cutoff: the number of levels of the oscillator.

    Returns:
        The words as rows, shape (2, cutoff).

    Example:
        >>> from qecnet import codes
        >>> (abs(codes.sqrt17()) ** 2 @ range(20)).round(4).tolist()  # (√17 - 1)/2 photons
        [1.5616, 1.5616]
    """
    zero = {0: math.sqrt(7 - _ROOT17), 3: math.sqrt(_ROOT17 - 1)}
    one = {1: math.sqrt(9 - _ROOT17), 4: -math.sqrt(_ROOT17 - 3)}
    return _build_code(cutoff, zero, one)


def sqrt3(*, cutoff: int = 20) -> np.ndarray:
    """The paper's distance-2 code, on the levels {0, 3} and {1, 4, 6}.

    Args:
        cutoff: the number of levels of the oscillator.

    Returns:
        The words as rows, shape (2, cutoff).

    Example:
        >>> from qecnet import codes
        >>> (abs(codes.sqrt3()) ** 2 @ range(20)).round(4).tolist()  # √3 photons
        [1.7321, 1.7321]
    """
    return _sqrt3_family(top_level=6, cutoff=cutoff)


def sqrt3_variant(*, cutoff: int = 20) -> np.ndarray:
    """The paper's other distance-2 code, on the levels {0, 3} and {1, 4, 7}.

    Args:
        cutoff: the number of levels of the oscillator.

    Returns:
        The words as rows, shape (2, cutoff).

    Example:
        >>> from qecnet import codes
        >>> (abs(codes.sqrt3_variant()[1]) > 1e-9).nonzero()[0].tolist()
        [1, 4, 7]
    """
    return _sqrt3_family(top_level=7, cutoff=cutoff)


def _sqrt3_family(top_level: int, cutoff: int) -> np.ndarray:
    """The √3 code whose second word lies on the levels 1, 4 and `top_level`."""
    zero = {0: math.sqrt(1 - 1 / _ROOT3), 3: 3**-0.25}
    one = {
        1: math.sqrt(4 * (top_level - _ROOT3)),
        4: -math.sqrt((_ROOT3 - 1) * (top_level - _ROOT3)),
        top_level: math.sqrt(3 - _ROOT3),
    }
    return _build_code(cutoff, zero, one)


_FAMILIES: dict[str, Callable[..., np.ndarray]] = {
    "fock": fock,
    "binomial": binomial,
    "cat": cat,
    "gkp": gkp,
    "sqrt17": sqrt17,
    "sqrt3": sqrt3,
    "sqrt3-variant": sqrt3_variant,
}


def named_code(name: str, cutoff: int = 20, logical_dim: int = 2) -> np.ndarray:
    """Make a known code from its name.

    Args:
        name: a family and its arguments, such as "sqrt3", "fock:1,3", "binomial:2,2" or "cat:1.8".
        cutoff: the number of levels of the oscillator.
        logical_dim: the number of words of "gkp". Every other name implies its own.

    Returns:
        The d words as rows, shape (d, cutoff).

    Example:
        >>> from qecnet import codes
        >>> codes.named_code("fock:0,2,4", cutoff=6).shape
        (3, 6)
    """
    plain_name = name.lower().replace("√", "sqrt").replace("_", "-")
    family, _, argument_text = plain_name.partition(":")
    make_code = _FAMILIES.get(family.strip())
    if make_code is None:
        raise InputError(f"{name!r} is not a named code: choose from {', '.join(_FAMILIES)}")
    if make_code is gkp:
        make_code = partial(gkp, logical_dim=logical_dim)
    try:
        return make_code(*_parse_arguments(argument_text), cutoff=cutoff)
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot make the code {name!r}: {error}") from None


def _parse_arguments(text: str) -> list[float]:
    """Read numbers that are separated by commas. Those without a decimal point are integers."""
    if not text:
        return []
    return [float(item) if "." in item else int(item) for item in text.split(",")]
