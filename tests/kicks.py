"""A third kind of protection, written outside the package from its public names alone.

A lossy mode is kicked at every tick. A kick takes |n⟩ to |n + 1⟩ with the probability sin²θₙ.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import torch

from qecnet import Dissipator, System
from qecnet.config import Config, Section
from qecnet.model import Amplitudes, Knobs
from qecnet.protection import Dynamics, Kind, Parameter, Protection, register


@dataclass(frozen=True)
class Kicker:
    levels: int
    loss: float
    tick: float

    def lowering(self):
        return np.diag(np.sqrt(np.arange(1.0, self.levels)), 1)


class Ticks(Dynamics):
    def __init__(self, kicker, angles, period):
        self.period, self.tick = period, kicker.tick
        a, one = torch.tensor(kicker.lowering()), torch.eye(kicker.levels, dtype=torch.float64)
        number = a.T @ a
        decay = torch.kron(a, a) - (torch.kron(number, one) + torch.kron(one, number)) / 2
        kraus = angles.sin().diag(-1), torch.cat([angles.cos(), one[0, :1]]).diag()
        kick = sum(torch.kron(k, k) for k in kraus)
        self.step = kick @ torch.matrix_exp(kicker.loss * kicker.tick * decay) + 0j

    stride = property(lambda self: self.tick)

    def advance(self, states, start, end, horizon):
        ticks = round(end / self.tick) - round(start / self.tick)
        return (states.flatten(1) @ self.step.matrix_power(ticks).T).view(states.shape)


class Kicks(Protection):
    def __init__(self, kicker, angles):
        self.kicker, self.angles = kicker, np.asarray(angles, float)
        a = kicker.lowering()
        super().__init__([kicker.levels], 0 * a, [kicker.loss**0.5 * a])

    def parameters(self):
        return {
            "loss": Parameter(self.kicker.loss, "1/us", error_source="loss", group="loss"),
            "angles": Parameter(self.angles, "rad", (-2, 2), "strength", group="angles"),
        }

    def _with(self, values):
        loss = values.get("loss", self.kicker.loss)
        return replace(self.kicker, loss=loss), values.get("angles", self.angles)

    def with_values(self, values, retune=False):
        return Kicks(*self._with({key: np.array(value)[()] for key, value in values.items()}))

    def dynamics(self, duration, solver, tolerance, values):
        kicker, angles = self._with(values)
        return Ticks(kicker, torch.as_tensor(angles), duration)

    def idle(self):
        return Kicks(self.kicker, 0 * self.angles)

    def resized(self, dims):
        more = dims[0] - self.kicker.levels
        return Kicks(replace(self.kicker, levels=dims[0]), np.pad(self.angles, (0, more)))

    def to_arrays(self):
        rates = np.array([self.kicker.loss, self.kicker.tick])
        return super().to_arrays() | {"angles": self.angles, "rates": rates}

    @classmethod
    def from_arrays(cls, stored):
        return cls(Kicker(len(stored["angles"]) + 1, *stored["rates"].tolist()), stored["angles"])


class KickKnobs(Knobs):
    def __init__(self, kicker, duration, schedule, averaged):
        self.kicker, self.duration = kicker, duration or 10 * kicker.tick
        self.system = System(
            kicker.levels, dissipators=[Dissipator(kicker.lowering(), kicker.loss)]
        )
        bounds = np.full(kicker.levels - 1, np.pi / 2)
        self.amplitudes = Amplitudes(bounds, bounds > 0, None)

    def dynamics(self, duration, solver, tolerance, error):
        return Ticks(self.kicker, self.amplitudes().real, duration)

    def protection(self):
        return Kicks(self.kicker, self.amplitudes().real.numpy(force=True))

    def start_from(self, protection):
        self.amplitudes.set(protection.angles)
        return []


class KickerTable(Section):
    levels: int
    loss: float
    tick: float


class KickerFile(Config):
    table: ClassVar[str] = "kicker"
    kicker: KickerTable

    def build_hardware(self):
        return Kicker(**dict(self.kicker))


register(Kind("kicks", "a kicked mode", Kicker, Kicks, KickKnobs, KickerFile))
