"""A protected qutrit, a protected gate, and a stabilised state."""

import qutip
from common import Example

from qecnet import AQECModel, oscillator_with_ancilla
from qecnet.objectives import Gate

example = Example()

qutrit = AQECModel(
    oscillator_with_ancilla(7 if example.small else 16), 0.5, "chebyshev", logical_dim=3
)
example.search(qutrit, levels=12)
example.record("qutrit", qutrit.to_scheme())

flip = Gate(qutip.sigmax())
system = oscillator_with_ancilla(5 if example.small else 10, "all")
protected, bare = (AQECModel(system, 0.5, "chebyshev", objective=flip) for _ in range(2))
bare.set_code("fock:0,1")
bare.freeze(code=True)
for name, model in [("protected-gate", protected), ("bare-gate", bare)]:
    example.search(model, starts=8, levels=7, start_evaluations=200, survivor_evaluations=600)
    example.record(name, model.to_scheme(), flip)

state = AQECModel(oscillator_with_ancilla(8), 5.0, "chebyshev", logical_dim=1)
state.set_code(qutip.basis(8, 0) + qutip.basis(8, 2))
state.freeze(code=True)
example.search(state, starts=8)
example.record("stabilised-state", state.to_scheme())
