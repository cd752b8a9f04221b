"""Train for a long life, not for the fidelity at 0.5 µs, on the standard hardware."""

from common import Example

from qecnet import AQECModel, Scheme, Trainer, analysis, oscillator_with_ancilla
from qecnet.training import warm_start

example = Example()
for name, distance, steps in [("distance2", 2, 800), ("all-to-all", "all", 500)]:
    system = oscillator_with_ancilla(10 if example.small else 12, distance)
    model = AQECModel(system, 3.0, "chebyshev", objective="lifetime", tolerance=1e-6)
    warm_start(model, Scheme.load(name))
    Trainer(15 if example.small else steps, adam_steps=0).fit(model)

    example.record(f"lifetime-{name}", scheme := model.to_scheme())
    gain = example.results[f"gain, {name}"] = analysis.lifetime_gain(scheme)
    print(f"  gain {gain:.1f}; trained for F, {analysis.lifetime_gain(Scheme.load(name)):.1f}")
