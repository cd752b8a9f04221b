"""A scheme's choice of decoder: what it may be, whether it fits, and how results name it.

The decoder acts on the *storage* modes, which hold the code, with all other modes traced out.
`qecnet.objectives.fixed_decoders` and `qecnet.objectives.decoding` compute the decoders.
"""

from typing import Protocol, Self, TypeVar

import numpy as np

from qecnet.errors import InputError
from qecnet.protection import Protection


class _Lender(Protocol):
    """A `Scheme` that lends its best decoder. Importing that class here would be circular."""

    origin: str
    code: np.ndarray
    protection: Protection

    def is_close(self, other: Self) -> bool: ...


_Choice = str | _Lender | None  # see `qecnet.scheme.DecoderChoice`
_Named = TypeVar("_Named")

DECODER_NAMES = ("best", "words", "loss")
NO_DECODER = "none"  # what the results of ideal drives say, unless a decoder is named

_DESCRIPTIONS = {
    "best": "the best decoder",
    "words": "a projection on the code words",
    "loss": "the recovery of one photon loss",
    NO_DECODER: "no decoder",
}


def is_fixed(choice: _Choice) -> bool:
    """Whether the `choice` is a fixed decoder, which does not adapt to the scheme."""
    return choice is not None and choice != "best"


def decoder_for(named: _Named, is_gate: bool) -> _Named | str:
    """The decoder that acts: the one that is named, or else "words" for a gate."""
    return "words" if named is None and is_gate else named


def check_judges_gates(choice: _Choice) -> None:
    """Refuse the decoder "best", for a scheme or a model that performs a gate."""
    if choice is not None and not is_fixed(choice):
        raise InputError(
            'the decoder "best" would undo any logical gate, so it cannot judge one. Choose '
            '"words", "loss" or another scheme'
        )


def is_same_decoder(first: _Choice, second: _Choice) -> bool:
    """Whether two choices are the same name, or the same scheme up to rounding."""
    if first is None or second is None or isinstance(first, str) or isinstance(second, str):
        return first == second
    return first.is_close(second)


def to_decoder_name(name: object) -> str:
    """Check that `name` is one of `DECODER_NAMES`, in any case."""
    if isinstance(name, str) and name.lower() in DECODER_NAMES:
        return name.lower()
    raise InputError(
        f"decoder must be a Scheme or one of {', '.join(DECODER_NAMES)}, but is {name!r}. "
        "qecnet.workflows.load_scheme opens a file as a Scheme"
    )


def describe_decoder(name: str) -> str:
    """Put a `Scheme.decoder_name` in words, such as "the best decoder"."""
    return _DESCRIPTIONS.get(name, f"the fixed decoder of {name}")


def measure_after(choice: _Choice) -> str | None:
    """The name of the objective that is the average fidelity after a decoder, if one is named."""
    if choice is None:
        return None
    # A fixed decoder acts before the objective. The best one is found by the objective itself.
    return "average" if is_fixed(choice) else "decoded"


def lender_name(lender: _Lender) -> str:
    """How results name the decoder of another scheme."""
    if not lender.origin or lender.origin in _DESCRIPTIONS:
        return "another scheme"
    return lender.origin


def check_fits(lender: _Lender, protection: Protection, word_count: int) -> None:
    """Refuse another scheme's decoder if it is for other words or other storage modes."""
    subject = f"the decoder of {lender_name(lender)} does not fit"
    if len(lender.code) != word_count:
        raise InputError(
            f"{subject}: it is for {len(lender.code)} code words, and this scheme has {word_count}"
        )
    theirs = _storage_names(lender.protection)
    ours = _storage_names(protection)
    are_reordered = theirs != ours and sorted(theirs) == sorted(ours)
    if len(theirs) != len(ours) or are_reordered:
        raise InputError(
            f"{subject}: it acts on {', '.join(theirs)}, and this scheme stores its code in "
            f"{', '.join(ours)}"
        )


def _storage_names(protection: Protection) -> list[str]:
    names = protection.mode_names()
    return [names[mode] for mode in protection.storage]
