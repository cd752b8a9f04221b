"""What is prepared and what is observed in the experiment behind a curve."""

import math
import re
from functools import reduce
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln
from torch import Tensor

from qecnet.config.fit import CurveConfig
from qecnet.devices import Device
from qecnet.devices.words import parse_words
from qecnet.errors import InputError
from qecnet.protection.parameters import Values, real_tensor
from qecnet.units import plain_text

_FORMS = "photons:MODE, parity:MODE, population:MODE=K,MODE=K or ramsey:MODE"
_MOST_CUT = 1e-3  # of a coherent state's weight


class Experiment:
    """The mean of one `observable`, at times after a product state was prepared.

    Attributes:
        observable: shape (n, n). For a Ramsey experiment it is 2|1⟩⟨0|, whose mean is the contrast.
        tones: whether they are on.
    """

    def __init__(self, given: CurveConfig, device: Device, place: str) -> None:
        self.device, self.tones, self.place = device, given.tones, place
        kind, _, rest = (part.strip() for part in given.observe.partition(":"))
        self.kind, starts = kind.lower(), dict(given.start)
        self.observable = self._observable(rest, f"{place}.observe")
        self.is_ramsey = self.kind == "ramsey"
        if self.is_ramsey and rest in starts:
            raise InputError(f"{place}: a Ramsey experiment prepares {rest} itself")
        starts |= {rest: "|0> + |1>"} if self.is_ramsey else {}
        self._kets = {name: self._ket(name, text) for name, text in starts.items()}

    def _observable(self, rest: str, place: str) -> np.ndarray:
        device = self.device
        if self.kind not in ("photons", "parity", "population", "ramsey") or not rest:
            raise InputError(f"{place} must be one of {_FORMS}")
        if self.kind == "population":
            return np.diag(self._projector(rest, place))
        index = device.mode_index(rest, place)
        levels = device.levels[index]
        if self.kind == "ramsey":
            coherence = np.zeros((device.size,) * 2)
            coherence[levels == 1, levels == 0] = 2
            return coherence
        return np.diag(levels + 0.0 if self.kind == "photons" else (-1.0) ** levels)

    def _projector(self, conditions: str, place: str) -> np.ndarray:
        chosen, seen = np.ones(self.device.size), set()
        for condition in conditions.split(","):
            name, _, level = (part.strip() for part in condition.rpartition("="))
            if not (name and level.isdecimal()) or name in seen:
                raise InputError(f"{place} must give each mode's level once, as in population:q=1")
            seen.add(name)
            index = self.device.mode_index(name, place)
            if int(level) >= (count := self.device.dims[index]):
                raise InputError(f"{place}: {name} has only {count} levels, which count from 0")
            chosen *= self.device.levels[index] == int(level)
        return chosen

    def _ket(self, name: str, given: str | int) -> np.ndarray:
        place = f"{self.place}.start.{name}"
        levels = self.device.dims[self.device.mode_index(name, place)]
        text = f"|{given}>" if str(given).strip().isdecimal() else str(given)
        if not (match := re.fullmatch(r"\s*coherent\s*:(.*)", text, re.IGNORECASE)):
            try:
                return parse_words([text], [levels])[0] + 0j
            except InputError:
                raise InputError(
                    f'{place} = "{text}" must be a ket within its {levels} levels, such as "|1>" '
                    'or "|0> + |2>"; or "coherent:α"'
                ) from None
        try:
            alpha = complex(plain_text(match[1]).replace(" ", "").replace("i", "j"))
        except ValueError:
            alpha = math.nan
        if not np.isfinite(alpha):
            raise InputError(f'{place} = "{text}" has no number α, as in "coherent:1.5"')
        n, size = np.arange(levels), max(abs(alpha), 1e-300)
        ket = np.exp(n * np.log(size) - gammaln(n + 1) / 2 - size**2 / 2 + 1j * n * np.angle(alpha))
        if (cut := 1 - np.vdot(ket, ket).real) > _MOST_CUT:
            raise InputError(f"{place}: {cut:.1%} of it lies above the cutoff. Raise its levels")
        return ket / np.linalg.norm(ket)

    def start(self, values: Values) -> Tensor:
        """The density matrix. Modes that are not named are thermal, as `values` may say."""
        parts: list[Any] = []
        for mode in self.device.modes:
            if (ket := self._kets.get(mode.name)) is not None:
                parts.append(torch.from_numpy(np.outer(ket, ket.conj())))
                continue
            key = f"modes.{mode.name}.thermal_occupation"
            warmth = real_tensor(values.get(key, mode.thermal_occupation))
            weights = (warmth / (1 + warmth)) ** torch.arange(mode.levels)
            parts.append((weights / weights.sum()).diag() + 0j)
        return reduce(torch.kron, parts)
