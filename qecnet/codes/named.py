"""Known oscillator codes. Each is an array (2, cutoff) of orthonormal rows in the Fock basis."""

import math
from collections.abc import Callable, Mapping

import numpy as np
import scipy.special

from qecnet.errors import InputError
from qecnet.inputs import arrays

_ROOT3, _ROOT17 = math.sqrt(3), math.sqrt(17)


def _words(cutoff: int, *words: Mapping[int, float]) -> np.ndarray:
    """Normalised rows from {level: amplitude}."""
    needed = max(max(word) for word in words) + 1
    if arrays.to_dims(cutoff)[0] < needed:
        raise InputError(f"this code needs a cutoff of at least {needed}, but it is {cutoff}")
    code = np.zeros((len(words), cutoff), complex)
    for row, word in zip(code, words, strict=True):
        row[list(word)] = list(word.values())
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
    levels = (arrays.to_count(n, "a Fock level", least=0) for n in (first, second, *others))
    return _words(cutoff, *({level: 1} for level in levels))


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
    top, step = arrays.to_count(order, "order") + 1, arrays.to_count(spacing, "spacing", 0) + 1
    arrays.to_dims(top * step)
    weights = np.sqrt(scipy.special.binom(top, range(top + 1)) / 2.0**top)
    return _words(cutoff, *({k * step: weights[k] for k in range(i, top + 1, 2)} for i in (0, 1)))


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
    mean = arrays.to_number(alpha, "alpha") ** 2
    if arrays.to_count(legs, "legs", least=2) % 2:
        raise InputError(f"legs must be even, but is {legs}")
    if scipy.special.pdtrc(cutoff - 1, mean) > 1e-3 or cutoff <= legs // 2:
        raise InputError(f"a cat with α = {alpha:g} does not fit under the cutoff {cutoff}")
    n = np.arange(cutoff)
    amplitudes = np.exp((scipy.special.xlogy(n, mean) - scipy.special.gammaln(n + 1) - mean) / 2)
    combs = (range(first, cutoff, legs) for first in (0, legs // 2))
    return _words(cutoff, *({n: amplitudes[n] for n in comb} for comb in combs))


def gkp(envelope: float = 0.34, *, cutoff: int = 20) -> np.ndarray:
    """The square-lattice code of Gottesman, Kitaev and Preskill, under exp(−Δ² a†a).

    Word k has its peaks at x = (2m + k)√π, with x = (a + a†)/√2. The two are orthogonalised
    symmetrically.

    Args:
        envelope: Δ.
        cutoff: the number of levels of the oscillator.

    Returns:
        The words as rows, shape (2, cutoff).

    Example:
        >>> from qecnet import codes
        >>> float((abs(codes.gkp(0.34, cutoff=80)) ** 2 @ range(80)).mean().round(1))  # photons
        3.8
    """
    width, levels = arrays.to_number(envelope, "envelope"), arrays.to_dims(cutoff)[0]
    if math.exp(-2 * width**2 * levels) > 0.01 or levels < 3:
        raise InputError(f"a GKP code with Δ = {width:g} does not fit under the cutoff {cutoff}")
    last = math.ceil(math.sqrt(2 * levels / math.pi)) + 6
    peaks = np.arange(-last, last + 1)
    x = peaks * math.sqrt(math.pi)
    hermite = [0 * x, np.exp(-(x**2) / 2)]  # the oscillator's eigenfunctions, after one of zeros
    for n in range(1, levels):
        hermite.append(math.sqrt(2 / n) * x * hermite[-1] - math.sqrt(1 - 1 / n) * hermite[-2])
    words = (peaks % 2 == [[0], [1]]) @ np.array(hermite[1:]).T
    words = words * np.exp(-(width**2) * np.arange(levels))
    words /= np.linalg.norm(words, axis=1, keepdims=True)
    left, _, right = np.linalg.svd(words, full_matrices=False)
    return left @ right + 0j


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
    return _words(cutoff, zero, {1: math.sqrt(9 - _ROOT17), 4: -math.sqrt(_ROOT17 - 3)})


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
    return _sqrt3_family(6, cutoff)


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
    return _sqrt3_family(7, cutoff)


def _sqrt3_family(top: int, cutoff: int) -> np.ndarray:
    weights = 4 * (top - _ROOT3), (_ROOT3 - 1) * (top - _ROOT3), 3 - _ROOT3
    one = dict(zip((1, 4, top), np.sqrt(weights) * [1, -1, 1], strict=True))
    return _words(cutoff, {0: math.sqrt(1 - 1 / _ROOT3), 3: 3**-0.25}, one)


_FAMILIES: dict[str, Callable[..., np.ndarray]] = {
    "fock": fock,
    "binomial": binomial,
    "cat": cat,
    "gkp": gkp,
    "sqrt17": sqrt17,
    "sqrt3": sqrt3,
    "sqrt3-variant": sqrt3_variant,
}


def named_code(name: str, cutoff: int = 20) -> np.ndarray:
    """Make a known code from its name.

    Args:
        name: a family and its arguments, such as "sqrt3", "fock:1,3", "binomial:2,2" or "cat:1.8".
        cutoff: the number of levels of the oscillator.

    Returns:
        The d words as rows, shape (d, cutoff).

    Example:
        >>> from qecnet import codes
        >>> codes.named_code("fock:0,2,4", cutoff=6).shape
        (3, 6)
    """
    family, _, listed = name.lower().replace("√", "sqrt").replace("_", "-").partition(":")
    if family.strip() not in _FAMILIES:
        raise InputError(f"{name!r} is not a named code: choose from {', '.join(_FAMILIES)}")
    try:
        numbers = [float(x) if "." in x else int(x) for x in listed.split(",") if listed]
        return _FAMILIES[family.strip()](*numbers, cutoff=cutoff)
    except (ValueError, TypeError) as error:
        raise InputError(f"cannot make the code {name!r}: {error}") from None
