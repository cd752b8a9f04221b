"""Train for a long life, not for the fidelity at 0.5 µs, on the standard hardware."""

import torch
from common import Example

from qecnet import AQECModel, Scheme, Trainer, analysis, oscillator_with_ancilla
from qecnet.schedules import PiecewiseConstant
from qecnet.training import warm_start

example = Example()


def train(name: str, model: AQECModel, steps: int) -> Scheme:
    Trainer(steps, adam_steps=0).fit(model)
    example.record(f"lifetime-{name}", scheme := model.to_scheme())
    gain = example.results[f"gain, {name}"] = analysis.lifetime_gain(scheme)
    print(f"  gain {gain:.1f}", flush=True)
    return scheme


for name, distance, steps in [("all-to-all", "all", 500), ("distance2", 2, 800)]:
    system = oscillator_with_ancilla(10 if example.small else 12, distance)
    model = AQECModel(system, 3.0, "chebyshev", objective="lifetime", tolerance=1e-6)
    warm_start(model, Scheme.load(name))
    constant = train(name, model, 15 if example.small else steps)

# Drives that cycle quickly also act within the g and e ladders, which constant ones cannot.
repeats = 8 if example.small else 120
schedule = PiecewiseConstant(3, repeats)
model = model.variant(oscillator_with_ancilla(10), duration=0.015 * repeats, schedule=schedule)
warm_start(model, constant)
with torch.no_grad():  # constant drives are a stationary point
    model.amplitudes.raw += 0.02 * torch.randn(
        model.amplitudes.raw.shape, generator=torch.Generator().manual_seed(0)
    )
train("periodic", model, 2 if example.small else 400)
