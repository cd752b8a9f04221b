"""Train for a long life, not for the fidelity at 0.5 µs, on the standard hardware."""

import torch
from common import Example

from qecnet import AQECModel, Scheme, Trainer, analysis, oscillator_with_ancilla
from qecnet.model.schedules import PiecewiseConstant
from qecnet.training import warm_start

example = Example()


def train(name: str, model: AQECModel, steps: int) -> Scheme:
    Trainer(steps, adam_steps=0).fit(model)
    example.record(f"lifetime-{name}", scheme := model.to_scheme())
    gain = example.results[f"gain, {name}"] = analysis.lifetime_gain(scheme)
    print(f"  gain {gain:.1f}", flush=True)
    return scheme


def lifetime_model(distance: int | str, start: Scheme) -> AQECModel:
    system = oscillator_with_ancilla(12, distance)
    model = AQECModel(system, 3.0, "chebyshev", objective="lifetime", tolerance=1e-6)
    warm_start(model, start)
    return model


# All-to-all schemes of nearly one fidelity lead to very different lifetimes, so try several.
starts = {"shipped": Scheme.load("all-to-all")}
for seed in range(0 if example.small else 3):
    model = AQECModel(oscillator_with_ancilla(12, "all"), solver="chebyshev")
    example.search(model, starts=12, winners=0, seed=seed)
    starts[f"seed-{seed}"] = model.to_scheme()
for name, start in starts.items():
    train(f"all-to-all-{name}", lifetime_model("all", start), 15 if example.small else 600)

model = lifetime_model(2, Scheme.load("distance2"))
constant = train("distance2", model, 15 if example.small else 800)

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
