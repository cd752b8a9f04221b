"""The errors of a scheme's inputs, and how each moves the parameters of its protection."""

import json
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qecnet.errors import InputError


class Source(NamedTuple):
    """One input that has an error.

    Attributes:
        key: in the config.
        steps: by the keys of `Protection.parameters`, the change for one standard deviation. It is
            empty if the error has no effect.
        is_tuning: whether it is a frequency or a shift, which a laboratory calibrates away.
    """

    key: str
    steps: dict[str, Any]
    is_tuning: bool = False


class Uncertainty(NamedTuple):
    """The errors that a scheme's inputs were given with.

    Attributes:
        sources: those inputs.
        correlations: between them, shape (k, k).
        tones_stay_put: whether the errors of frequencies and shifts count too.

    Example:
        >>> from qecnet.config import load_config
        >>> scheme = load_config("shirol", {"cavity.t1": "136(6) us"}).build_scheme()
        >>> (source,) = scheme.uncertainty.sources
        >>> source.key, round(source.steps["modes.cavity.t1"], 6)
        ('modes.cavity.t1', 6.0)
    """

    sources: list[Source]
    correlations: np.ndarray
    tones_stay_put: bool = False

    def only(self, keeps: Callable[[Source], bool]) -> "Uncertainty":
        """With only the sources that this function `keeps`."""
        kept = [index for index, source in enumerate(self.sources) if keeps(source)]
        sources = [self.sources[index] for index in kept]
        return Uncertainty(sources, self.correlations[np.ix_(kept, kept)], self.tones_stay_put)

    def joined(self, other: "Uncertainty") -> "Uncertainty":
        """With the sources of an `other` too, which are independent of these."""
        count, sources = len(self.sources), self.sources + other.sources
        correlations = np.eye(len(sources))
        correlations[:count, :count], correlations[count:, count:] = self[1], other[1]
        return Uncertainty(sources, correlations, self.tones_stay_put or other.tones_stay_put)

    def to_json(self) -> str:
        """As a scheme file keeps it."""
        stored = self._asdict() | {"sources": [source._asdict() for source in self.sources]}
        return json.dumps(stored, default=lambda value: value.tolist())

    @classmethod
    def from_json(cls, text: str) -> "Uncertainty":
        """From the `text` of `to_json`."""
        try:
            stored = json.loads(text)
            sources = [Source(**source) for source in stored["sources"]]
            correlations = np.reshape(stored["correlations"], (len(sources),) * 2).astype(float)
            return cls(sources, correlations, bool(stored["tones_stay_put"]))
        except (ValueError, KeyError, TypeError, RecursionError) as error:
            raise InputError(f"the errors of its inputs are damaged: {error}") from None
