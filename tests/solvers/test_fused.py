import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from qecnet import AQECModel, oscillator_with_ancilla
from qecnet.objectives import MasterEquation
from qecnet.solvers import Lindbladian
from tests.model.test_model import scramble


@given(seed=st.integers(0, 2**31), words=st.integers(1, 4), distance=st.sampled_from([1, "all"]))
def test_every_output_and_gradient_matches_the_torch_steps(seed, words, distance):
    system = oscillator_with_ancilla(5, distance, ancilla_loss_bounds=(0, 200))
    model = AQECModel(system, 0.05, "chebyshev", logical_dim=words, tolerance=1e-12)
    scramble(model, seed, 1.0)
    lindbladian = Lindbladian(model.hamiltonian(), model.jump_ops())
    motion = MasterEquation([lindbladian], 0.05, "chebyshev", 1e-12)
    results = []
    for evolution in (model(), motion.evolution_for(model.objective, model.code(), system.dims)):
        torch.manual_seed(seed)
        outputs = evolution.code, evolution.operators, evolution.channel
        loss = sum((x * torch.randn(x.shape, dtype=x.dtype)).real.sum() for x in outputs)
        results.append([loss, *torch.autograd.grad(loss, list(model.parameters()))])
    for fused, plain in zip(*results, strict=True):
        assert fused.detach().numpy() == pytest.approx(plain.detach().numpy(), abs=1e-8)
